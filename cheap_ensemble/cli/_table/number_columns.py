"""Settling what a file's numbers are worth, and refusing those that are mistyped or unclear."""

from collections import Counter
from collections.abc import Callable

import numpy as np

from cheap_ensemble.cli._table.names import counted, quote
from cheap_ensemble.cli._table.schema import NumberColumn
from cheap_ensemble.cli._table.source import Format
from cheap_ensemble.cli._table.table import Chunk, Table
from cheap_ensemble.tabular import reading

_MOST_FAULTS = 10
_ASK_FOR_MARK = "pass --decimal . or --decimal ,"


class NumberReader:
    """Reads the number columns of one file, chunk after chunk, with one decimal mark for each.

    The mark is the first of: what the column's cells show, --decimal, what the file's other
    numbers show, what `fit` found, and what the separator implies.

    Args:
        units: The unit of the column at each place, or "".
        fitted: How `fit` read these columns; empty during `fit`.
        fitted_separator: The separator of the file that `fit` read.
    """

    def __init__(
        self,
        table: Table,
        stated: Format,
        note: Callable[[str], None],
        units: dict[int, str],
        fitted: dict[int, NumberColumn] | None = None,
        fitted_separator: str | None = None,
    ) -> None:
        self._table, self._stated, self._note, self._units = table, stated, note, units
        self._fitted, self._fitted_separator = fitted or {}, fitted_separator
        self._votes: Counter[str] = Counter()
        self._differs_from_fit = False
        self._marks: dict[int, str] = {}

    def mark(self, place: int) -> str | None:
        """The column's decimal mark, if anything so far has shown it."""
        return self._marks.get(place) or self._file_mark()

    def read(
        self, chunk: Chunk, cells: dict[int, tuple[reading.Readings, reading.Flags]]
    ) -> dict[int, reading.Values]:
        """The values at each place. One error lists the first fault of every column."""
        for place, (readings, _) in cells.items():
            votes = readings.votes()
            self._votes += votes
            self._differs_from_fit |= bool(set(votes) - {self._fitted_mark(place)})
        values, faults = {}, []
        for place, (readings, present) in cells.items():
            try:
                values[place] = self._column(chunk, place, readings, present)
            except ValueError as fault:
                faults.append(str(fault))
        if len(faults) > _MOST_FAULTS:
            faults[_MOST_FAULTS:] = [f"and {counted(len(faults) - _MOST_FAULTS, 'more column')}"]
        if faults:
            raise ValueError("\n  ".join(faults))
        return values

    def _column(
        self, chunk: Chunk, place: int, readings: reading.Readings, present: reading.Flags
    ) -> reading.Values:
        if place not in self._marks and (readings.votes() or readings.ambiguous.any()):
            self._marks[place] = self._choose_mark(chunk, place, readings)
        mark = self._marks.get(place, ".")
        values, unit = readings.values[mark], self._units[place]
        wrong_unit = readings.in_other_unit(unit, mark)
        bad = present & (np.isnan(values) | wrong_unit)
        if bad.any():
            first = int(bad.argmax())
            if readings.readable[first] and not wrong_unit[first]:
                fault = f"does not fit the {reading.MARK_NAMES[mark]} of the other numbers"
            else:
                fault = f"is not a number in {quote(unit)}" if unit else "is not a number"
            more = f" ({counted(int(bad.sum()), 'such cell')})" if bad.sum() > 1 else ""
            advice = "correct it, or name it with --missing"
            if chunk.rows[first] == 1:
                advice += "; delete the row if it holds units"
            if not self._fitted:
                advice += "; if the column holds no numbers, pass --categorical or --ignore"
            raise ValueError(f"{self._cell(chunk, first, place)} {fault}{more}: {advice}")
        self._refuse_stray_thousands(chunk, place, values, readings.as_thousands(mark))
        return values

    def _choose_mark(self, chunk: Chunk, place: int, readings: reading.Readings) -> str:
        own, fitted = readings.votes(), self._fitted_mark(place)
        unclear = np.flatnonzero(readings.ambiguous)
        # A single odd cell is more likely a slip than a column in another style.
        if len(own) == 1 and (own.total() >= max(len(unclear), 2) or fitted in own):
            return next(iter(own))
        if self._stated.decimal is None and fitted and self._votes and not self._differs_from_fit:
            return fitted
        if mark := self._file_mark():
            return mark

        with_comma = np.flatnonzero(readings.as_thousands("."))
        separator = self._table.separator
        first = int(with_comma[0] if len(with_comma) else unclear[0])
        cell = self._cell(chunk, first, place)
        if not len(with_comma) and separator in (None, ",") and self._fitted_separator != ",":
            return "."
        if fitted:
            mark, reason = fitted, "as in the file given to fit"
        elif separator == "," or (separator != ";" and not len(with_comma)):
            mark, reason = ".", "since commas separate the cells"
        else:
            point, comma = (f"{readings.values[mark][first]:g}" for mark in ".,")
            raise ValueError(
                f"{cell} is {point} with a decimal point and {comma} with a decimal comma, "
                f"and no other number in the file shows which is meant: {_ASK_FOR_MARK}"
            )
        if mark == "," or len(with_comma):
            value = readings.values[mark][first]
            self._note(f"{cell} was read as {value:g}, {reason} (if not, {_ASK_FOR_MARK})")
        return mark

    def _refuse_stray_thousands(
        self, chunk: Chunk, place: int, values: reading.Values, grouped: reading.Flags
    ) -> None:
        """6,575 among values such as 6.43 is a slip of the finger, and not six thousand."""
        if self._stated.decimal or not grouped.any():
            return
        sizes = np.abs(values)
        others = sizes[~grouped & ~np.isnan(sizes)]
        if column := self._fitted.get(place):
            others = np.append(others, np.abs([column.low, column.high]))
        elif not (others % 1).any():
            return
        if sizes[grouped].min() > 10 * others.max():
            first = int(grouped.argmax())
            raise ValueError(
                f"{self._cell(chunk, first, place)} reads as {values[first]:g}, far beyond the "
                f"column's other values: correct it, or if that is meant, {_ASK_FOR_MARK}"
            )

    def _file_mark(self) -> str | None:
        return self._stated.decimal or max(self._votes, key=self._votes.__getitem__, default=None)

    def _fitted_mark(self, place: int) -> str | None:
        return self._fitted[place].decimal if place in self._fitted else None

    def _cell(self, chunk: Chunk, position: int, place: int) -> str:
        text = chunk.cells[place][position].as_py()
        return f"{self._table.locate(chunk, position, place)}: {quote(text)}"
