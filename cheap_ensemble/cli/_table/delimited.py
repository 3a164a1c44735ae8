"""Rows of a text file, and the separator between their cells."""

import csv
import io
import re
from collections import Counter
from collections.abc import Collection, Iterable, Iterator
from contextlib import suppress
from itertools import islice
from typing import IO

from cheap_ensemble.cli._table.decoding import describe_bad_bytes
from cheap_ensemble.cli._table.header import SAMPLE_ROWS, Record, find_header, is_blank
from cheap_ensemble.cli._table.numbers import is_number

# In order of preference: a file that splits evenly at both ";" and "," has decimal commas.
SEPARATORS = {"tab": "\t", "semicolon": ";", "pipe": "|", "comma": ",", "space": " "}
_NO_SEPARATOR = "\x1f"
_SAMPLE_CHARACTERS = 1 << 20


def read_lines(file: IO[bytes], encoding: str) -> Iterator[str]:
    file.seek(0)
    text = io.TextIOWrapper(file, encoding=encoding, newline=None)
    try:
        yield text.readline().removeprefix("\ufeff")
        # Not `yield from`, which would close the file along with this generator.
        for line in text:  # noqa: UP028
            yield line
    except UnicodeError:
        raise ValueError(describe_bad_bytes(file, encoding)) from None
    finally:
        if not file.closed:
            text.detach()


def split_lines(lines: Iterable[str], separator: str) -> Iterator[Record]:
    if separator == " ":
        lines = (line.replace("\t", " ").strip(" \n") + "\n" for line in lines)
    else:
        padding = re.compile(f'" +(?=[{separator}]|$)')
        lines = (padding.sub('"', line) if '" ' in line else line for line in lines)
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=True)
    line = 1
    try:
        for cells in reader:
            yield line, cells
            line = reader.line_num + 1
    except csv.Error as error:
        raise ValueError(
            f"line {line} has a quotation mark that is not closed at the end of its cell, "
            f"or a cell that is too long ({error})"
        ) from None


def detect_separator(lines: Iterable[str], expected: Collection[str]) -> str:
    """The separator that shows the most expected names, and then splits the most rows evenly."""
    sample, size = [], 0
    for line in lines:
        if line.strip():
            sample.append(line)
            size += len(line)
        if len(sample) == SAMPLE_ROWS or (size > _SAMPLE_CHARACTERS and len(sample) > 2):
            break
    if sample and (declared := re.fullmatch(r'"?sep=([\t;|,])"?\s*', sample[0])):
        return declared[1]
    scores = {
        separator: _score(sample, separator, expected)
        for separator in (_NO_SEPARATOR, *SEPARATORS.values())
    }
    return max(scores, key=scores.__getitem__)


def _score(sample: list[str], separator: str, expected: Collection[str]) -> tuple[int, int]:
    rows = []
    # The sample may end inside a quoted cell, and the wrong separator trips over quotes.
    with suppress(ValueError):
        for _, cells in islice(split_lines(sample, separator), SAMPLE_ROWS):
            if not is_blank(cells):
                rows.append(cells)
    if not rows:
        return -1, 0
    place, hits = find_header(rows, expected)
    if len(rows[place]) == 1:
        # A lone name heads a single column only where nothing else splits the file as well.
        return (hits, 0) if separator == _NO_SEPARATOR else (-1, 0)
    if separator == " " and _hides_other_separators(rows[place:]):
        return -1, 0
    return hits, Counter(map(len, rows[place:])).most_common(1)[0][1]


def _hides_other_separators(rows: list[list[str]]) -> bool:
    hiding = [
        any(re.search("[,;|]", cell) and (cell[-1] == "," or not is_number(cell)) for cell in row)
        for row in rows
    ]
    return hiding[0] and sum(hiding) > len(rows) / 2
