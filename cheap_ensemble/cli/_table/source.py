"""Opening a table: text, Parquet or xlsx, told apart by content and not by file name."""

import shutil
import sys
import tempfile
from collections.abc import Callable, Collection, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import IO

from cheap_ensemble.cli._table.decoding import detect_encoding
from cheap_ensemble.cli._table.delimited import (
    SEPARATORS,
    detect_separator,
    read_lines,
    split_lines,
)
from cheap_ensemble.cli._table.records import table_from_records
from cheap_ensemble.cli._table.table import Table

_UNREADABLE = {
    b"\x1f\x8b": "this file is compressed with gzip: unpack it, or pipe it in and name the file -",
    b"\xd0\xcf\x11\xe0": "this is an xls or password-protected workbook: save it as xlsx or CSV",
    b"%PDF": "this is a PDF file: export the table as CSV or xlsx",
}


@dataclass(frozen=True)
class Format:
    """What the user says about a file; None leaves it to be detected."""

    encoding: str | None = None
    separator: str | None = None  # a key of SEPARATORS
    decimal: str | None = None
    sheet: str | None = None
    missing: tuple[str, ...] = ()


@contextmanager
def open_table(
    path: str,
    stated: Format,
    expected: Collection[str],
    note: Callable[[str], None],
    known: Collection[str] = (),
) -> Iterator[Table]:
    """Open `path`, or standard input for "-".

    Args:
        expected: Column names to look for. They show where the header is.
        note: Is told of every guess, and of every row that is skipped.
        known: Values that the cells are likely to hold.
    """
    with ExitStack() as stack:
        file: IO[bytes]
        file = sys.stdin.buffer if path == "-" else stack.enter_context(Path(path).open("rb"))
        if path == "-" or not file.seekable():
            # Detection reads the start more than once, which a pipe does not allow.
            piped, file = file, stack.enter_context(tempfile.TemporaryFile())
            shutil.copyfileobj(piped, file)
        yield _read(file, stated, expected, known, note)


def _read(
    file: IO[bytes],
    stated: Format,
    expected: Collection[str],
    known: Collection[str],
    note: Callable[[str], None],
) -> Table:
    file.seek(0)
    start = file.read(5)
    for signature, advice in _UNREADABLE.items():
        if start.startswith(signature):
            raise ValueError(advice)
    # A text file may have a column named PAR1; a Parquet file goes on with a binary byte.
    if start.startswith(b"PAR1") and start[4:] in (b"\x15", b"\0"):
        from cheap_ensemble.cli._table.parquet import read_parquet

        return read_parquet(file)
    if start.startswith(b"PK\x03\x04"):
        from cheap_ensemble.cli._table.workbook import read_sheet

        records = read_sheet(file, stated.sheet, expected, note)
        return table_from_records(records, None, expected, known, note)

    encoding = stated.encoding or detect_encoding(file, [*expected, *known], note)
    try:
        "".encode(encoding)
    except LookupError:
        raise ValueError(
            f"--encoding must name a text encoding such as cp1252, got {encoding!r}"
        ) from None
    if stated.separator:
        separator = SEPARATORS[stated.separator]
    else:
        separator = detect_separator(read_lines(file, encoding), expected)
    records = split_lines(read_lines(file, encoding), separator)
    return table_from_records(records, separator, expected, known, note)
