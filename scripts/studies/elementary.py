"""A quantile (section 2.2), and two variances and two correlations (section 6.1)."""

import math
from collections.abc import Iterator
from functools import partial

import numpy as np
from numpy.typing import NDArray

from cheap_ensemble import stats
from studies.methods import baseline_intervals, cheap_intervals
from studies.study import Interval, Study


def all_methods(
    case: str, result: stats.CheapBootstrapResult, sizes: tuple[int, ...]
) -> Iterator[Interval]:
    yield from cheap_intervals(case, result, sizes)
    baselines = ("basic", "percentile", "standard error")
    yield from baseline_intervals(case, result.estimate, result.deviations, sizes, baselines)


def quantile(rng: np.random.Generator) -> Iterator[Interval]:
    x = rng.exponential(size=100)
    result = stats.cheap_bootstrap((x,), partial(np.quantile, q=0.6), n_resamples=50, rng=rng)
    return all_methods("exponential", result, (1, 2, 5, 10, 50))


def variance(x: NDArray, axis: int) -> NDArray:
    return x.var(axis=axis, ddof=1)


def correlation(x: NDArray, y: NDArray, axis: int) -> NDArray:
    covariance = (x * y).mean(axis) - x.mean(axis) * y.mean(axis)
    return covariance / (x.std(axis) * y.std(axis))


def variances_and_correlations(rng: np.random.Generator) -> Iterator[Interval]:
    def normal_pair() -> NDArray:
        return rng.multivariate_normal([0, 0], [[1, 0.5], [0.5, 1]], size=1000).T

    for case, data in {
        "folded normal variance": (np.abs(rng.normal(size=1000)),),
        "double exponential variance": (rng.laplace(size=1000),),
        "normal correlation": tuple(normal_pair()),
        "lognormal correlation": tuple(np.exp(normal_pair())),
    }.items():
        result = stats.cheap_bootstrap(
            data, variance if len(data) == 1 else correlation, n_resamples=10, paired=True, rng=rng
        )
        yield from all_methods(case, result, (1, 2, 3, 4, 5, 10))


QUANTILE = Study("quantile", quantile, {"exponential": -math.log(0.4)})
ELEMENTARY = Study(
    "elementary",
    variances_and_correlations,
    {
        "folded normal variance": 1 - 2 / math.pi,
        "double exponential variance": 2,
        "normal correlation": 0.5,
        "lognormal correlation": (math.exp(1.5) - math.e) / (math.exp(2) - math.e),
    },
)
