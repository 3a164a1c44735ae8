"""Columns of dates as people write them, with or without a time and a zone.

pandas reads one format a column and swaps day and month where the first does not fit. Here every
cell is read in each order, so that the whole column decides, or is found unclear.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from cheap_ensemble.tabular.reading._calendar import DAY
from cheap_ensemble.tabular.reading._date_order import days_alone, likeliest_orders, order_that_fits
from cheap_ensemble.tabular.reading._days import DATE_ORDERS, read_day
from cheap_ensemble.tabular.reading._numbers import Values, flags

_WITH_COLONS = {
    r"^(\d{8})[t ](\d\d)(\d\d)(\d\d)": r"\1 \2:\3:\4",
    r"^(\d{8})(\d\d)(\d\d)(\d\d)(\.0+)?$": r"\1 \2:\3:\4",
    r"^(\d{8})(\d\d)(\d\d)(\.0+)?$": r"\1 \2:\3",
    r"^(\d{8})(\d\d)(\.0+)?$": r"\1 \2:00",
    r" (\d\d?) ?([ap]\.?m\.?)$": r" \1:00 \2",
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


def read_dates(cells: pa.Array, style: DateStyle, alone: bool = False) -> Dates:
    """Read trimmed cells. The column settles what the style leaves open, unless each is `alone`."""
    encoded = cells.dictionary_encode()
    texts, rows = encoded.dictionary, encoded.indices.to_numpy()
    day_texts, times, offsets = _split(texts)
    days = _days(day_texts, style.last_year or _USUAL_LAST_YEAR)
    unclear = None
    if not alone:
        orders = [style.order] if style.order else likeliest_orders(days, day_texts, rows)
        style = replace(style, last_year=style.last_year or _last_year(days[orders[0]]))
        days = _days(day_texts, style.last_year or _USUAL_LAST_YEAR)
        chosen = days[orders[0]]
        differs = {o: (days[o] != chosen) & ~(np.isnan(days[o]) & np.isnan(chosen)) for o in days}
        if (doubtful := np.any([differs[order] for order in orders], axis=0)).any():
            unclear, chosen = (
                texts[int(doubtful.argmax())].as_py(),
                np.where(doubtful, np.nan, chosen),
            )
        elif np.any(list(differs.values())):
            style = replace(style, order=orders[0])
    else:
        chosen = days[style.order] if style.order else days_alone(days, day_texts)
    seconds = chosen * DAY + times

    if (is_serial := flags(pc.match_substring_regex(texts, _SERIAL))).any():
        serials = pc.replace_substring(texts.filter(is_serial), ",", ".").cast(pa.float64())
        seconds[is_serial] = np.round((serials.to_numpy() - _SERIAL_OF_1970) * DAY)

    zone, zoned = style.zone, ~np.isnan(offsets + seconds)
    if zone is None:
        # The largest offset is summer's, on whose clock winter's midnight keeps its day.
        zone = zone_name(offsets[zoned].max()) if zoned.any() else ""
    if zone and zoned.any():
        seconds[zoned] = on_clock_of(zone, (seconds - offsets)[zoned])
    return Dates(seconds[rows], replace(style, zone=zone), unclear)


def fitting_order(cells: pa.Array, order: str) -> str:
    """The order that was learned, unless the cells as a whole are clearly written in another."""
    day_texts = _split(cells.unique())[0].unique()
    return order_that_fits(_days(day_texts, _USUAL_LAST_YEAR), order)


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


def _last_year(days: Values) -> int:
    """Cuts the century where no year is near, so that births in '55 and '99 stay in order."""
    years = days[~np.isnan(days)].astype("datetime64[D]").astype("datetime64[Y]").astype(np.int64)
    endings = np.unique((years + 1970) % 100)
    if not len(endings):
        return _USUAL_LAST_YEAR
    gaps = np.diff(endings, append=endings[0] + 100)
    return 2000 + int(endings[gaps.argmax()] + gaps.max() // 2) % 100
