"""Columns of dates as people write them, with or without a time and a zone.

pandas reads one format a column and swaps day and month where the first does not fit. Here every
cell is read in each order, so that the whole column decides, or is found unclear.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from cheap_ensemble.tabular.reading._calendar import DAY
from cheap_ensemble.tabular.reading._days import DATE_ORDERS, read_day
from cheap_ensemble.tabular.reading._numbers import Values, flags

_WITH_COLONS = {
    r"^(\d{8})[t ](\d\d)(\d\d)(\d\d)": r"\1 \2:\3:\4",
    r"(\d{4}) (\d\d?)\.(\d\d)\.(\d\d)$": r"\1 \2:\3:\4",
}
_PARTS = (
    r"(?s)^(?P<day>.*?)(?:(?:[ t_,:]+|,? at )(?P<hour>\d\d?):(?P<minute>\d\d)"
    r"(?::(?P<second>\d\d)(?:[.,](?P<fraction>\d+))?)? ?(?:(?P<half>[ap])\.?m\.?)? ?"
    r"(?P<zone>[a-z]{1,4})? ?(?:(?P<sign>[+-])(?P<zone_hours>\d\d):?(?P<zone_minutes>\d\d)?)?"
    r"(?: \(.*\))?(?P<year> \d{4})?)?$"
)
# A spreadsheet's count of days, from 1927 to 2091. It is only looked for among dates.
_SERIAL, _SERIAL_OF_1970 = r"^[1-6]\d{4}([.,]\d+)?$", 25_569
_UNIVERSAL = ["z", "utc", "gmt"]
_USUAL_LAST_YEAR = 2068  # as in POSIX
_SAMPLE = 50


@dataclass(frozen=True)
class DateStyle:
    """What a column's dates leave unsaid. None is still to be learned from them."""

    order: str | None = None  # one of DATE_ORDERS, for 01/02/03
    last_year: int | None = None  # the latest that a year of two digits can mean
    zone: str | None = None  # whose clock counts; "" where the dates name no zone

    def __post_init__(self) -> None:
        """A style also comes from saved files."""
        if self.order not in (None, *DATE_ORDERS) or not isinstance(self.last_year, int | None):
            raise ValueError(f"{self} is no style of dates")
        if self.zone:
            on_clock_of(self.zone, np.zeros(1))


class Dates(NamedTuple):
    seconds: Values
    """Since 1970, on the clock of the style's zone. NaN for a cell that is no date, or unclear."""
    style: DateStyle
    unclear: str | None
    """A cell that is one date or another, if nothing in the column shows the order."""


def read_dates(cells: pa.Array, style: DateStyle, fixed_order: bool = False) -> Dates:
    """Read trimmed cells. Unless it is fixed, the style's order yields to one that fits more."""
    encoded = cells.dictionary_encode()
    texts = encoded.dictionary
    day_texts, times, offsets = _split(texts)
    days = _days(day_texts, style.last_year or _USUAL_LAST_YEAR)
    orders = [style.order] if style.order and fixed_order else _best_orders(days, style, day_texts)
    last_year = style.last_year or _last_year(days[orders[0]])
    days = _days(day_texts, last_year)

    chosen = days[orders[0]]
    differs = {o: (days[o] != chosen) & ~(np.isnan(days[o]) & np.isnan(chosen)) for o in days}
    doubtful = np.any([differs[order] for order in orders], axis=0)
    unclear = texts[int(doubtful.argmax())].as_py() if doubtful.any() else None
    is_shown = unclear is None and np.any(list(differs.values()))
    seconds = np.where(doubtful, np.nan, chosen * DAY + times)

    if (is_serial := flags(pc.match_substring_regex(texts, _SERIAL))).any():
        serials = pc.replace_substring(texts.filter(is_serial), ",", ".").cast(pa.float64())
        seconds[is_serial] = np.round((serials.to_numpy() - _SERIAL_OF_1970) * DAY)

    zone, zoned = style.zone, ~np.isnan(offsets + seconds)
    if zone is None:
        # The largest offset is summer's, on whose clock winter's midnight keeps its day.
        zone = zone_name(offsets[zoned].max()) if zoned.any() else ""
    if zone and zoned.any():
        seconds[zoned] = on_clock_of(zone, (seconds - offsets)[zoned])
    learned = DateStyle(orders[0] if is_shown else style.order, last_year, zone)
    return Dates(seconds[encoded.indices.to_numpy()], learned, unclear)


def holds_dates(cells: pa.Array) -> bool:
    """Whether nearly all the different cells are dates. One word, such as "never", may be none."""
    distinct = cells.unique()
    return all(_are_mostly_dates(part) for part in (distinct[:_SAMPLE], distinct))


def are_dates(cells: pa.Array) -> np.ndarray:
    days, times, _ = _split(cells)
    return ~np.isnan(np.fmax.reduce(list(_days(days, _USUAL_LAST_YEAR).values())) + times)


def zone_name(offset: float) -> str:
    hours, minutes = divmod(int(abs(offset)) // 60, 60)
    return f"UTC{'-' if offset < 0 else '+'}{hours:02}:{minutes:02}"


def on_clock_of(zone: str, universal: Values) -> Values:
    moments = pd.DatetimeIndex(universal.astype("datetime64[s]"))
    local = moments.tz_localize("UTC").tz_convert(zone).tz_localize(None)
    return universal + (local - moments).total_seconds().to_numpy()


def _are_mostly_dates(distinct: pa.Array) -> bool:
    n_dates = int(are_dates(distinct).sum())
    return len(distinct) - n_dates < min(n_dates, 2 + n_dates / 10)


def _split(texts: pa.Array) -> tuple[pa.Array, Values, Values]:
    """Each text's day, its time in seconds, and its zone's offset in seconds or else NaN."""
    texts = pc.replace_substring_regex(pc.utf8_lower(texts), r"[\s\x{a0}\x{202f}]+", " ")
    for pattern, replacement in _WITH_COLONS.items():
        texts = pc.replace_substring_regex(texts, pattern, replacement)
    part = pc.extract_regex(texts, _PARTS).field

    def number(name: str, before: str = "0") -> Values:
        return pc.binary_join_element_wise(before, part(name), "").cast(pa.float64()).to_numpy()

    def says(name: str, *words: str) -> np.ndarray:
        return flags(pc.is_in(part(name), pa.array(words)))

    hour, minute, second = map(number, ("hour", "minute", "second"))
    hour = np.where(says("half", "") | (hour > 12), hour, hour % 12 + 12 * says("half", "p"))
    times = 3600 * hour + 60 * minute + second + number("fraction", "0.")
    times[(times > DAY) | (minute > 59) | (second > 60)] = np.nan
    offsets = 3600 * number("zone_hours") + 60 * number("zone_minutes")
    times[offsets >= DAY] = np.nan
    offsets[says("sign", "-")] *= -1
    offsets[says("sign", "") & ~says("zone", *_UNIVERSAL)] = np.nan
    return pc.binary_join_element_wise(part("day"), part("year"), ""), times, offsets


def _days(texts: pa.Array, last_year: int) -> dict[str, Values]:
    encoded = texts.dictionary_encode()
    days = np.array([read_day(text, last_year) for text in encoded.dictionary.to_pylist()], float)
    columns = days.reshape(-1, len(DATE_ORDERS))[encoded.indices.to_numpy()].T
    return dict(zip(DATE_ORDERS, columns, strict=True))


def _best_orders(days: dict[str, Values], style: DateStyle, texts: pa.Array) -> list[str]:
    """The orders between which the cells cannot decide."""
    counts = {order: int((~np.isnan(values)).sum()) for order, values in days.items()}
    most = max(counts["dmy"], counts["mdy"])
    orders = [order for order in ("dmy", "mdy") if counts[order] == most]
    # Nearly any 31/01/24 is also a day of 2031, so the year comes first only on strong evidence.
    if counts["ymd"] > 1.1 * most or (style.order == "ymd" and counts["ymd"] >= most):
        return ["ymd"]
    if style.order in orders:
        return [style.order]
    if pc.any(pc.match_substring_regex(texts, r"^\d\d?\. ?\d\d?\.")).as_py():
        orders = orders[:1]  # with full stops the day comes first
    if counts["ymd"] >= most > 0 and _span(days["ymd"]) < _span(days[orders[0]]) / 2:
        orders.append("ymd")
    return orders


def _span(days: Values) -> float:
    return float(np.nanmax(days) - np.nanmin(days))


def _last_year(days: Values) -> int:
    """Cuts the century where no year is near, so that births in '55 and '99 stay in order."""
    years = days[~np.isnan(days)].astype("datetime64[D]").astype("datetime64[Y]").astype(np.int64)
    endings = np.unique((years + 1970) % 100)
    if not len(endings):
        return _USUAL_LAST_YEAR
    gaps = np.diff(endings, append=endings[0] + 100)
    return 2000 + int(endings[gaps.argmax()] + gaps.max() // 2) % 100
