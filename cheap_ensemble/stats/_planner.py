"""How wide the interval will be, before any resample is drawn (Lam 2022, section 3.3)."""

import math
from bisect import bisect_left
from typing import NamedTuple

from scipy import special

from cheap_ensemble._checks import check_count, check_positive
from cheap_ensemble.stats._critical import student_quantile, upper_tail

_MOST_RESAMPLES = 10**7


class HalfWidth(NamedTuple):
    """The law of an interval's half-width, in units of the estimate's true standard error.

    Attributes:
        mean: its expected value.
        std: its standard deviation.
        inflation: how far the mean exceeds that for unlimited resamples; 0.25 is 25% wider.
    """

    mean: float
    std: float
    inflation: float


def expected_half_width(
    n_resamples: int, confidence_level: float = 0.95, alternative: str = "two-sided"
) -> HalfWidth:
    """The half-width of `cheap_bootstrap`'s interval on much data: t(B)·sqrt(χ²(B) / B).

    Args:
        n_resamples: How many resamples the interval comes from (B in the paper).
        confidence_level: How often such an interval should hold, strictly between 0 and 1.
        alternative: "two-sided", "less" (an upper bound) or "greater" (a lower bound).

    Returns:
        The half-width's mean and spread, in true standard errors.

    Raises:
        ValueError: If an argument is out of range.

    Examples:
        >>> from cheap_ensemble import stats
        >>> print(f"{stats.expected_half_width(5).inflation:.0%} too wide")
        25% too wide
    """
    n_resamples = check_count("n_resamples", n_resamples)
    tail = upper_tail(confidence_level, alternative)
    if tail >= 0.5:
        raise ValueError(
            f"a one-sided bound has a width only above a confidence_level of 0.5, "
            f"got {confidence_level!r}"
        )
    t = student_quantile(n_resamples, tail)
    mean_of_s = float(special.poch(n_resamples / 2, 0.5)) / math.sqrt(n_resamples / 2)
    return HalfWidth(
        mean=t * mean_of_s,
        std=t * math.sqrt(max(1 - mean_of_s**2, 0)),
        inflation=t * mean_of_s / -float(special.ndtri(tail)) - 1,
    )


def resamples_for_inflation(
    max_inflation: float, confidence_level: float = 0.95, alternative: str = "two-sided"
) -> int:
    """How many resamples are enough for `cheap_bootstrap`.

    Args:
        max_inflation: How much wider than with unlimited resamples the interval may be on
            average. 0.1 is 10%.
        confidence_level: How often such an interval should hold, strictly between 0 and 1.
        alternative: "two-sided", "less" (an upper bound) or "greater" (a lower bound).

    Returns:
        The smallest such number.

    Raises:
        ValueError: If an argument is out of range.
    """
    max_inflation = check_positive("max_inflation", max_inflation)

    def is_enough(n_resamples: int) -> bool:
        width = expected_half_width(n_resamples, confidence_level, alternative)
        return width.inflation <= max_inflation

    if not is_enough(_MOST_RESAMPLES):
        raise ValueError(
            f"max_inflation={max_inflation!r} would take over {_MOST_RESAMPLES:,} resamples"
        )
    return bisect_left(range(_MOST_RESAMPLES), True, lo=1, key=is_enough)
