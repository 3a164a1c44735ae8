"""Each method's interval for every B, from the first B of one set of resamples."""

from collections.abc import Iterable, Iterator
from statistics import NormalDist
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cheap_ensemble import stats
from studies.study import Interval


def baseline(method: str, estimate: float, deviations: NDArray) -> tuple[float, float]:
    """A conventional 95% interval; the paper inverts the empirical distribution function."""
    if method == "standard error":
        half_width = NormalDist().inv_cdf(0.975) * deviations.std(ddof=1)
        return estimate - half_width, estimate + half_width
    low, high = np.quantile(deviations, [0.025, 0.975], method="inverted_cdf")
    return {
        "basic": (estimate - high, estimate - low),
        "percentile": (estimate + low, estimate + high),
    }[method]


def cheap_intervals(
    case: str, result: stats.CheapBootstrapResult, sizes: Iterable[int]
) -> Iterator[Interval]:
    for size in sizes:
        yield Interval(case, "cheap", size, *result.interval(n_resamples=size))


def baseline_intervals(
    case: str, estimate: float, deviations: NDArray, sizes: Iterable[int], methods: Iterable[str]
) -> Iterator[Interval]:
    for method in methods:
        for size in sizes:
            if size > 1:
                yield Interval(case, method, size, *baseline(method, estimate, deviations[:size]))


def nested_intervals(
    case: str, original: Any, resamples: Any, alternative: str = "two-sided"
) -> Iterator[Interval]:
    for method, fewest in (("I_O", 1), ("I_M", 2)):
        for size in range(fewest, len(resamples) + 1):
            ends = stats.nested_interval(original, resamples[:size], method, 0.95, alternative)
            yield Interval(case, method, size, *ends)
