"""I_O and I_M. The formulas use only what NumPy arrays and torch tensors share."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from cheap_ensemble.stats._critical import check_method, critical_value


class ConfidenceInterval(NamedTuple):
    """The two ends of an interval; the open end of a one-sided bound is infinite.

    Attributes:
        low: The lower end, shaped like the estimate.
        high: The upper end.
    """

    low: Any
    high: Any


def standard_error(point: Any, resample_means: Any, method: str) -> Any:
    """S of I_O or I_M, from `point` of shape (...) and `resample_means` of shape (B, ...)."""
    n_resamples = check_method(method, int(resample_means.shape[0]))
    if method == "I_O":
        return root_mean_square(resample_means - point)
    centred = resample_means - resample_means.mean(0)
    return root_mean_square(centred) * math.sqrt(n_resamples / (n_resamples - 1))


def root_mean_square(deviations: Any) -> Any:
    # Squares of raw deviations overflow or vanish in single and half precision.
    unit = abs(deviations).mean(0)
    return unit * ((deviations / (unit + (unit == 0))) ** 2).mean(0) ** 0.5


def interval_from_means(
    point: Any,
    resample_means: Any,
    *,
    rho: float,
    method: str,
    confidence_level: float,
    alternative: str,
    scale: float = 1.0,
) -> ConfidenceInterval:
    n_resamples = int(resample_means.shape[0])
    q = critical_value(method, n_resamples, confidence_level, rho, alternative, scale=scale)
    factor = q * float(scale)
    return interval_around(
        point, factor * standard_error(point, resample_means, method), alternative
    )


def interval_around(point: Any, half_width: Any, alternative: str) -> ConfidenceInterval:
    return ConfidenceInterval(
        point - (math.inf if alternative == "less" else half_width),
        point + (math.inf if alternative == "greater" else half_width),
    )


def nested_interval(
    original: ArrayLike,
    resamples: ArrayLike,
    method: str = "I_O",
    confidence_level: float = 0.95,
    alternative: str = "two-sided",
    scale: float = 1.0,
) -> ConfidenceInterval:
    """The interval `p ± q·S` around the mean p of the runs on the original data.

    With m[b] the mean of the runs on resample b, S² is mean((m - p)²) for I_O and the sample
    variance of m for I_M; q is `critical_value` (Lam 2022, section 4).

    Args:
        original: outputs of R0 runs on the data, shape (R0, ...).
        resamples: outputs of R runs on each of B resamples, shape (B, R, ...).
        method: "I_O" or "I_M".
        confidence_level: strictly between 0 and 1.
        alternative: "two-sided", "less" (an upper bound) or "greater" (a lower bound).
        scale: a factor on S, the `scale(n)` of the resampling scheme. Below 1 it also
            enters q.

    Returns:
        `low` and `high`, each of shape (...).

    Raises:
        TypeError: if the outputs are not real numbers.
        ValueError: if they are not finite, their shapes disagree, or an option is out of range.

    Examples:
        Two runs on the data have the mean 10, and those on two resamples 9 and 11, so S is 1.

        >>> from cheap_ensemble import stats
        >>> low, high = stats.nested_interval([9.5, 10.5], [[8.5, 9.5], [10.5, 11.5]])
        >>> print(f"{low:.1f} to {high:.1f}")
        5.7 to 14.3
    """
    original, resamples = finite_array("original", original), finite_array("resamples", resamples)
    if original.ndim < 1 or resamples.ndim < 2 or original.shape[1:] != resamples.shape[2:]:
        raise ValueError(
            "original must have shape (R0, ...) and resamples (B, R, ...) with the same trailing "
            f"shape, got {original.shape} and {resamples.shape}"
        )
    if 0 in (len(original), *resamples.shape[:2]):
        raise ValueError(
            f"R0, B and R must be at least 1, got original of shape {original.shape} "
            f"and resamples of shape {resamples.shape}"
        )
    return interval_from_means(
        original.mean(0),
        resamples.mean(1),
        rho=math.sqrt(len(original) / resamples.shape[1]),
        method=method,
        confidence_level=confidence_level,
        alternative=alternative,
        scale=scale,
    )


def finite_array(name: str, values: ArrayLike) -> NDArray[np.float64]:
    """`values` in double precision, refused unless they are all real and finite."""
    try:
        array = np.asarray(values)
        if array.dtype.kind not in "biufO" or values is None:
            raise TypeError(f"got {values!r:.60}")
        array = array.astype(np.float64)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must be real numbers in a regular array: {error}") from None
    if np.ma.is_masked(values) or not np.isfinite(array).all():
        raise ValueError(f"{name} must be finite, got NaN, infinite or masked values")
    return array
