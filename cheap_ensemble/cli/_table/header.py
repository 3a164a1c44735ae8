"""Which of a file's first rows holds the column names."""

import statistics
from collections.abc import Collection, Sequence

from cheap_ensemble.cli._table.names import fold

Record = tuple[int, list[str]]  # the line on which a row starts, and its cells

SAMPLE_ROWS = 100


def is_blank(cells: Sequence[str]) -> bool:
    return not "".join(cells).strip(" \t\xa0\0\x1a")


def find_header(rows: Sequence[Sequence[str]], expected: Collection[str]) -> tuple[int, int]:
    """The header's place among non-blank rows, and how many `expected` names it holds.

    Titles, export details and group labels above the header hold fewer of the names, or are
    narrower than the table.
    """
    wanted = set(map(fold, expected))
    folded = [list(map(fold, row)) for row in rows]
    # The first cell always counts: a saved index has no name.
    filled = [1 + sum(map(bool, row[1:])) for row in folded]
    hits = [len(wanted.intersection(row)) for row in folded]
    most = max(hits)
    if most:
        best = [place for place, count in enumerate(hits) if count == most]
        place = max(best, key=filled.__getitem__)
        if place == 0 or not _recurs_below(folded, place, wanted):
            return place, most
    usual = statistics.median_low(filled)
    enough = max(usual - 1, min(usual, 2))
    return next(place for place, count in enumerate(filled) if count >= enough), 0


def _recurs_below(rows: Sequence[list[str]], place: int, wanted: set[str]) -> bool:
    """Whether the names found in a row recur in their columns, as only values do."""
    row = rows[place]
    return all(
        any(other != row and other[column : column + 1] == [cell] for other in rows[place + 1 :])
        for column, cell in enumerate(row)
        if cell in wanted
    )
