"""Rows of a text file, and the separator between their cells."""

import csv
import io
import re
from collections import Counter, deque
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import suppress
from itertools import chain, islice
from typing import IO

import pyarrow as pa

from cheap_ensemble.cli._table.decoding import describe_bad_bytes
from cheap_ensemble.cli._table.header import SAMPLE_ROWS, Record, find_header, is_blank
from cheap_ensemble.cli._table.names import fold_name, quote
from cheap_ensemble.cli._table.plain_rows import split_plain
from cheap_ensemble.tabular import reading

# In order of preference: a file that splits evenly at both ";" and "," has decimal commas.
SEPARATORS = {"tab": "\t", "semicolon": ";", "pipe": "|", "comma": ",", "space": " "}
_NO_SEPARATOR = "\x1f"
_SAMPLE_CHARACTERS = 1 << 20
_WORD = re.compile(r"[^\s,;|]+")


def read_lines(file: IO[bytes], encoding: str) -> Iterator[str]:
    file.seek(0)
    text = io.TextIOWrapper(file, encoding=encoding, newline=None)
    try:
        yield text.readline().removeprefix("\ufeff")
        for line in text:
            yield line.rstrip("\x1a")  # DOS ends a file with it
    except UnicodeError:
        raise ValueError(describe_bad_bytes(file, encoding)) from None
    finally:
        if not file.closed:
            text.detach()


def uncommented(lines: Iterator[str], expected: Collection[str]) -> Iterator[str]:
    """The lines, with a header that NumPy wrote as a comment set out as the row below it is."""
    start = []
    for line in islice(lines, SAMPLE_ROWS):
        start.append(line)
        if not line.startswith("#"):
            break
    if len(start) > 1 and start[-2].startswith("# ") and '"' not in start[-2] + start[-1]:
        names = _WORD.findall(start[-2][1:])
        is_wanted = not set(map(fold_name, expected)).isdisjoint(map(fold_name, names))
        if is_wanted and len(names) == len(_WORD.findall(start[-1])):
            start[-2] = _WORD.sub(lambda _: names.pop(0), start[-1])
    return chain(start, lines)


def without_footer(lines: Iterator[str], note: Callable[[str], None]) -> Iterator[str]:
    """The lines, without the comments that NumPy writes below a last row of numbers."""
    above = ""
    comments: list[str] = []
    for line in lines:
        if line.startswith("# ") or (comments and not line.strip()):
            comments.append(line)
            continue
        if comments:
            yield from comments
            comments = []
        yield (above := line)
    cells = _WORD.findall(above)
    if comments and cells and all(cell == "nan" or reading.is_number(cell) for cell in cells):
        note(f"skipped the comment below the table, {quote(comments[0].strip())}")
    else:
        yield from comments


class DelimitedText(Iterator[Record]):
    """The rows of a text file: one at a time or, where they are plain, many at once."""

    def __init__(self, lines: Iterable[str], separator: str) -> None:
        self.separator = separator
        self.is_quoted = True  # whether every line so far has started with a quotation mark
        self._lines, self._n_read = iter(lines), 0
        self._put_back: deque[str] = deque()
        self._padding = re.compile(f'" +(?=[{separator}]|$)')
        self._reader = csv.reader(
            self._unpadded_lines(), delimiter=separator, skipinitialspace=True, strict=True
        )

    def __next__(self) -> Record:
        line = self._n_read + 1
        try:
            return line, next(self._reader)
        except csv.Error as error:
            raise ValueError(
                f"line {line} has a quotation mark that is not closed at the end of its cell, "
                f"or a cell that is too long ({error})"
            ) from None

    def take_plain(
        self, count: int, width: int, accepts: Callable[[list[pa.Array]], bool]
    ) -> tuple[int, list[pa.Array]] | None:
        """The next line's number and the columns of `count` lines, or None and nothing taken."""
        if self._put_back:
            return None
        lines = list(islice(self._lines, count))
        columns = split_plain(lines, self.separator, width)
        if columns is None or not accepts(columns):
            self._put_back.extend(lines)
            return None
        self._n_read += len(lines)
        return self._n_read - len(lines) + 1, columns

    def _unpadded_lines(self) -> Iterator[str]:
        while line := self._put_back.popleft() if self._put_back else next(self._lines, ""):
            self._n_read += 1
            self.is_quoted &= line[0] in '"\n'
            if self.separator == " ":
                yield line.replace("\t", " ").strip(" \n") + "\n"
            else:
                yield self._padding.sub('"', line) if '" ' in line else line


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


def _score(sample: list[str], separator: str, expected: Collection[str]) -> tuple[int, ...]:
    rows = []
    # The sample may end inside a quoted cell, and the wrong separator trips over quotes.
    with suppress(ValueError):
        for _, cells in islice(DelimitedText(sample, separator), SAMPLE_ROWS):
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
    evenly = Counter(map(len, rows[place:])).most_common(1)[0][1]
    # Without names to go by, the split that shows more numbers wins a tie.
    return hits, evenly, 0 if hits else sum(map(reading.is_number, rows[-1]))


def _hides_other_separators(rows: list[list[str]]) -> bool:
    hiding = [
        any(
            re.search("[,;|]", cell) and (cell[-1] == "," or not reading.is_number(cell))
            for cell in row
        )
        for row in rows
    ]
    return hiding[0] and sum(hiding) > len(rows) / 2
