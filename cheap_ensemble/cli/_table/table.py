"""A table of text cells, whatever file it came from."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from cheap_ensemble.cli._table.names import quote

_FEWEST_ROWS, _MOST_ROWS = 250, 20_000
_CHUNK_CELLS = 400_000


def chunk_rows(width: int) -> int:
    return max(min(_MOST_ROWS, _CHUNK_CELLS // width), _FEWEST_ROWS)


@dataclass(frozen=True)
class Chunk:
    """Neighbouring rows: trimmed text for each column asked for, keyed by its place."""

    cells: dict[int, pa.Array]
    rows: NDArray[np.int64]  # counted from 1, without the header and empty rows
    lines: NDArray[np.int64]  # as an editor or a spreadsheet numbers them

    def __len__(self) -> int:
        return len(self.rows)

    def take(self, positions: NDArray[np.int64]) -> "Chunk":
        cells = {place: column.take(positions) for place, column in self.cells.items()}
        return Chunk(cells, self.rows[positions], self.lines[positions])


def join_chunks(chunks: Sequence[Chunk]) -> Chunk:
    return Chunk(
        {place: pa.concat_arrays([c.cells[place] for c in chunks]) for place in chunks[0].cells},
        np.concatenate([chunk.rows for chunk in chunks]),
        np.concatenate([chunk.lines for chunk in chunks]),
    )


@dataclass(frozen=True)
class Table:
    """An open table. `chunks(places)` goes through its rows, once."""

    header: list[str]  # "" for a column without a name
    chunks: Callable[[Sequence[int]], Iterator[Chunk]]
    line_word: str | None = None  # what the file calls its lines, if it has any
    separator: str | None = None  # None where cells are stored with their types
    has_header: bool = True

    def locate_row(self, chunk: Chunk, position: int) -> str:
        row = f"row {chunk.rows[position]}"
        return f"{self.line_word} {chunk.lines[position]} (data {row})" if self.line_word else row

    def locate(self, chunk: Chunk, position: int, place: int) -> str:
        return f"{self.locate_row(chunk, position)}, column {quote(self.header[place])}"
