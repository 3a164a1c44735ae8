"""Which character encoding a text file has."""

import codecs
import re
from collections.abc import Callable, Collection, Iterator
from typing import IO

import charset_normalizer

from cheap_ensemble.cli._table.names import quote

# UTF-32 goes first: its little-endian mark begins with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_CODE_PAGES = [f"cp{n}" for n in (1252, 1250, 1251, *range(1253, 1259), 874, 932, 936, 949, 950)]
_SAMPLE_BYTES = 1 << 16
_BLOCK_BYTES = 1 << 20
_NON_ASCII_RUN = re.compile(r"([A-Za-z]?)([^\x00-\x7f]+)(?=([A-Za-z]?))")


def detect_encoding(file: IO[bytes], known: Collection[str], note: Callable[[str], None]) -> str:
    """The encoding that the file marks, else UTF-8, else the likeliest Windows code page.

    `known` holds words that the file is expected to contain; they settle the code page.
    """
    file.seek(0)
    start = file.read(4096)
    for mark, encoding in _MARKS.items():
        if start.startswith(mark):
            return encoding
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 5 and min(even, odd) < max(even, odd) / 5:
        return "utf-16-be" if even > odd else "utf-16-le"
    if len(re.findall(rb"[\x01-\x08\x0e-\x19\x1c-\x1e]", start)) > len(start) / 50:
        raise ValueError("this is no text, Parquet or xlsx file: save the table as one of these")

    sample = _non_ascii_lines(file)
    as_utf8 = sample.decode("utf-8", errors="replace")
    broken = as_utf8.count("\ufffd") - sample.count("\ufffd".encode())
    sound = sum(not char.isascii() for char in as_utf8) - broken
    # A few broken bytes among sound UTF-8 are damage, which reading reports with its line.
    if broken <= sound:
        return "utf-8"
    encoding = _code_page(sample, known)
    example = re.search(r"\w*[^\x00-\x7f]+\w*", sample.decode(encoding))
    assert example is not None
    note(
        f"the file is not UTF-8; it was read as {encoding}, which gives {quote(example[0])} "
        "(if that is garbled, pass --encoding)"
    )
    return encoding


def describe_bad_bytes(file: IO[bytes], encoding: str) -> str:
    """Where the file stops being text in `encoding`."""
    file.seek(0)
    decoder = codecs.getincrementaldecoder(encoding)(errors="replace")
    line = 1
    for block in _blocks(file):
        before, found, _ = decoder.decode(block).partition("\ufffd")
        line += before.count("\n") or before.count("\r")
        if found:
            break
    return (
        f"line {line} has a byte that is not {encoding} text: save the file again as UTF-8, "
        "or name its encoding with --encoding"
    )


def _blocks(file: IO[bytes]) -> Iterator[bytes]:
    """Pieces of the file that do not end inside a character."""
    while block := file.read(_BLOCK_BYTES):
        yield block + file.readline()


def _non_ascii_lines(file: IO[bytes]) -> bytes:
    file.seek(0)
    sample = bytearray()
    for block in _blocks(file):
        for line in [] if block.isascii() else block.splitlines():
            if not line.isascii():
                sample += line + b"\n"
            if len(sample) > _SAMPLE_BYTES:
                return bytes(sample)
    return bytes(sample)


def _code_page(sample: bytes, known: Collection[str]) -> str:
    texts = {page: sample.decode(page, errors="replace") for page in _CODE_PAGES}
    words = [word.casefold() for word in known if not word.isascii()]
    hits = {
        page: sum(map(text.casefold().__contains__, words))
        for page, text in texts.items()
        if "\ufffd" not in text
    }
    pages = [page for page in hits if hits[page] == max(hits.values())]
    # Statistics cannot tell the Latin code pages apart on a few names, so the commonest wins.
    if "cp1252" in pages and _looks_western(texts["cp1252"]):
        return "cp1252"
    if len(pages) == 1:
        return pages[0]
    best = pages and charset_normalizer.from_bytes(sample, cp_isolation=pages).best()
    if not best:
        raise ValueError(
            "the file is not UTF-8 and its encoding is unclear: name it with --encoding, "
            "as in --encoding cp1251, or save the file as UTF-8"
        )
    return best.encoding


def _looks_western(text: str) -> bool:
    """Western text has accented letters singly or in pairs, and no symbols inside words."""
    runs = _NON_ASCII_RUN.findall(text)
    odd = 0
    for before, run, after in runs:
        in_word = bool(before or after)
        has_symbol = any(not char.isalpha() and char not in "’‘“”„«»–—…°²´\xa0" for char in run)
        odd += len(run) > 2 or (len(run) == 2 and not in_word) or (has_symbol and in_word)
    return odd <= len(runs) / 5
