"""Reading a training table: deciding what each column is, and saying so."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from cheap_ensemble.cli._table.date_columns import ASK_FOR_ORDER, DateReader, as_moments
from cheap_ensemble.cli._table.header import Expected
from cheap_ensemble.cli._table.names import counted, listing, quote
from cheap_ensemble.cli._table.number_columns import NumberReader
from cheap_ensemble.cli._table.roles import Places, Roles, training_rows
from cheap_ensemble.cli._table.schema import (
    CategoryColumn,
    Column,
    DateColumn,
    NumberColumn,
    Schema,
)
from cheap_ensemble.cli._table.source import Format, open_table
from cheap_ensemble.cli._table.table import Chunk, Table, join_chunks
from cheap_ensemble.tabular import MAX_CATEGORIES, MAX_CLASSES, MAX_COLUMNS, reading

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
    with open_table(path, stated, Expected(roles.names()), note) as table:
        places = roles.find(table.header)
        unread = places.ignore | {
            place for place, name in enumerate(table.header) if reading.is_saved_index(name)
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
    _columns: dict[int, tuple[Column, np.ndarray | pd.Categorical]] = field(default_factory=dict)
    _report: dict[int, tuple[str, str]] = field(default_factory=dict)

    def learn(self) -> TrainingTable:
        numbers = {}
        for place in range(len(self.table.header)):
            if reason := self._reason_to_skip(place):
                self._leave_out(place, reason)
                continue
            cells = reading.read_cells(self.rows.cells[place], self.stated.missing)
            kind = self._kind(place, *cells)
            if kind == "numbers":
                # Read together below, since they share a decimal mark.
                numbers[place] = self._with_bounds(place, *cells), cells[1]
            elif kind == "dates":
                self._add_dates(place)
            else:
                self._add_labels(place, _REMARKS[kind])
        units = {place: reading.common_unit(readings) for place, (readings, _) in numbers.items()}
        reader = NumberReader(self.table, self.stated, self.note, units)
        for place, values in reader.read(self.rows, numbers).items():
            self._add_numbers(place, values, reader.mark(place), units[place])

        self._note_missing_codes()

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
            self.table.header,
            self.table.has_header,
        )
        frames = [pd.DataFrame({c.name: v for c, v in part}) for part in (features, targets)]
        frames[0] = frames[0].astype(
            {c.name: "Float64" for c, v in features if _invites_a_guess(c, v)}
        )
        return TrainingTable(schema, frames[0], frames[1], self._row_labels(), report)

    def _reason_to_skip(self, place: int) -> str | None:
        if place in self.places.ignore:
            return "--ignore"
        if place == self.places.group:
            return "names the groups"
        if place not in self.rows.cells:
            return "a saved index" if self.table.header[place] or place == 0 else "has no name"
        return None

    def _kind(self, place: int, readings: reading.Readings, present: reading.Flags) -> str:
        cells, is_target = self.rows.cells[place], place in self.places.targets
        task = self.task if is_target else None
        if place in self.places.categorical or task == "classification" or not present.any():
            return "labels"
        if place in self.places.numeric or task == "regression":
            return "numbers"
        kind = reading.kind_of(cells, readings, present, is_target)
        if kind == "dates" and is_target:
            kind = "numbers" if readings.readable[present].all() else "labels"
        if kind != "numbers":
            return kind
        is_zero_or_one = np.isin(np.fmin(*readings.values.values()), (0, 1)) & ~readings.ambiguous
        return "0 and 1" if self.places.targets == [place] and is_zero_or_one.all() else "numbers"

    def _with_bounds(
        self, place: int, readings: reading.Readings, present: reading.Flags
    ) -> reading.Readings:
        cells = self.rows.cells[place]
        readings, bounds = reading.read_bounds(cells, readings, present)
        if bounds.any():
            spellings = cells.filter(bounds).unique().to_pylist()
            self.note(
                f"column {quote(self.table.header[place])}: a cell such as {listing(spellings)} "
                f"was read as the number at its bound ({counted(int(bounds.sum()), 'such cell')})"
            )
        return readings

    def _leave_out(self, place: int, reason: str) -> None:
        self._report[place] = ("left out", reason)

    def _add_labels(self, place: int, remark: str) -> None:
        name, is_target = self.table.header[place], place in self.places.targets
        labels = reading.learn_labels(self.rows.cells[place], self.stated.missing, is_target)
        levels, n_missing = list(labels.categories), int(labels.isna().sum())
        is_unique = reading.looks_like_names(len(levels), len(labels) - n_missing, len(labels))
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

    def _add_dates(self, place: int) -> None:
        name = self.table.header[place]
        reader = DateReader(self.table, place, self.stated, reading.DateStyle())
        seconds = reader.read(self.rows)
        if reader.unclear:
            reason = f"{quote(reader.unclear)} can be read in more than one order: {ASK_FOR_ORDER}"
            self.note(f"column {quote(name)} was left out, since {reason}")
            return self._leave_out(place, f"dates: {reason}")
        reader.report(self.note)
        seen = seconds[~np.isnan(seconds)]
        if not len(seen):
            return self._leave_out(
                place, f"dates that do not fit --date-order {reader.style.order}"
            )
        low, high = float(seen.min()), float(seen.max())
        if low == high and len(seen) == len(seconds):
            return self._leave_out(place, f"always {reading.date_text(low)}")
        details = [
            f"{reading.date_text(low)} to {reading.date_text(high)}",
            ", ".join(["trend", *reading.cycles_in(seconds)]),
            _missing(len(seconds) - len(seen)),
        ]
        self._report[place] = ("dates", "; ".join(filter(None, details)))
        self._columns[place] = (DateColumn(name, reader.style, low, high), as_moments(seconds))
        return None

    def _note_missing_codes(self) -> None:
        numbers = {c.name: v for c, v in self._columns.values() if isinstance(c, NumberColumn)}
        for code, names in reading.missing_codes(numbers).items():
            self.note(
                f"{code:.15g} in {listing(names)} is far from the other values, and was read as a "
                f"number: if it is a code for a missing value, pass --missing={code:.15g}"
            )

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

    def _add_numbers(self, place: int, values: reading.Values, mark: str | None, unit: str) -> None:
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
            if reading.is_identifier(name, seen):
                return self._leave_out(place, f"ID-like: {len(seen):,} different whole numbers")
            if reading.is_named_like_an_id(name) or reading.looks_like_serial_numbers(seen):
                details.append("ID-like: if it measures nothing, pass --ignore")
        read_as = "target, numbers" if is_target else "numbers"
        self._report[place] = (read_as, "; ".join(filter(None, details)))
        self._columns[place] = (NumberColumn(name, mark, unit, low, high), values)
        return None

    def _row_labels(self) -> pd.Categorical | None:
        place = self.places.stratify if self.places.group is None else self.places.group
        if place is None:
            return None
        labels = reading.learn_labels(self.rows.cells[place], self.stated.missing, keeps_none=True)
        if (absent := labels.isna()).any():
            raise ValueError(
                f"{self.table.locate(self.rows, int(absent.argmax()), place)}: resampling by this "
                f"column needs a value in every row, and it is missing in "
                f"{counted(int(absent.sum()), 'row')}"
            )
        return labels


def _invites_a_guess(column: Column, values: np.ndarray | pd.Categorical) -> bool:
    """Whether the estimator could take plain floats for identifiers or dates with a gap."""
    if not isinstance(column, NumberColumn) or not pd.isna(values).any():
        return False
    return (
        reading.is_named_like_an_id(column.name)
        or reading.is_saved_index(column.name)
        or reading.may_be_compact_dates(np.array([column.low, column.high]))
    )


def _missing(count: int) -> str:
    return f"{count:,} missing" if count else ""
