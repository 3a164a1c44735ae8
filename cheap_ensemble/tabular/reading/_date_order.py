"""In which order a column's dates give day, month and year.

`days` holds each cell's day since 1970 under each order, or NaN where it is none.
"""

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from cheap_ensemble.tabular.reading._numbers import Values, flags

_WITH_FULL_STOPS = r"^\d\d?\. ?\d\d?\."
_DECISIVE = np.log(1000)  # odds
_FEWEST_MISFITS = 3
_ENDS_OF_MONTHS = (1, 30, 31)  # such a "year" in every date may well be the day


def likeliest_orders(days: dict[str, Values], texts: pa.Array, rows: np.ndarray) -> list[str]:
    """The orders between which a column cannot decide. `rows` gives each row's cell."""
    counts = {order: int((~np.isnan(values)).sum()) for order, values in days.items()}
    most = max(counts["dmy"], counts["mdy"])
    if counts["ymd"] > 1.1 * most:
        return ["ymd"]
    orders = [order for order in ("dmy", "mdy") if counts[order] == most]
    if has_full_stops := pc.any(pc.match_substring_regex(texts, _WITH_FULL_STOPS)).as_py():
        orders = orders[:1]
    # Nearly any 31/01/24 is also a day of 2031, so that the year fits first proves little.
    orders += ["ymd"] if counts["ymd"] >= most else []
    table = np.array([days[order] for order in orders])
    table = table[:, rows[~np.isnan(table).any(axis=0)[rows]]].astype(np.int64)
    if (table == table[0]).all():
        return orders if table.size else orders[:2]
    series = dict(zip(orders, table, strict=True))

    doubted = _scattered(series) | _unsorted(series) | _with_days_for_years(series)
    if not (left := [order for order in orders if order not in doubted]):
        return orders  # the signs disagree, as where dates were sorted as text
    if len(left) > 1 and left[-1] == "ymd":
        usual, year_first = series[left[0]], series["ymd"]
        names_months = pc.any(pc.match_substring_regex(texts, r"\pL")).as_py()
        years = np.unique(_years(usual) % 100)
        is_usual = (
            has_full_stops
            or np.ptp(usual) == 0
            or (names_months and len(years) == 1 and years[0] not in _ENDS_OF_MONTHS)
            or _places(year_first) >= 2 * _places(usual)
        )
        return left[:-1] if is_usual else left
    return left


def days_alone(days: dict[str, Values], texts: pa.Array) -> Values:
    """The day that each cell names with no help from the others, or NaN."""
    day_first, month_first = days["dmy"], days["mdy"]
    has_full_stops = flags(pc.match_substring_regex(texts, _WITH_FULL_STOPS))
    month_first = np.where(has_full_stops & ~np.isnan(day_first), np.nan, month_first)
    usual = np.fmax(day_first, month_first)
    clear = np.where(np.abs(day_first - month_first) > 0, np.nan, usual)
    return np.where(np.isnan(usual), days["ymd"], clear)


def order_that_fits(days: dict[str, Values], order: str) -> str:
    """`order`, unless it fails on too many cells for strays, and another order reads them all."""
    is_date = ~np.isnan(list(days.values())).all(axis=0)
    n_dates, n_misfits = is_date.sum(), np.isnan(days[order][is_date]).sum()
    if n_misfits < min(n_dates / 2, max(_FEWEST_MISFITS, n_dates / 4)) or not n_misfits:
        return order
    return next((other for other in days if not np.isnan(days[other][is_date]).any()), order)


def _scattered(series: dict[str, np.ndarray]) -> set[str]:
    """The orders that spread the dates over many more places of a calendar than another does."""
    places = {order: _places(days) for order, days in series.items()}
    n_inner = len(np.unique(next(iter(series.values())))) - 2
    ratios = {order: count / min(places.values()) for order, count in places.items()}
    return {o for o, ratio in ratios.items() if ratio > 1.2 and n_inner * np.log(ratio) > _DECISIVE}


def _places(days: np.ndarray) -> int:
    """The size of the smallest regular calendar, by days or by months, that holds the dates."""
    distinct = np.unique(days)
    dates = pd.DatetimeIndex(distinct.astype("datetime64[D]").astype("datetime64[s]"))
    months = np.asarray(12 * dates.year + dates.month)
    if not np.diff(months).all():
        return _even_length(distinct)
    # One a month, perhaps on its first or last working day.
    leeway = min(np.ptp(dates.day), np.ptp(dates.days_in_month - dates.day))
    return min(_even_length(distinct), _even_length(months) * (1 + int(leeway)))


def _even_length(steps: np.ndarray) -> int:
    return 1 + int(np.ptp(steps) // max(np.gcd.reduce(np.diff(steps)), 1))


def _unsorted(series: dict[str, np.ndarray]) -> set[str]:
    """The orders under which the rows often turn back in time, if under another they hardly do."""
    steps = {order: np.diff(days) for order, days in series.items()}
    turns = {order: min((each < 0).sum(), (each > 0).sum()) for order, each in steps.items()}
    n_steps, fewest = np.count_nonzero(next(iter(steps.values()))), min(turns.values())
    if n_steps < 10 * (fewest + 1):
        return set()
    return {order for order, count in turns.items() if count > 3 * fewest + 1}


def _with_days_for_years(series: dict[str, np.ndarray]) -> set[str]:
    """The orders whose years run from 01 to 31, as the days of a month do."""
    endings = {order: np.unique(_years(days) % 100) for order, days in series.items()}
    found = {o for o, e in endings.items() if e[0] == 1 and e[-1] in (30, 31) and len(e) > 15}
    return found if len(found) < len(series) else set()


def _years(days: np.ndarray) -> np.ndarray:
    return days.astype("datetime64[D]").astype("datetime64[Y]").astype(np.int64) + 1970
