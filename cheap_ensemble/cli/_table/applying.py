"""Reading new rows, a chunk at a time, as `fit` read the training table."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pyarrow as pa

from cheap_ensemble.cli._table.date_columns import DateReader, as_moments
from cheap_ensemble.cli._table.header import Expected
from cheap_ensemble.cli._table.names import counted, find_columns, fold_name, listing, quote
from cheap_ensemble.cli._table.number_columns import NumberReader
from cheap_ensemble.cli._table.schema import (
    CategoryColumn,
    Column,
    DateColumn,
    NumberColumn,
    Schema,
)
from cheap_ensemble.cli._table.source import Format, open_table
from cheap_ensemble.cli._table.table import Chunk, Table
from cheap_ensemble.tabular import reading

_MOST_EXAMPLES = 3
_FARTHEST = 1e20  # training ranges; the networks overflow not far beyond


@dataclass(frozen=True)
class NewChunk:
    features: pd.DataFrame
    kept: list[pa.Array]  # the text of the columns that are carried through


class NewRows:
    """The chunks of an open table. Notes what is odd about the rows once all have been read."""

    def __init__(
        self,
        table: Table,
        schema: Schema,
        stated: Format,
        keep: Sequence[str],
        note: Callable[[str], None],
    ) -> None:
        self._order = [column.name for column in schema.features]
        found = _without_absent_dates(schema.features, table.header, note)
        names = [column.name for column in found]
        places = find_columns(names, table.header, "that the model was fitted on")
        self._columns: dict[int, Column] = dict(zip(places, found, strict=True))
        if len(self._columns) < len(names):
            twins = [name for name, p in zip(names, places, strict=True) if places.count(p) > 1]
            raise ValueError(f"the model needs each of the columns {listing(twins)}")
        self._kept = list(dict.fromkeys(find_columns(keep, table.header, "for --keep")))
        self.kept_names = [table.header[place] for place in self._kept]
        self._numbers = {p: c for p, c in self._columns.items() if isinstance(c, NumberColumn)}
        units = {place: column.unit for place, column in self._numbers.items()}
        self._reader = NumberReader(table, stated, note, units, self._numbers, schema.separator)
        self._dates = {
            place: DateReader(table, place, stated, column.style)
            for place, column in self._columns.items()
            if isinstance(column, DateColumn)
        }
        self._table, self._missing, self._note = table, stated.missing, note
        self._n_absent: Counter[str] = Counter()
        self._n_far: Counter[str] = Counter()
        self._n_unseen: Counter[str] = Counter()
        self._unseen: dict[str, list[str]] = {}
        self._n_empty, self._first_empty = 0, ""

    def chunks(self, most_rows: int) -> Iterator[NewChunk]:
        for chunk in self._table.chunks([*self._columns, *self._kept]):
            features = self._features(chunk)
            for start in range(0, len(chunk), most_rows):
                rows = slice(start, start + most_rows)
                yield NewChunk(features.iloc[rows], [chunk.cells[p][rows] for p in self._kept])
        for name, count in self._n_unseen.items():
            self._note(
                f"column {quote(name)}: {counted(count, 'row')} with a category unseen in "
                f"training, such as {listing(self._unseen[name])}; read as an average "
                "category, which the intervals do not allow for"
            )
        for reader in self._dates.values():
            reader.report(self._note)
        for column in self._columns.values():
            if not isinstance(column, CategoryColumn) and (count := self._n_far[column.name]):
                self._note(
                    f"column {quote(column.name)}: {counted(count, 'row')} far outside the "
                    f"training range of {_range_of(column)}; the intervals do not allow for the "
                    "bias of extrapolating"
                )
        if absent := +self._n_absent:
            self._note(f"{counted(absent.total(), 'missing cell')}, in {listing(absent)}")
        if self._n_empty:
            self._note(
                f"predicted {counted(self._n_empty, 'row')} without a value for any feature, "
                f"first {self._first_empty}"
            )

    def _features(self, chunk: Chunk) -> pd.DataFrame:
        cells = {}
        for place, fitted in self._numbers.items():
            readings, present = reading.read_cells(chunk.cells[place], self._missing)
            ends = fitted.low, fitted.high
            cells[place] = (
                reading.read_bounds(chunk.cells[place], readings, present, ends)[0],
                present,
            )
        numbers = self._reader.read(chunk, cells)
        features = {}
        for place, column in self._columns.items():
            if isinstance(column, NumberColumn):
                values = numbers[place]
                self._count_far(chunk, place, column, values)
            elif isinstance(column, DateColumn):
                seconds = self._dates[place].read(chunk)
                self._count_far(chunk, place, column, seconds)
                values = as_moments(seconds)
            else:
                values, unseen = reading.apply_labels(
                    chunk.cells[place], column.levels, self._missing
                )
                if unseen:
                    self._n_unseen[column.name] += unseen.total()
                    self._unseen.setdefault(column.name, list(unseen)[:_MOST_EXAMPLES])
            self._n_absent[column.name] += int(pd.isna(values).sum())
            features[column.name] = values
        frame = pd.DataFrame(features)
        if (empty := frame.isna().to_numpy().all(axis=1)).any():
            self._first_empty = self._first_empty or self._table.locate_row(chunk, empty.argmax())
            self._n_empty += int(empty.sum())
        return frame.reindex(columns=self._order)

    def _count_far(
        self, chunk: Chunk, place: int, column: NumberColumn | DateColumn, values: reading.Values
    ) -> None:
        width = column.high - column.low
        outside = np.maximum(column.low - values, values - column.high)
        if width and (absurd := outside > _FARTHEST * width).any():
            first = int(absurd.argmax())
            raise ValueError(
                f"{self._table.locate(chunk, first, place)}: {values[first]:g} is too far from the "
                f"training range of {_range_of(column)}: correct it, or name it with --missing"
            )
        self._n_far[column.name] += int(reading.far_outside(values, column.low, column.high).sum())


def _range_of(column: NumberColumn | DateColumn) -> str:
    if isinstance(column, DateColumn):
        return f"{reading.date_text(column.low)} to {reading.date_text(column.high)}"
    return f"{column.low:.7g} to {column.high:.7g}"


def _without_absent_dates(
    features: list[Column], header: list[str], note: Callable[[str], None]
) -> list[Column]:
    """New rows often have no date yet. Any other column that the model needs must be there."""
    present = set(map(fold_name, header))
    absent = [c for c in features if isinstance(c, DateColumn) and fold_name(c.name) not in present]
    if len(absent) in (0, len(features)):
        return features
    note(
        f"the table lacks the dates {listing(column.name for column in absent)}, which were read "
        "as missing: add them, or fit again with --ignore for them"
    )
    return [column for column in features if column not in absent]


@contextmanager
def open_new_rows(
    path: str, stated: Format, schema: Schema, keep: Sequence[str], note: Callable[[str], None]
) -> Iterator[NewRows]:
    """Open a table and match its columns to the schema's features, by name."""
    stated = replace(stated, missing=(*schema.missing, *stated.missing))
    if stated.header is None and not schema.has_header:
        stated = replace(stated, header=False)
    names = [*(column.name for column in schema.features), *keep]
    known = {v for c in schema.features if isinstance(c, CategoryColumn) for v in c.levels}
    with open_table(path, stated, Expected(names, known, schema.names_by_place), note) as table:
        yield NewRows(table, schema, stated, keep, note)
