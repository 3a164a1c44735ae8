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

    Such a number is far from the rest of its column. An outlier is too, so it must also be all
    nines, or a negative whole number that recurs, or recur at an end of several columns.
    """
    ends: dict[float, list[Name]] = defaultdict(list)
    recurring: dict[float, int] = defaultdict(int)
    codes = []
    for name, values in columns.items():
        seen = values[~np.isnan(values)]
        for end in (float(seen.min()), float(seen.max())) if len(seen) else ():
            is_nines = bool(_NINES.fullmatch(f"{end:.15g}"))
            if not (is_nines or (end.is_integer() and abs(end) > 1) or end == -1):
                continue
            ends[end].append(name)
            others = seen[seen != end]
            if _stands_apart(end, others):
                recurs = len(seen) - len(others) > 2
                recurring[end] += recurs
                if is_nines or (recurs and (end < 0 or recurring[end] > 1)):
                    codes.append(end)
    return {code: ends[code] for code in codes}


@np.errstate(over="ignore")
def _stands_apart(end: float, others: Values) -> bool:
    if len(others) < _FEWEST_OTHERS or others.min() == others.max():
        return False
    gap = np.abs(others - end).min()
    if end < 0 <= others.min():
        # The only negative value needs less distance. The -1 of -1, 0, 1 is no farther than a step.
        return gap > np.ptp(np.quantile(others, [0.25, 0.75])) and gap > 1
    return gap > 3 * np.ptp(others) or (gap > np.ptp(others) and len(np.unique(others)) > 10)
