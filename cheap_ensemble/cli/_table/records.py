"""From the rows of a text file or a sheet to a table: the header, and what is no data."""

from collections import deque
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from itertools import chain, islice

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cheap_ensemble.cli._table.delimited import DelimitedText
from cheap_ensemble.cli._table.header import (
    SAMPLE_ROWS,
    Expected,
    Header,
    Record,
    is_blank,
    read_header,
)
from cheap_ensemble.cli._table.names import counted, listing, quote
from cheap_ensemble.cli._table.plain_rows import has_row
from cheap_ensemble.cli._table.table import Chunk, Table, chunk_rows
from cheap_ensemble.tabular import reading

_SAMPLE_CELLS = 100_000
_TOTALS = {"total", "totals", "grand total", "sum", "summe", "gesamt", "totale", "totaal", "合计"}

_Columns = tuple[int, list[pa.Array]]  # the first of some consecutive lines, and their cells


def table_from_records(
    records: Iterator[Record],
    has_header: bool | None,
    expected: Expected,
    note: Callable[[str], None],
) -> Table:
    """Find the header by the expected names. Expected values are never taken for labels."""
    text = records if isinstance(records, DelimitedText) else None
    separator, line_word = (text.separator, "line") if text else (None, "sheet row")
    start = _first_records(records)
    sample = [record for record in start if not is_blank(record[1])]
    if not sample:
        raise ValueError("the file is empty")
    header = read_header(
        sample, separator, has_header, expected, note, bool(text and text.is_quoted)
    )
    width, size = len(header.names), chunk_rows(len(header.names))
    waiting = deque(record for record in start if record[0] >= header.first_line)
    body = chain((waiting.popleft() for _ in range(len(waiting))), records)
    rows = _data_rows(body, header, text is not None, note)

    def next_batch() -> list[Record] | _Columns:
        """Columns that were split in bulk, where no row needs a look of its own."""
        if text and not waiting:
            columns = text.take_plain(size, width, lambda cells: _are_all_data(cells, header))
            if columns:
                return columns
        return list(islice(rows, size))

    def chunks(places: Sequence[int]) -> Iterator[Chunk]:
        count, batch = 0, next_batch()
        while batch:
            following = next_batch()
            known = expected.values
            if isinstance(batch, list) and not following and (label := _totals_label(batch, known)):
                note(f"skipped the last row, {quote(label)} on {line_word} {batch.pop()[0]}")
            if batch:
                chunk = _chunk(batch, places, count)
                count += len(chunk)
                yield chunk
            batch = following

    return Table(header.names, chunks, line_word, separator, header.cells is not None)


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


def _are_all_data(columns: list[pa.Array], header: Header) -> bool:
    """Whether no row is blank or a header, and the last is no row of totals."""
    unwanted = filter(None, [[""] * len(columns), header.cells])
    return not any(has_row(columns, cells) for cells in unwanted) and not any(
        _is_total(column[-1].as_py()) for column in columns
    )


def _data_rows(
    records: Iterable[Record], header: Header, delimited: bool, note: Callable[[str], None]
) -> Iterator[Record]:
    names, width = header.cells, len(header.names)
    blanks = blanks_between = headers = 0
    for line, cells in records:
        if is_blank(cells):
            blanks += 1
            continue
        blanks_between = blanks
        if cells == names and width > 1 and not all(map(reading.is_number, cells)):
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
                f"{'header' if names else 'first row'} has {width}: {advice}"
            )
        yield line, cells if len(cells) == width else (cells + [""] * width)[:width]
    if blanks_between:
        note(f"skipped {counted(blanks_between, 'empty row')}")
    if headers:
        note(f"skipped {counted(headers, 'repeat')} of the header")


def _is_total(cell: str) -> bool:
    return reading.fold(cell).rstrip(":") in _TOTALS


def _totals_label(batch: list[Record], known: Collection[str]) -> str | None:
    *above, (_, last) = batch
    for place, cell in enumerate(last):
        if _is_total(cell) and reading.tidy(cell) not in known:
            return None if any(row[place] == cell for _, row in above) else cell
    return None


def _chunk(batch: list[Record] | _Columns, places: Sequence[int], rows_before: int) -> Chunk:
    if isinstance(batch, tuple):
        first_line, arrays = batch
        cells, lines = {p: arrays[p] for p in places}, np.arange(len(arrays[0])) + first_line
    else:
        numbers, rows = zip(*batch, strict=True)
        columns, lines = list(zip(*rows, strict=True)), np.array(numbers)
        cells = {
            p: pc.utf8_trim(pa.array(columns[p], pa.string()), reading.PADDING) for p in places
        }
    return Chunk(cells, np.arange(len(lines)) + rows_before + 1, lines)
