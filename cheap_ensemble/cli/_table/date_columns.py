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
        self._changes: list[str] = []

    def read(self, chunk: Chunk) -> reading.Values:
        """Seconds since 1970, with NaN for a cell that is missing or no date."""
        cells = chunk.cells[self._place]
        absent = reading.missing_cells(cells, self._stated.missing)
        dates = reading.read_dates(cells, self.style, fixed_order=bool(self._stated.date_order))
        seconds = np.where(absent, np.nan, dates.seconds)
        if self.style.order not in (None, dates.style.order):
            self._changes.append(
                f"from {self._table.locate(chunk, 0, self._place)}, dates were read as "
                f"{dates.style.order} and not as {self.style.order}, which fits fewer of them "
                f"(to settle it, {ASK_FOR_ORDER})"
            )
        self.style, self.unclear = dates.style, self.unclear or dates.unclear
        if (unread := np.isnan(seconds) & ~absent).any():
            first = int(unread.argmax())
            where = (
                f"{self._table.locate(chunk, first, self._place)}: {quote(cells[first].as_py())}"
            )
            self._first_unread = self._first_unread or where
            self._n_unread += int(unread.sum())
        return seconds

    def report(self, note: Callable[[str], None]) -> None:
        for change in self._changes[:1]:
            note(change)
        if self._n_unread:
            fault = "is no clear date" if self.unclear else "is no date"
            advice = ASK_FOR_ORDER if self.unclear else "correct it, or name it with --missing"
            note(
                f"{self._first_unread} {fault}, and was read as missing "
                f"({counted(self._n_unread, 'such cell')}): {advice}"
            )


def as_moments(seconds: reading.Values) -> np.ndarray:
    return np.round(seconds * 1e6).astype("datetime64[us]")
