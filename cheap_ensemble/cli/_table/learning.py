"""Reading a training table: deciding what each column is, and saying so."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Literal

import numpy as np
import pandas as pd

from cheap_ensemble.cli._table import kinds
from cheap_ensemble.cli._table.labels import learn_labels
from cheap_ensemble.cli._table.names import counted, listing, quote
from cheap_ensemble.cli._table.number_columns import NumberReader, read_cells
from cheap_ensemble.cli._table.numbers import Flags, Readings, Values
from cheap_ensemble.cli._table.roles import Places, Roles, training_rows
from cheap_ensemble.cli._table.schema import CategoryColumn, Column, NumberColumn, Schema
from cheap_ensemble.cli._table.source import Format, open_table
from cheap_ensemble.cli._table.table import Chunk, Table, join_chunks
from cheap_ensemble.tabular import MAX_CATEGORIES, MAX_CLASSES, MAX_COLUMNS

_Kind = Literal["numbers", "dates", "labels", "codes", "0 and 1"]
_REMARKS = {
    "labels": "",
    "codes": "codes with leading zeros (--numeric reads them as numbers)",
    "0 and 1": "--task regression reads them as numbers",
}
_FEW_VALUES = 10


@dataclass(frozen=True)
class ColumnReport:
    name: str
    read_as: str
    detail: str


@dataclass(frozen=True)
class TrainingTable:
    schema: Schema
    features: pd.DataFrame
    targets: pd.DataFrame
    row_labels: pd.Categorical | None  # each row's group or stratum
    report: list[ColumnReport]


def read_training_table(
    path: str, stated: Format, roles: Roles, note: Callable[[str], None]
) -> TrainingTable:
    with open_table(path, stated, roles.names(), note) as table:
        places = roles.find(table.header)
        unread = places.ignore | {
            place for place, name in enumerate(table.header) if kinds.is_saved_index(name)
        }
        used = [p for p in range(len(table.header)) if p not in unread or p in places.required()]
        if (width := len(used) - len(places.targets)) > MAX_COLUMNS:
            raise ValueError(
                f"the table has {width:,} feature columns, and the limit is {MAX_COLUMNS:,}"
            )
        chunks = list(table.chunks(used))
    if not chunks:
        raise ValueError("the table has a header and no rows")
    rows = training_rows(table, join_chunks(chunks), places, roles.task, stated, note)
    return _ColumnReader(table, rows, places, roles.task, stated, note).learn()


@dataclass
class _ColumnReader:
    table: Table
    rows: Chunk
    places: Places
    task: str
    stated: Format
    note: Callable[[str], None]
    _columns: dict[int, tuple[Column, Values | pd.Categorical]] = field(default_factory=dict)
    _report: dict[int, tuple[str, str]] = field(default_factory=dict)

    def learn(self) -> TrainingTable:
        numbers = {}
        for place in range(len(self.table.header)):
            if reason := self._reason_to_skip(place):
                self._leave_out(place, reason)
                continue
            cells = read_cells(self.rows.cells[place], self.stated.missing)
            kind = self._kind(place, *cells)
            if kind == "numbers":
                numbers[place] = cells  # read together below, since they share a decimal mark
            elif kind == "dates":
                self._leave_out(place, "dates: derive numbers such as month or age from them")
            else:
                self._add_labels(place, _REMARKS[kind])
        units = {place: kinds.common_unit(readings) for place, (readings, _) in numbers.items()}
        reader = NumberReader(self.table, self.stated, self.note, units)
        for place, values in reader.read(self.rows, numbers).items():
            self._add_numbers(place, values, reader.mark(place), units[place])

        targets = [self._columns.pop(place) for place in self.places.targets]
        features = [self._columns[place] for place in sorted(self._columns)]
        report = [
            ColumnReport(name or f"(column {place + 1})", *self._report[place])
            for place, name in enumerate(self.table.header)
        ]
        if not features:
            reasons = [f"{quote(r.name)}: {r.detail}" for r in report if r.read_as == "left out"]
            raise ValueError("\n  ".join(["no column is left to predict from", *reasons[:10]]))
        schema = Schema(
            [column for column, _ in features],
            [column for column, _ in targets],
            self.table.separator,
            list(self.stated.missing),
        )
        frames = [pd.DataFrame({c.name: v for c, v in part}) for part in (features, targets)]
        return TrainingTable(schema, frames[0], frames[1], self._row_labels(), report)

    def _reason_to_skip(self, place: int) -> str | None:
        if place in self.places.ignore:
            return "--ignore"
        if place == self.places.group:
            return "names the groups"
        if place not in self.rows.cells:
            return "a saved index" if self.table.header[place] or place == 0 else "has no name"
        return None

    def _kind(self, place: int, readings: Readings, present: Flags) -> _Kind:
        cells, is_target = self.rows.cells[place], place in self.places.targets
        task = self.task if is_target else None
        if place in self.places.categorical or task == "classification" or not present.any():
            return "labels"
        if place in self.places.numeric or task == "regression":
            return "numbers"
        if not kinds.holds_numbers(cells, readings, present):
            return "dates" if not is_target and kinds.holds_dates(cells, present) else "labels"
        if kinds.holds_codes(cells, present):
            return "codes"
        is_zero_or_one = np.isin(np.fmin(*readings.values.values()), (0, 1)) & ~readings.ambiguous
        return "0 and 1" if self.places.targets == [place] and is_zero_or_one.all() else "numbers"

    def _leave_out(self, place: int, reason: str) -> None:
        self._report[place] = ("left out", reason)

    def _add_labels(self, place: int, remark: str) -> None:
        name, is_target = self.table.header[place], place in self.places.targets
        labels = learn_labels(self.rows.cells[place], self.stated.missing, is_target)
        levels, n_missing = list(labels.categories), int(labels.isna().sum())
        is_unique = kinds.looks_like_names(len(levels), len(labels) - n_missing, len(labels))
        if is_target:
            self._check_classes(name, levels, is_unique)
        elif not levels:
            return self._leave_out(place, "has no values")
        elif len(levels) == 1 and not n_missing:
            return self._leave_out(place, f"always {quote(levels[0])}")
        elif is_unique and place not in self.places.categorical:
            return self._leave_out(place, f"ID-like: {len(levels):,} different values")
        if len(levels) > MAX_CATEGORIES:
            raise ValueError(
                f"column {quote(name)} has {len(levels):,} categories, and the limit is "
                f"{MAX_CATEGORIES:,}: merge the rare ones, or leave it out with --ignore"
            )
        details = [f"{len(levels):,}: {listing(levels, 4)}", _missing(n_missing), remark]
        if len({level.casefold() for level in levels}) < len(levels):
            details.append("some differ only in letter case")
        read_as = "target, classes" if is_target else "categories"
        self._report[place] = (read_as, "; ".join(filter(None, details)))
        self._columns[place] = (CategoryColumn(name, levels), labels)
        return None

    def _check_classes(self, name: str, levels: list[str], is_unique: bool) -> None:
        if len(self.places.targets) > 1:
            raise ValueError(
                f"several targets must all be numbers, and {quote(name)} holds {listing(levels, 3)}"
            )
        if len(levels) < 2:
            raise ValueError(f"the target {quote(name)} is {listing(levels)} in every row")
        if is_unique:
            raise ValueError(
                f"the target {quote(name)} was read as classes, and nearly every row has its own "
                f"({listing(levels, 3)}): if these are numbers, pass --task regression"
            )
        if len(levels) > MAX_CLASSES:
            raise ValueError(
                f"the target {quote(name)} has {len(levels):,} classes, and the limit is "
                f"{MAX_CLASSES:,}: merge the rare ones"
            )

    def _add_numbers(self, place: int, values: Values, mark: str | None, unit: str) -> None:
        name, is_target = self.table.header[place], place in self.places.targets
        seen = values[~np.isnan(values)]
        if not len(seen):
            return self._leave_out(place, "has no values")
        low, high = float(seen.min()), float(seen.max())
        details = [f"{low:.7g} to {high:.7g}", _missing(len(values) - len(seen))]
        details.append("percentages, read as fractions" if unit == "%" else unit and quote(unit))
        details.append("decimal comma" if mark == "," else "")
        if is_target:
            if low == high:
                raise ValueError(f"the target {quote(name)} is {low:g} in every row")
            few = self.task == "auto" and len(self.places.targets) == 1 and not (seen % 1).any()
            if few and len(np.unique(seen)) <= _FEW_VALUES:
                details.append("few values: if they are classes, pass --task classification")
        elif low == high and len(seen) == len(values):
            return self._leave_out(place, f"always {low:g}")
        elif place not in self.places.numeric:
            if kinds.is_named_like_an_id(name) and kinds.all_different_integers(seen):
                return self._leave_out(place, f"ID-like: {len(seen):,} different whole numbers")
            if kinds.is_named_like_an_id(name) or kinds.looks_like_serial_numbers(seen):
                details.append("ID-like: if it measures nothing, pass --ignore")
        read_as = "target, numbers" if is_target else "numbers"
        self._report[place] = (read_as, "; ".join(filter(None, details)))
        self._columns[place] = (NumberColumn(name, mark, unit, low, high), values)
        return None

    def _row_labels(self) -> pd.Categorical | None:
        place = self.places.stratify if self.places.group is None else self.places.group
        if place is None:
            return None
        labels = learn_labels(self.rows.cells[place], self.stated.missing, is_target=True)
        if (absent := labels.isna()).any():
            raise ValueError(
                f"{self.table.locate(self.rows, int(absent.argmax()), place)}: resampling by this "
                f"column needs a value in every row, and it is missing in "
                f"{counted(int(absent.sum()), 'row')}"
            )
        return labels


def _missing(count: int) -> str:
    return f"{count:,} missing" if count else ""
