"""Reading a file's columns of dates, chunk after chunk, and saying which cells were no dates."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from cheap_ensemble.cli._table.names import counted, quote
from cheap_ensemble.cli._table.source import Format
from cheap_ensemble.cli._table.table import Chunk, Table
from cheap_ensemble.tabular import reading

ASK_FOR_ORDER = "pass --date-order dmy, mdy or ymd"


class DateReader:
    """Reads the column at `place`, starting from the style that `fit` found, if any."""

    def __init__(self, table: Table, place: int, stated: Format, style: reading.DateStyle) -> None:
        self._table, self._place, self._stated = table, place, stated
        self.style = replace(style, order=stated.date_order or style.order)
        self.unclear: str | None = None
        self._n_unread, self._first_unread = 0, ""
        self._may_change_order = not stated.date_order
        self._change = ""

    def read(self, chunk: Chunk) -> reading.Values:
        """Seconds since 1970, with NaN for a cell that is missing or no date."""
        cells = chunk.cells[self._place]
        absent = reading.missing_cells(cells, self._stated.missing)
        if self._may_change_order and not absent.all():
            self._settle_order(chunk)
        dates = reading.read_dates(cells, self.style)
        seconds = np.where(absent, np.nan, dates.seconds)
        self.style, self.unclear = dates.style, self.unclear or dates.unclear
        if (unread := np.isnan(seconds) & ~absent).any():
            first = int(unread.argmax())
            where = (
                f"{self._table.locate(chunk, first, self._place)}: {quote(cells[first].as_py())}"
            )
            self._first_unread = self._first_unread or where
            self._n_unread += int(unread.sum())
        return seconds

    def _settle_order(self, chunk: Chunk) -> None:
        """Once, on the file's first dates, so that all of its rows are read in one order."""
        self._may_change_order, learned = False, self.style.order
        if (
            learned
            and (order := reading.fitting_order(chunk.cells[self._place], learned)) != learned
        ):
            self.style = replace(self.style, order=order)
            self._change = (
                f"from {self._table.locate(chunk, 0, self._place)}, dates were read as {order} and "
                f"not as {learned}, which fits fewer of them (to settle it, {ASK_FOR_ORDER})"
            )

    def report(self, note: Callable[[str], None]) -> None:
        if self._change:
            note(self._change)
        if self._n_unread:
            fault = "is no clear date" if self.unclear else "is no date"
            advice = ASK_FOR_ORDER if self.unclear else "correct it, or name it with --missing"
            if self.style.order and not self.unclear:
                fault += f" in the order {self.style.order}"
                advice += f"; for another order, {ASK_FOR_ORDER}"
            note(
                f"{self._first_unread} {fault}, and was read as missing "
                f"({counted(self._n_unread, 'such cell')}): {advice}"
            )


def as_moments(seconds: reading.Values) -> np.ndarray:
    return np.round(seconds * 1e6).astype("datetime64[us]")
