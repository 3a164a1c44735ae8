"""From the rows of a text file or a sheet to a table: the header, and what is no data."""

from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from itertools import chain, islice

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cheap_ensemble.cli._table.header import SAMPLE_ROWS, Record, find_header, is_blank
from cheap_ensemble.cli._table.names import counted, fold, listing, quote, tidy
from cheap_ensemble.cli._table.numbers import is_number
from cheap_ensemble.cli._table.table import PADDING, Chunk, Table, chunk_rows

_SAMPLE_CELLS = 100_000
_TOTALS = {"total", "totals", "grand total", "sum", "summe", "gesamt", "totale", "totaal", "合计"}


def table_from_records(
    records: Iterator[Record],
    separator: str | None,
    expected: Collection[str],
    known: Collection[str],
    note: Callable[[str], None],
) -> Table:
    """Find the header by the `expected` names. `known` words are values, and never labels."""
    line_word = "line" if separator else "sheet row"
    start = _first_records(records)
    sample = [record for record in start if not is_blank(record[1])]
    if not sample:
        raise ValueError("the file is empty")
    place, hits = find_header([cells for _, cells in sample], expected)
    line, names = sample[place]
    if not hits and all(is_number(name) for name in names if name):
        raise ValueError(
            f"{line_word} {line} holds numbers ({listing(names, 3)}) where the column names "
            "should be: add a header line"
        )
    if place:
        title = quote(" ".join(sample[0][1]).strip())
        note(f"the header is on {line_word} {line}; skipped what is above it, from {title}")
    header = list(map(tidy, names))
    if separator and _has_row_numbers(header, [c for _, c in sample[place + 1 :]], separator):
        header.insert(0, "")
    while header and not header[-1]:
        header.pop()
    body = chain((record for record in start if record[0] > line), records)

    def chunks(places: Sequence[int]) -> Iterator[Chunk]:
        rows = _data_rows(body, names, len(header), separator is not None, note)
        size, count = chunk_rows(len(header)), 0
        batch = list(islice(rows, size))
        while batch:
            following = list(islice(rows, size))
            if not following and (label := _totals_label(batch, known)):
                note(f"skipped the last row, {quote(label)} on {line_word} {batch.pop()[0]}")
            if batch:
                yield _chunk(batch, places, count)
            count += len(batch)
            batch = following

    return Table(header, chunks, line_word, separator)


def _first_records(records: Iterator[Record]) -> list[Record]:
    """Enough to find the header in; of a very wide table, only a few."""
    start, n_rows, n_cells = [], 0, 0
    for record in records:
        start.append(record)
        n_rows += not is_blank(record[1])
        n_cells += len(record[1])
        if n_rows == SAMPLE_ROWS or (n_cells > _SAMPLE_CELLS and n_rows > 2):
            break
    return start


def _has_row_numbers(header: list[str], rows: list[list[str]], separator: str) -> bool:
    """R leaves the rows' numbers out of the header, and so does pandas between spaces."""
    if not any(row[-1].strip() for row in rows) or {len(row) for row in rows} != {len(header) + 1}:
        return False
    firsts = [row[0] for row in rows]
    if separator == ",":
        # The extra cell could come from a decimal comma, so only a plain count will do.
        return firsts == [str(number + 1) for number in range(len(rows))]
    return all(map(str.isdecimal, firsts)) and len(set(firsts)) == len(rows) > 1


def _data_rows(
    records: Iterable[Record],
    names: list[str],
    width: int,
    delimited: bool,
    note: Callable[[str], None],
) -> Iterator[Record]:
    blanks = blanks_between = headers = 0
    for line, cells in records:
        if is_blank(cells):
            blanks += 1
            continue
        blanks_between = blanks
        if cells == names and width > 1 and not all(map(is_number, names)):
            headers += 1
            continue
        # In a sheet a cell cannot slip into its neighbour's column; in a text file it can.
        if (
            delimited
            and len(cells) != width
            and (len(cells) < width or not is_blank(cells[width:]))
        ):
            advice = (
                "is it cut short, a note below the table, or without a mark such as NA in a gap?"
                if len(cells) < width
                else "a cell that holds the separator needs quotation marks"
            )
            raise ValueError(
                f"line {line} has {counted(len(cells), 'cell')} ({listing(cells, 3)}) where the "
                f"header has {width}: {advice}"
            )
        yield line, cells if len(cells) == width else (cells + [""] * width)[:width]
    if blanks_between:
        note(f"skipped {counted(blanks_between, 'empty row')}")
    if headers:
        note(f"skipped {counted(headers, 'repeat')} of the header")


def _totals_label(batch: list[Record], known: Collection[str]) -> str | None:
    *above, (_, last) = batch
    for place, cell in enumerate(last):
        if fold(cell).rstrip(":") in _TOTALS and tidy(cell) not in known:
            return None if any(row[place] == cell for _, row in above) else cell
    return None


def _chunk(batch: list[Record], places: Sequence[int], rows_before: int) -> Chunk:
    lines, rows = zip(*batch, strict=True)
    columns = list(zip(*rows, strict=True))
    cells = {p: pc.utf8_trim(pa.array(columns[p], pa.string()), PADDING) for p in places}
    return Chunk(cells, np.arange(len(batch)) + rows_before + 1, np.array(lines))
