"""The parts that the user gives to columns, and the rows that can be trained on."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np
from numpy.typing import NDArray

from cheap_ensemble.cli._table.date_columns import ASK_FOR_ORDER, DateReader
from cheap_ensemble.cli._table.names import counted, find_columns, quote
from cheap_ensemble.cli._table.number_columns import NumberReader
from cheap_ensemble.cli._table.source import Format
from cheap_ensemble.cli._table.table import Chunk, Table
from cheap_ensemble.tabular import reading


@dataclass(frozen=True)
class Places:
    """`Roles`, by the columns' places in the header."""

    targets: list[int]
    ignore: set[int]
    categorical: set[int]
    numeric: set[int]
    group: int | None
    stratify: int | None
    order_by: int | None

    def required(self) -> set[int]:
        single = {
            place for place in (self.group, self.stratify, self.order_by) if place is not None
        }
        return {*self.targets, *self.categorical, *self.numeric, *single}


@dataclass(frozen=True)
class Roles:
    targets: Sequence[str]
    task: str = "auto"
    ignore: Sequence[str] = ()
    categorical: Sequence[str] = ()
    numeric: Sequence[str] = ()
    group: str | None = None
    stratify: str | None = None
    order_by: str | None = None

    def names(self) -> list[str]:
        return [name for names in self._by_option().values() for name in names]

    def find(self, header: Sequence[str]) -> Places:
        found = {
            option: list(dict.fromkeys(find_columns(names, header, f"for {option}")))
            for option, names in self._by_option().items()
        }
        find_columns([name for name in header if name], header, "")  # refuses repeated names
        clashes = [*combinations(("--ignore", "--categorical", "--numeric"), 2)]
        clashes += [("--target", "--ignore"), ("--target", "--group")]
        for first, second in clashes:
            for place in set(found[first]) & set(found[second]):
                raise ValueError(f"column {quote(header[place])} is named by {first} and {second}")
        targets, ignore, categorical, numeric, *single = found.values()
        group, stratify, order_by = (places[0] if places else None for places in single)
        return Places(
            targets, set(ignore), set(categorical), set(numeric), group, stratify, order_by
        )

    def _by_option(self) -> dict[str, Sequence[str]]:
        single = {"--group": self.group, "--stratify": self.stratify, "--order-by": self.order_by}
        return {
            "--target": self.targets,
            "--ignore": self.ignore,
            "--categorical": self.categorical,
            "--numeric": self.numeric,
            **{option: [] if name is None else [name] for option, name in single.items()},
        }


def training_rows(
    table: Table,
    rows: Chunk,
    places: Places,
    task: str,
    stated: Format,
    note: Callable[[str], None],
) -> Chunk:
    """The rows that have every target, without a row of totals, in the order asked for."""
    keep = np.ones(len(rows), dtype=bool)
    for place in places.targets:
        readings, present = reading.read_cells(rows.cells[place], stated.missing)
        if task != "regression" and not reading.holds_numbers(
            rows.cells[place], readings, present, is_target=True
        ):
            present = ~reading.learn_labels(
                rows.cells[place], stated.missing, keeps_none=True
            ).isna()
        elif keep[-1] and any(map(_ends_with_its_sum, readings.values.values())):
            where = table.locate(rows, len(rows) - 1, place)
            note(f"skipped the last row: {where} is the sum of the values above it")
            keep[-1] = False
        if not present.any():
            raise ValueError(f"the target {quote(table.header[place])} has no values")
        if not present.all():
            first = table.locate_row(rows, int(present.argmin()))
            note(
                f"skipped {counted(int((~present).sum()), 'row')} without a value for the target "
                f"{quote(table.header[place])}, first {first}"
            )
        keep &= present
    if not keep.any():
        raise ValueError("no row has a value for every target")
    rows = rows.take(np.flatnonzero(keep))
    if places.order_by is None:
        return rows
    return rows.take(np.argsort(_times(table, rows, places.order_by, stated, note), kind="stable"))


def _ends_with_its_sum(values: reading.Values) -> bool:
    above = np.nan_to_num(values[:-1])
    return bool(
        np.count_nonzero(above) >= 5
        and abs(values[-1]) > np.abs(above).max()
        and np.isclose(values[-1], above.sum(), rtol=1e-7, atol=0)
    )


def _times(
    table: Table, rows: Chunk, place: int, stated: Format, note: Callable[[str], None]
) -> NDArray:
    cells = rows.cells[place]
    readings, present = reading.read_cells(cells, stated.missing)
    advice = ""
    if reading.kind_of(cells, readings, present) in ("numbers", "codes"):
        reader = NumberReader(table, stated, note, {place: reading.common_unit(readings)})
        times = reader.read(rows, {place: (readings, present)})[place]
    else:
        # In universal time, which does not go back an hour in autumn.
        dates = DateReader(table, place, stated, reading.DateStyle(zone="UTC"))
        times, advice = dates.read(rows), f": {ASK_FOR_ORDER}" if dates.unclear else ""
    if (unknown := np.isnan(times)).any():
        first = int(unknown.argmax())
        raise ValueError(
            f"{table.locate(rows, first, place)}: --order-by needs a number or a date in "
            f"every row, got {quote(cells[first].as_py())}{advice}"
        )
    return times
