"""Which of a file's first rows holds the column names, if any does."""

import re
import statistics
from collections.abc import Callable, Collection, Sequence
from typing import NamedTuple

from cheap_ensemble.cli._table.names import fold_name, listing, quote
from cheap_ensemble.tabular import reading

Record = tuple[int, list[str]]  # the line on which a row starts, and its cells

SAMPLE_ROWS = 100


def names_by_place(width: int) -> list[str]:
    return [f"column{place + 1}" for place in range(width)]


class Expected(NamedTuple):
    """What a command knows of a table before it reads it."""

    names: Collection[str]
    """Column names to look for. They show where the header is."""
    values: Collection[str] = ()
    """Text that the cells are likely to hold."""
    without_header: Callable[[int], list[str]] = names_by_place
    """The columns' names in a file without a header, given how many there are."""


class Header(NamedTuple):
    names: list[str]
    first_line: int  # of the data
    cells: list[str] | None  # as the file has them, if it has a header


def read_header(
    sample: list[Record],
    separator: str | None,
    has_header: bool | None,
    expected: Expected,
    note: Callable[[str], None],
    is_quoted: bool,
) -> Header:
    """From the first non-blank rows. `is_quoted` says that each line starts with a quoted cell."""
    line_word = "line" if separator else "sheet row"
    rows = [cells for _, cells in sample]
    place, hits = find_header(rows, expected.names)
    if has_header is None and not hits and expected.names:
        by_place = all(re.fullmatch(r"column\d+", fold_name(name)) for name in expected.names)
        has_header = False if by_place else None
    if has_header is False:
        place, width = _first_data_row(rows, separator)
    line, cells = sample[place]
    if place:
        what = "the first row" if has_header is False else "the header"
        title = quote(" ".join(rows[0]).strip())
        note(f"{what} is on {line_word} {line}; skipped what is above it, from {title}")
    if has_header is False:
        names = expected.without_header(width)
        note(f"read without a header: the columns are {listing(names, 3)}")
        return Header(names, line, None)

    numbers = list(filter(reading.is_number, cells))
    is_named_by_number = not set(map(fold_name, expected.names)).isdisjoint(
        map(reading.tidy, numbers)
    )
    if has_header is None and numbers and (2 * len(numbers) >= len(cells) or is_named_by_number):
        fact = f"{line_word} {line} holds numbers ({listing(numbers, 3)})"
        advice = f"pass --header false, and call the columns column1 to column{len(cells)}"
        if not hits:
            raise ValueError(
                f"{fact} where the column names should be: add a header line, or {advice}"
            )
        note(f"{fact} and was taken as the header; if it is data, {advice}")
    names = list(map(reading.tidy, cells))
    if separator and _has_row_names(len(names), rows[place + 1 :], separator, is_quoted):
        names.insert(0, "")
        if not (first := rows[place + 1][0]).isdecimal():
            note(f"the header is one name short, so cells such as {quote(first)} name the rows")
    while names and not names[-1]:
        names.pop()
    return Header(names, line + 1, cells)


def _first_data_row(rows: list[list[str]], separator: str | None) -> tuple[int, int]:
    """Its place below any titles and comments, and the width of the table."""
    if not separator:  # a sheet leaves out the empty cells at the end of a row
        return 0, max(map(len, rows))
    width = statistics.mode(map(len, rows))
    fits = (p for p, row in enumerate(rows) if len(row) >= width and not row[0].startswith("# "))
    return next(fits, 0), width


def _has_row_names(width: int, rows: list[list[str]], separator: str, is_quoted: bool) -> bool:
    """R leaves the rows' names out of the header, and so does pandas between spaces."""
    if not any(row[-1].strip() for row in rows) or {len(row) for row in rows} != {width + 1}:
        return False
    firsts = [row[0] for row in rows]
    if separator == "," and not is_quoted:
        # The extra cell could come from a decimal comma, so only a plain count will do.
        return firsts == [str(number + 1) for number in range(len(rows))]
    are_names = all(cell.isdecimal() or not reading.is_number(cell) for cell in firsts)
    return are_names and len(set(firsts)) == len(rows) and (len(rows) > 1 or is_quoted)


def is_blank(cells: Sequence[str]) -> bool:
    return not "".join(cells).strip(" \t\xa0\0\x1a")


def find_header(rows: Sequence[Sequence[str]], expected: Collection[str]) -> tuple[int, int]:
    """The header's place among non-blank rows, and how many `expected` names it holds.

    Titles, export details and group labels above the header hold fewer of the names, or are
    narrower than the table.
    """
    wanted = set(map(fold_name, expected))
    folded = [list(map(fold_name, row)) for row in rows]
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
