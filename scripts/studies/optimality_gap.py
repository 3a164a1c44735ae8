"""An upper bound, by bagging, on a stochastic integer program's optimality gap (appendix E.3)."""

from collections.abc import Iterator
from itertools import product

import numpy as np
from numpy.typing import NDArray

from cheap_ensemble import stats
from studies.methods import nested_intervals
from studies.study import Interval, Study

MEAN_COSTS = np.linspace(-1, 1, 10)
# The paper gives neither its covariance matrix nor its number of runs.
COVARIANCE_ROOT = np.random.default_rng(0).normal(size=(10, 10))
N_RUNS = 50
CANDIDATE = np.array([1, 1, 0, 1, 0, 0, 0, 0, 0, 0])
FEASIBLE = np.array([x for x in product((0.0, 1.0), repeat=10) if any(x) and sum(x[6:]) <= 2])


def gap(costs: NDArray) -> float:
    return float(CANDIDATE @ costs - (FEASIBLE @ costs).min())


def sampled_gap(costs: NDArray, rng: np.random.Generator) -> float:
    return gap(costs[rng.integers(len(costs), size=50)].mean(0))


def optimality_gap(rng: np.random.Generator) -> Iterator[Interval]:
    costs = MEAN_COSTS + rng.normal(size=(100, 10)) @ COVARIANCE_ROOT
    result = stats.nested_bootstrap((costs,), sampled_gap, n_runs=N_RUNS, n_resamples=10, rng=rng)
    return nested_intervals("upper bound", result.original, result.resamples, alternative="less")


OPTIMALITY_GAP = Study("optimality-gap", optimality_gap, {"upper bound": gap(MEAN_COSTS)})
