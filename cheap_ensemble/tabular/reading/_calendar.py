"""What a network can learn from dates: their trend, and their place in the year, week and day.

Dates are seconds since 1970 on the local clock, with NaN for a missing one.
"""

from typing import Any

import numpy as np
import pandas as pd

from cheap_ensemble.tabular.reading._days import NO_YEAR
from cheap_ensemble.tabular.reading._numbers import Values

DAY = 86_400
_YEAR = 365.2425 * DAY
_WEEKDAYS = ["Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday"]
_FEWEST_DATES = 12


def cycles_in(seconds: Values) -> list[str]:
    """The cycles that the dates go through often enough to tell them from the trend."""
    moments = np.unique(seconds[~np.isnan(seconds)])
    if len(moments) < _FEWEST_DATES:
        return []
    days, times = np.divmod(moments, DAY)
    span, is_monthly = np.ptp(moments), np.diff(moments).min() > 27 * DAY
    months = moments.astype("datetime64[s]").astype("datetime64[M]").astype(np.int64)
    has_years = (months // 12 + 1970 != NO_YEAR).any()
    found = {
        "month": span > 0.9 * _YEAR and np.ptp(months % 12) > 0,
        # The weekday of a month's first day is only an accident of how months are written.
        "weekday": span >= 13 * DAY and np.ptp(days % 7) > 0 and not is_monthly and has_years,
        # Daylight saving alone moves a fixed time by an hour.
        "hour": span > 1.5 * DAY and np.ptp(times) > 3600,
    }
    return [cycle for cycle, is_found in found.items() if is_found]


def calendar_columns(seconds: Values, cycles: list[str]) -> dict[str, Any]:
    """The columns for each cycle. Angles keep December beside January, and 23:00 beside 0:00."""
    columns: dict[str, Any] = {}
    for cycle, length in {"month": _YEAR, "hour": DAY}.items():
        if cycle in cycles:
            angle = 2 * np.pi * (seconds % length / length)
            # Rounded, or sin(π) would be standardised into a feature.
            columns[f"{cycle}, sine"] = np.sin(angle).round(12)
            columns[f"{cycle}, cosine"] = np.cos(angle).round(12)
    if "weekday" in cycles:
        codes = np.nan_to_num((seconds // DAY + 3) % 7, nan=-1).astype(np.int8)
        columns["weekday"] = pd.Categorical.from_codes(codes, _WEEKDAYS)
    return columns


def date_text(seconds: float) -> str:
    text = str(np.datetime64(int(seconds), "s")).replace("T", " ")
    return text.removeprefix(f"{NO_YEAR:04}-").removesuffix(" 00:00:00")
