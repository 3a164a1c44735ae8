"""Cells such as 90+ or <0.5, which stand for all that lies beyond an end of a column."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cheap_ensemble.tabular.reading._numbers import Flags, Readings, flags, read_numbers

_UPPER = r"(?i)^[>≥]=? ?|( ?\+| (or|and) (more|over))$"
_LOWER = r"(?i)^[<≤]=? ?| (or|and) (less|under)$"


def read_bounds(
    cells: pa.Array, readings: Readings, present: Flags, ends: tuple[float, float] | None = None
) -> tuple[Readings, Flags]:
    """The readings with each bound as its number, and which cells are bounds.

    A bound lies at or beyond one of the `ends`, by default those of the column's numbers. Anywhere
    else it is a slip, and stays unread.
    """
    found = np.zeros(len(cells), dtype=bool)
    unread = np.flatnonzero(present & ~readings.readable)
    if not len(unread) or not (ends or readings.readable.any()):
        return readings, found
    values = {mark: each.copy() for mark, each in readings.values.items()}
    units, words = readings.units.astype("U10"), cells.take(unread)
    for pattern, sign, end in ((_LOWER, -1, 0), (_UPPER, 1, 1)):
        numbers = read_numbers(pc.replace_substring_regex(words, pattern, ""))
        is_beyond = np.zeros(len(words), dtype=bool)
        for mark, column in readings.values.items():
            # Under the wrong mark only some of the column's cells are numbers, and those mislead.
            if ends or not readings.votes()["," if mark == "." else "."]:
                limit = sign * ends[end] if ends else np.fmax.reduce(sign * column)
                is_beyond |= sign * numbers.values[mark] >= limit
        is_bound = is_beyond & flags(pc.match_substring_regex(words, pattern))
        rows = unread[is_bound]
        found[rows], units[rows] = True, numbers.units[is_bound]
        for mark in values:
            values[mark][rows] = numbers.values[mark][is_bound]
    return Readings(values, units), found
