"""Compressed files, unpacked into a temporary file of bounded size."""

import bz2
import gzip
import lzma
import re
import zipfile
import zlib
from collections.abc import Callable
from pathlib import PurePosixPath
from typing import IO, Any

from cheap_ensemble.cli._table.names import listing, quote

MAX_UNPACKED_BYTES = 2 * 2**30

_STREAMS: dict[bytes, Callable[[IO[bytes]], Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9]1AY&SY": bz2.open,
    rb"\xfd7zXZ\x00": lzma.open,
}
_TABLE_SUFFIXES = {".csv", ".tsv", ".tab", ".data", ".dat", ".xlsx", ".parquet"}
_WORKBOOK_PARTS = {"[Content_Types].xml", "mimetype"}
_BLOCK_BYTES = 2**20


def unpack(
    file: IO[bytes], into: Callable[[], IO[bytes]], member: str | None, note: Callable[[str], None]
) -> IO[bytes]:
    """The file's content in a new file from `into`, or the file itself if it is not compressed."""
    try:
        if (packed := _open_packed(file, member, note)) is None:
            return file
        with packed:
            return _copy(packed, into())
    # RuntimeError is zipfile's for a password, and for a method that it does not know.
    except (EOFError, RuntimeError, zipfile.BadZipFile, zlib.error, lzma.LZMAError, OSError) as e:
        if isinstance(e, OSError) and e.errno:
            raise
        raise ValueError(f"this compressed file is damaged, cut short or locked ({e})") from None


def _open_packed(
    file: IO[bytes], member: str | None, note: Callable[[str], None]
) -> IO[bytes] | None:
    file.seek(0)
    start = file.read(10)
    file.seek(0)
    for signature, opener in _STREAMS.items():
        if re.match(signature, start):
            return opener(file)
    if not start.startswith(b"PK\x03\x04") or not zipfile.is_zipfile(file):
        return None
    archive = zipfile.ZipFile(file)
    if _WORKBOOK_PARTS & set(archive.namelist()):
        return None
    return archive.open(_choose(archive.namelist(), member, note))


def _choose(entries: list[str], member: str | None, note: Callable[[str], None]) -> str:
    # macOS adds a hidden twin of every file.
    names = [
        e for e in entries if not e.endswith("/") and not PurePosixPath(e).name.startswith(".")
    ]
    tables = [name for name in names if PurePosixPath(name).suffix.lower() in _TABLE_SUFFIXES]
    named = [name for name in names if member in (name, PurePosixPath(name).name)]
    # With one workbook in the archive, `member` is the name of a sheet.
    is_sheet = [PurePosixPath(name).suffix.lower() for name in tables] == [".xlsx"]
    chosen = named or (tables or names if member is None or is_sheet else [])
    if len(chosen) != 1:
        raise ValueError(
            f"this zip archive holds {listing(names, 20) or 'no file'}: name one with --sheet"
        )
    if len(names) > 1 and not named:
        note(f"read {quote(chosen[0])} of the archive's {len(names)} files (--sheet names another)")
    return chosen[0]


def _copy(packed: IO[bytes], copy: IO[bytes]) -> IO[bytes]:
    """Counts what comes out, since the size that an archive declares can be false."""
    while block := packed.read(_BLOCK_BYTES):
        if copy.tell() + len(block) > MAX_UNPACKED_BYTES:
            raise ValueError(
                f"this file unpacks to more than {MAX_UNPACKED_BYTES / 2**30:g} GiB, which is the "
                "limit: unpack it yourself, since a plain file has none"
            )
        copy.write(block)
    return copy
