"""From the user's columns to plain numbers and categories, read as the command line reads them.

Where the command line stops at a cell, the estimators take it as missing and warn.
"""

from collections.abc import Hashable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np
import pandas as pd
import pyarrow as pa

from cheap_ensemble._warn import warn
from cheap_ensemble.tabular import reading
from cheap_ensemble.tabular._inputs import (
    as_cells,
    cells_in,
    holds_integers,
    holds_moments,
    holds_numbers,
    holds_times,
    labels_in,
    numbers_in,
)
from cheap_ensemble.tabular._units import Floats
from cheap_ensemble.tabular._warnings import ColumnWarning, ExtrapolationWarning

_MANY_NUMBERS = 20
_TO_DATETIME = "convert it with pandas.to_datetime and a format"

_Named = tuple[Hashable, Any]


@dataclass(frozen=True)
class PreparedColumn:
    """How one column of X is read."""

    position: int
    kind: Literal["numbers", "durations", "dates", "categories"]
    from_text: bool = False
    low: float = 0.0
    high: float = 0.0
    decimal: str = "."
    unit: str = ""
    dates: reading.DateStyle = reading.DateStyle()
    cycles: list[str] = field(default_factory=list)
    levels: list[str] | None = None  # None in older folders, whose categories match exactly

    def labels(self, column: pd.Series) -> pd.Series:
        """A column of categories, each spelled as in training if it was there in any spelling."""
        if self.levels is None:
            return column.reset_index(drop=True)
        codes, labels = labels_in(column)
        matched, _ = reading.apply_labels(as_cells(labels), self.levels, ())
        # A dtype of categories may hold spellings that reading would merge.
        known = set(self.levels)
        chosen = [own if own in known else m for own, m in zip(labels, matched, strict=True)]
        return pd.Series(pd.Categorical(pd.Series(chosen, dtype=object))[codes])

    def values(self, column: pd.Series, has_range: bool = True) -> Floats:
        """A column of numbers, or of durations or dates in seconds."""
        if self.kind == "dates":
            return self._seconds(column)
        if not self.from_text or holds_numbers(column):
            return numbers_in(column, self.kind == "durations")
        cells = cells_in(column)
        readings, present = reading.read_cells(cells, ())
        ends = (self.low, self.high) if has_range else None
        readings, bounds = reading.read_bounds(cells, readings, present, ends)
        if bounds.any() and not has_range:
            first = int(bounds.argmax())
            warn(
                f"column {column.name!r}: {cells[first].as_py()!r} is read as the number at its "
                f"bound, {readings.values[self.decimal][first]:g} ({bounds.sum():,} such in all)",
                ColumnWarning,
            )
        is_foreign = readings.in_other_unit(self.unit, self.decimal)
        values = np.where(is_foreign, np.nan, readings.values[self.decimal])
        advice = 'correct it, or pass the column with astype("category")'
        _warn_of_unread(column.name, cells, present & np.isnan(values), "numbers", advice)
        return values

    def _seconds(self, column: pd.Series) -> Floats:
        if column.dtype.kind == "M":
            if _time_zone(column) is None:
                return numbers_in(column, times=True)
            if self.dates.zone:
                return reading.on_clock_of(self.dates.zone, numbers_in(column, times=True))
            return numbers_in(column.dt.tz_localize(None), times=True)
        cells = cells_in(column)
        dates = reading.read_dates(cells, self.dates, alone=True)
        unread = np.isnan(dates.seconds) & ~reading.missing_cells(cells, ())
        if unread.any() and not self.from_text and not holds_moments(column):
            raise ValueError(
                f"column {column.name!r} held dates in training, and now holds "
                f"{column.iloc[unread.argmax()]!r} in row {unread.argmax()}"
            )
        _warn_of_unread(column.name, cells, unread, "dates", _TO_DATETIME)
        return dates.seconds

    def warn_if_far(self, name: Hashable, values: Floats) -> None:
        if self.low < self.high and (far := reading.far_outside(values, self.low, self.high)).any():
            text: Any = reading.date_text if self.kind == "dates" else "{:.7g}".format
            warn(
                f"column {name!r} holds {text(values[far][0])} in row {far.argmax()}, far outside "
                f"its training range of {text(self.low)} to {text(self.high)} ({far.sum():,} of "
                f"{len(far):,} rows are): the intervals do not allow for the bias of extrapolating",
                ExtrapolationWarning,
            )

    def plain(self, name: Hashable, values: Floats) -> list[_Named]:
        derived = reading.calendar_columns(values, self.cycles)
        return [(name, values), *((f"{name} ({part})", each) for part, each in derived.items())]


@dataclass(frozen=True)
class Preparation:
    """The columns that are used. The others are left out."""

    columns: list[PreparedColumn]

    @classmethod
    def learn(
        cls, frame: pd.DataFrame, used: reading.Flags | None = None
    ) -> tuple["Preparation", pd.DataFrame]:
        """How to read the columns in the `used` rows, and the plain frame that those make."""
        rows = slice(None) if used is None else used
        preparation, numbers = cls([]), {}
        plain: list[_Named] = []
        for position, (name, column) in enumerate(frame.items()):
            if (prepared := _learn_column(position, column.iloc[rows])) is None:
                continue
            if prepared.kind == "categories":
                plain.append((column.name, prepared.labels(column.iloc[rows])))
            else:
                # Blanked rather than dropped, so that messages count rows as the user does.
                blanked = column if used is None else _dense(column).where(used)
                values = prepared.values(blanked, has_range=False)[rows]
                prepared = _with_range(prepared, values)
                plain += prepared.plain(name, values)
                if prepared.kind == "numbers":
                    numbers[name] = values
            preparation.columns.append(prepared)
        for code, names in reading.missing_codes(numbers).items():
            listed = ", ".join(map(repr, names[:5])) + (", ..." if len(names) > 5 else "")
            warn(
                f"{code:.15g} in column {listed} is far from the other values, and is read as a "
                "number: if it is a code for a missing value, replace it with NaN",
                ColumnWarning,
            )
        return preparation, _joined(plain, len(frame.index[rows]))

    @classmethod
    def from_dict(cls, saved: dict[str, Any]) -> "Preparation":
        styled = (c | {"dates": reading.DateStyle(**c["dates"])} for c in saved["columns"])
        return cls([PreparedColumn(**column) for column in styled])

    def apply(self, frame: pd.DataFrame) -> pd.DataFrame:
        plain: list[_Named] = []
        for prepared in self.columns:
            column = frame.iloc[:, prepared.position]
            if prepared.kind == "categories":
                plain.append((column.name, prepared.labels(column)))
            else:
                values = prepared.values(column)
                prepared.warn_if_far(column.name, values)
                plain += prepared.plain(column.name, values)
        return _joined(plain, len(frame))


def _joined(columns: list[_Named], n_rows: int) -> pd.DataFrame:
    """A network needs an input. From a constant it learns the target's mean."""
    names, values = zip(*columns or [(0, np.zeros(n_rows))], strict=True)
    frame = pd.DataFrame(dict(enumerate(values)))
    frame.columns = pd.Index(names, dtype=object, tupleize_cols=False)
    return frame


def _dense(column: pd.Series) -> pd.Series:
    return column.sparse.to_dense() if isinstance(column.dtype, pd.SparseDtype) else column


def _with_range(prepared: PreparedColumn, values: Floats) -> PreparedColumn:
    if np.isnan(values).all():
        return prepared
    cycles = reading.cycles_in(values) if prepared.kind == "dates" else []
    low, high = float(np.nanmin(values)), float(np.nanmax(values))
    return replace(prepared, low=low, high=high, cycles=cycles)


def _learn_column(position: int, column: pd.Series) -> PreparedColumn | None:
    """A dtype of categories or floats is the user's word, which no guess overrules."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        levels = [label for label in labels_in(column)[1] if label is not None]
        return PreparedColumn(position, "categories", levels=levels)
    if column.dtype.kind == "M":
        return PreparedColumn(position, "dates", dates=reading.DateStyle(zone=_zone_of(column)))
    if holds_moments(column):
        style = reading.read_dates(cells_in(column), reading.DateStyle()).style
        return PreparedColumn(position, "dates", dates=style)
    if not holds_numbers(column):
        return _learn_text(position, column)
    if holds_integers(column) and len(seen := column.dropna().to_numpy(np.float64)):
        if _is_identifier(column.name, position, seen):
            # Plain floats with a gap are what pandas makes of integers, so they say nothing.
            conversion = 'astype("Float64")' if column.hasnans else "astype(float)"
            _warn_of_identifier(column.name, len(np.unique(seen)), conversion)
            return None
        if reading.may_be_compact_dates(seen):
            cells = cells_in(column)
            if reading.kind_of(cells, *reading.read_cells(cells, ())) == "dates":
                return _learn_dates(position, column.name, cells)
    return PreparedColumn(position, "durations" if holds_times(column) else "numbers")


def _learn_text(position: int, column: pd.Series) -> PreparedColumn | None:
    name, cells = column.name, cells_in(column)
    if _is_saved_index(name, position, len(cells.unique()), len(cells)):
        _warn_of_identifier(name, len(cells.unique()), "another name")
        return None
    readings, present = reading.read_cells(cells, ())
    kind = reading.kind_of(cells, readings, present)
    if kind == "dates":
        return _learn_dates(position, name, cells)
    n_distinct = len(cells.filter(present).unique())
    hardly_repeats = reading.looks_like_names(n_distinct, int(present.sum()), len(cells))
    if kind != "numbers":
        if hardly_repeats:
            _warn_of_identifier(name, n_distinct, 'astype("category")')
            return None
        return _learn_categories(position, cells)

    # pandas would have read plain digits as numbers, so someone has made them text on purpose.
    if not hardly_repeats and all(
        not text or text.isdecimal() for text in cells.unique().to_pylist()
    ):
        if n_distinct >= _MANY_NUMBERS:
            warn(
                f"column {name!r} looks like numbers, but is read as {n_distinct} categories "
                "because they are text: convert it with pandas.to_numeric, or with "
                'astype("category") if that is meant',
                ColumnWarning,
            )
        return _learn_categories(position, cells)
    votes = readings.votes()
    mark = max(votes, key=votes.__getitem__, default=".")
    if not votes and (grouped := readings.as_thousands(mark)).any():
        first = int(grouped.argmax())
        warn(
            f"column {name!r}: {cells[first].as_py()!r} is read as "
            f"{readings.values[mark][first]:g}; if that is a decimal comma, convert the column "
            "to numbers",
            ColumnWarning,
        )
    if _is_identifier(name, position, seen := readings.values[mark][present]):
        _warn_of_identifier(name, len(seen), "astype(float)")
        return None
    return PreparedColumn(
        position, "numbers", True, decimal=mark, unit=reading.common_unit(readings)
    )


def _learn_categories(position: int, cells: pa.Array) -> PreparedColumn:
    # A frame has its own mark for a gap, so the word None is meant.
    levels = list(reading.learn_labels(cells, (), keeps_none=True).categories)
    # Two ways to say nothing may say two things, such as "not applicable" and "not answered".
    absent = set(
        map(reading.tidy, cells.filter(reading.missing_cells(cells, ())).unique().to_pylist())
    )
    levels += sorted(absent - {"", *levels}) if len(absent - set(levels)) > 1 else []
    return PreparedColumn(position, "categories", True, levels=levels)


def _learn_dates(position: int, name: Hashable, cells: pa.Array) -> PreparedColumn | None:
    dates = reading.read_dates(cells, reading.DateStyle())
    if dates.unclear is None:
        return PreparedColumn(position, "dates", True, dates=dates.style)
    warn(
        f"column {name!r} is left out, since nothing in it shows the order of day, month and year "
        f"in {dates.unclear!r}: {_TO_DATETIME}",
        ColumnWarning,
    )
    return None


def _time_zone(column: pd.Series) -> object:
    return getattr(getattr(column.dtype, "pyarrow_dtype", column.dtype), "tz", None)


def _zone_of(column: pd.Series) -> str:
    """The zone's name, or where pandas does not know it by that, its offset."""
    if _time_zone(column) is None or column.isna().all():
        return ""
    with suppress(KeyError, ValueError):
        reading.DateStyle(zone=str(column.dt.tz))
        return str(column.dt.tz)
    return reading.zone_name(column.max().utcoffset().total_seconds())


def _is_identifier(name: Hashable, position: int, seen: Floats) -> bool:
    return _is_saved_index(name, position, len(np.unique(seen)), len(seen)) or (
        isinstance(name, str) and reading.is_identifier(name, seen)
    )


def _is_saved_index(name: Hashable, position: int, n_distinct: int, n_rows: int) -> bool:
    """pandas gives such a name to any column without one."""
    is_unnamed = isinstance(name, str) and reading.is_saved_index(name)
    return is_unnamed and (position == 0 or 2 * n_distinct > n_rows)


def _warn_of_identifier(name: Hashable, count: int, conversion: str) -> None:
    warn(
        f"column {name!r} is left out, since its {count:,} different values look like identifiers, "
        f"which a network would memorise: to use it, pass it with {conversion}",
        ColumnWarning,
    )


def _warn_of_unread(name: Hashable, cells: pa.Array, unread: Any, kind: str, advice: str) -> None:
    if unread.any():
        first = int(unread.argmax())
        warn(
            f"column {name!r} looks like {kind}, but {cells[first].as_py()!r} in row {first} does "
            f"not fit, and is read as missing ({unread.sum():,} such in all): {advice}",
            ColumnWarning,
        )
