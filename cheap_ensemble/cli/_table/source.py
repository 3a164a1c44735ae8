"""Opening a table: text, Parquet or xlsx, compressed or not, told apart by content."""

import shutil
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import IO

from cheap_ensemble.cli._table.decoding import detect_encoding
from cheap_ensemble.cli._table.delimited import (
    SEPARATORS,
    DelimitedText,
    detect_separator,
    read_lines,
    uncommented,
    without_footer,
)
from cheap_ensemble.cli._table.header import Expected
from cheap_ensemble.cli._table.records import table_from_records
from cheap_ensemble.cli._table.table import Table
from cheap_ensemble.cli._table.unpacking import unpack

_UNREADABLE = {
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
    header: bool | None = None
    date_order: str | None = None


@contextmanager
def open_table(
    path: str, stated: Format, expected: Expected, note: Callable[[str], None]
) -> Iterator[Table]:
    """Open `path`, or standard input for "-". `note` is told of every guess and skipped row."""
    with ExitStack() as stack:

        def temporary() -> IO[bytes]:
            return stack.enter_context(tempfile.TemporaryFile())

        file: IO[bytes]
        file = sys.stdin.buffer if path == "-" else stack.enter_context(Path(path).open("rb"))
        if path == "-" or not file.seekable():
            # Detection reads the start more than once, which a pipe does not allow.
            piped, file = file, temporary()
            shutil.copyfileobj(piped, file)
        yield _read(unpack(file, temporary, stated.sheet, note), stated, expected, note)


def _read(
    file: IO[bytes], stated: Format, expected: Expected, note: Callable[[str], None]
) -> Table:
    file.seek(0)
    start = file.read(512)
    if start[257:263] in (b"ustar\0", b"ustar ") and b"\0" in start[:257]:
        raise ValueError("this is a tar archive: unpack it, and name the table in it")
    for signature, advice in _UNREADABLE.items():
        if start.startswith(signature):
            raise ValueError(advice)
    # A text file may have a column named PAR1; a Parquet file goes on with a binary byte.
    if start.startswith(b"PAR1") and start[4:5] in (b"\x15", b"\0"):
        from cheap_ensemble.cli._table.parquet import read_parquet

        return read_parquet(file)
    if start.startswith(b"PK\x03\x04"):
        from cheap_ensemble.cli._table.workbook import read_sheet

        records = read_sheet(file, stated.sheet, expected.names, note)
        return table_from_records(records, stated.header, expected, note)

    encoding = stated.encoding or detect_encoding(file, [*expected.names, *expected.values], note)
    try:
        "".encode(encoding)
    except LookupError:
        raise ValueError(
            f"--encoding must name a text encoding such as cp1252, got {encoding!r}"
        ) from None
    names = () if stated.header is False else expected.names

    def lines(note: Callable[[str], None]) -> Iterator[str]:
        return without_footer(uncommented(read_lines(file, encoding), names), note)

    if stated.separator:
        separator = SEPARATORS[stated.separator]
    else:
        separator = detect_separator(lines(lambda _: None), names)
    text = DelimitedText(lines(note), separator)
    return table_from_records(text, stated.header, expected, note)
