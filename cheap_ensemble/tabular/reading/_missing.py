"""Missing values: their usual spellings, and numbers that stand in for them."""

import re
from collections import defaultdict
from collections.abc import Collection, Mapping
from typing import TypeVar

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cheap_ensemble.tabular.reading._numbers import (
    MARK_NAMES,
    Flags,
    Readings,
    Values,
    flags,
    read_numbers,
    read_plain_numbers,
)

_MISSING = [
    *("", "na", "n/a", "n.a.", "n.a", "#n/a", "#na", "#n/a n/a", "<na>", "#nv", "n/d", "nan"),
    *("-nan", "nat", "null", "(null)", "<null>", "\\n", "none", "nil", "missing", "(blank)"),
    *("?", ".", "..", "-", "--", "---", "–", "—"),
]
_NINES = re.compile(r"-?99+(\.9+)?|-9(\.9+)?")
_FEWEST_OTHERS = 10
_MOST_CODES = 3  # as for refused, not known and not asked

Name = TypeVar("Name")


def missing_cells(cells: pa.Array, also: Collection[str]) -> Flags:
    spellings = pa.array([*_MISSING, *(spelling.strip().lower() for spelling in also)])
    return flags(pc.is_in(pc.utf8_lower(cells), spellings))


def read_cells(cells: pa.Array, missing: tuple[str, ...]) -> tuple[Readings, Flags]:
    """The cells' readings as numbers, and which cells are not missing."""
    if not missing and (readings := read_plain_numbers(cells)):
        return readings, np.ones(len(cells), dtype=bool)
    absent = missing_cells(cells, missing)
    readings = read_plain_numbers(pc.if_else(absent, None, cells))
    readings = readings or read_numbers(pc.if_else(absent, "", cells))
    if missing:
        # -999 also covers -999.0.
        markers = read_numbers(pa.array(missing))
        for mark in MARK_NAMES:
            absent |= np.isin(readings.values[mark], markers.values[mark]) & ~readings.ambiguous
        for values in readings.values.values():
            values[absent] = np.nan
    return readings, ~absent


def missing_codes(columns: Mapping[Name, Values]) -> dict[float, list[Name]]:
    """Numbers such as -999 that probably mean "missing", each with the columns that hold it.

    Such a number is far from the rest of its column, alone or with a few like it. An outlier is
    too, so it must also be all nines or stand with such a number, or be a negative whole number
    that recurs, or recur at an end of several columns.
    """
    ends: dict[float, list[Name]] = defaultdict(list)
    recurring: dict[float, int] = defaultdict(int)
    codes = []
    for name, values in columns.items():
        seen = values[~np.isnan(values)]
        distinct, counts = np.unique(seen, return_counts=True)
        for inward, n_rows in ((distinct, counts), (distinct[::-1], counts[::-1])):
            group = _group_apart(inward, seen)
            for end in group or map(float, inward[:1]):
                ends[end].append(name)
            recurs = n_rows[: len(group)] > 2
            if len(group) == 1:
                recurring[group[0]] += recurs[0]
            if any(map(_is_nines, group)) or all(
                often and (end < 0 or recurring[end] > 1)
                for end, often in zip(group, recurs, strict=True)
            ):
                codes += group
    return {code: ends[code] for code in codes}


def _is_nines(value: float) -> bool:
    return bool(_NINES.fullmatch(f"{value:.15g}"))


def _group_apart(inward: Values, seen: Values) -> list[float]:
    """The most values from an end that could all be codes, and lie far from the others."""
    group: list[float] = []
    for size, last in enumerate(map(float, inward[:_MOST_CODES]), 1):
        if not (_is_nines(last) or (last.is_integer() and (last > 1 or last < 0))):
            break
        if len(rest := inward[size:]) < 2:
            break
        gap, width = abs(float(rest[0]) - last), abs(last - float(inward[0]))
        are_all_negatives = max(last, inward[0]) < 0 <= rest.min()
        if are_all_negatives or gap > 2 * width:
            others = seen[~np.isin(seen, inward[:size])]
            if len(others) >= _FEWEST_OTHERS and _is_far(gap, rest, others, are_all_negatives):
                group = inward[:size].tolist()
    return group


@np.errstate(over="ignore")
def _is_far(gap: float, rest: Values, others: Values, are_all_negatives: bool) -> bool:
    """`rest` holds the different `others`, the nearest first."""
    if are_all_negatives:
        # They need less distance, however wide the column. The -1 of -1, 0, 1 is just a step away.
        spread = np.ptp(np.quantile(others, [0.25, 0.75]))
        return gap > max(1, min(spread, np.ptp(rest[:_FEWEST_OTHERS])))
    return bool(gap > 3 * np.ptp(rest) or (gap > np.ptp(rest) and len(rest) > 10))
