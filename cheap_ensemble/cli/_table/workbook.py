"""Rows of an xlsx workbook, as the text that a CSV file of it would hold."""

import datetime
import re
import warnings
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from itertools import islice
from typing import IO, Any

from cheap_ensemble._extras import needs_extra
from cheap_ensemble.cli._table.header import SAMPLE_ROWS, Record, find_header, is_blank
from cheap_ensemble.cli._table.names import listing, quote
from cheap_ensemble.tabular import reading

with needs_extra("tabular"):
    import openpyxl


def read_sheet(
    file: IO[bytes], sheet: str | None, expected: Collection[str], note: Callable[[str], None]
) -> Iterator[Record]:
    """The named sheet, or else the first of those that hold the most expected names."""
    with _reading():
        book = openpyxl.load_workbook(file, read_only=True, data_only=True)
    titles = [candidate.title for candidate in book.worksheets]
    if sheet is not None:
        if reading.fold(sheet) not in map(reading.fold, titles):
            raise ValueError(f"no sheet {quote(sheet)}; the workbook has {listing(titles, 20)}")
        return _records(book.worksheets[list(map(reading.fold, titles)).index(reading.fold(sheet))])
    chosen = max(book.worksheets, key=lambda candidate: _names_found(candidate, expected))
    if len(titles) > 1:
        note(f"read sheet {quote(chosen.title)} of {len(titles)} (--sheet names another)")
    return _records(chosen)


@contextmanager
def _reading() -> Iterator[None]:
    try:
        with warnings.catch_warnings():
            # openpyxl warns about styles and extensions that it would drop on saving.
            warnings.filterwarnings("ignore", module="openpyxl")
            yield
    # A damaged workbook fails in zipfile, zlib, the XML parser or openpyxl, each in its own way.
    except Exception as error:
        raise ValueError(
            f"this zip archive is no readable xlsx workbook ({error}): "
            "unpack it, or save the table again as xlsx or CSV"
        ) from None


def _names_found(sheet: Any, expected: Collection[str]) -> int:
    rows = [cells for _, cells in islice(_records(sheet), SAMPLE_ROWS) if not is_blank(cells)]
    return find_header(rows, expected)[1] if rows else -1


def _records(sheet: Any) -> Iterator[Record]:
    sheet.reset_dimensions()  # some programs record a wrong size
    rows = enumerate(sheet.iter_rows(), start=1)
    while True:
        with _reading():
            batch = [(line, list(map(_text, cells))) for line, cells in islice(rows, SAMPLE_ROWS)]
        if not batch:
            return
        yield from batch


def _text(cell: Any) -> str:
    value = cell.value
    if value is None:
        return ""
    if isinstance(value, datetime.datetime):
        return str(value).removesuffix(" 00:00:00")
    if isinstance(value, bool) or not isinstance(value, int | float):
        return str(value)
    text = repr(value).removesuffix(".0")
    if text.isdigit() and re.fullmatch("00+", cell.number_format or ""):
        return text.zfill(len(cell.number_format))
    # A fourth decimal keeps a stored 1.234 from being taken for 1234.
    return text + "0" if re.match(reading.EITHER_WAY, text) else text
