"""An upper bound, by bagging, on a stochastic integer program's optimality gap (appendix E.3)."""

from collections.abc import Iterator
from functools import cache, partial
from itertools import product

import numpy as np
from numpy.typing import NDArray

from cheap_ensemble import stats
from studies.methods import nested_intervals
from studies.study import Interval, Study

MEAN_COSTS = np.linspace(-1, 1, 10)
# The paper gives neither its covariance matrix nor its number of runs. A is arbitrary, and halving
# the covariance brings the mean bound near the paper's.
A = np.random.default_rng(0).normal(size=(10, 10))
COVARIANCE_ROOTS = {"A'A": A, "A'A/2": A / np.sqrt(2)}
N_RUNS, SAMPLE_SIZE = 50, 50
CANDIDATE = np.array([1, 1, 0, 1, 0, 0, 0, 0, 0, 0])
FEASIBLE = np.array([x for x in product((0.0, 1.0), repeat=10) if any(x) and sum(x[6:]) <= 2])


def gap(costs: NDArray) -> float:
    return float(CANDIDATE @ costs - (FEASIBLE @ costs).min())


def sampled_gap(costs: NDArray, rng: np.random.Generator) -> float:
    return gap(costs[rng.integers(len(costs), size=SAMPLE_SIZE)].mean(0))


@cache
def bagged_gap(covariance: str) -> float:
    """What the bound aims at: the mean sampled gap under the true law, which exceeds the gap."""
    noise = np.random.default_rng(0).normal(size=(30_000, 10)) @ COVARIANCE_ROOTS[covariance]
    return float(np.mean([gap(MEAN_COSTS + row) for row in noise / np.sqrt(SAMPLE_SIZE)]))


def optimality_gap(rng: np.random.Generator) -> Iterator[Interval]:
    for covariance, root in COVARIANCE_ROOTS.items():
        costs = MEAN_COSTS + rng.normal(size=(100, 10)) @ root
        runs = stats.nested_bootstrap((costs,), sampled_gap, n_runs=N_RUNS, n_resamples=10, rng=rng)
        for target in ("gap", "bagged gap"):
            case = f"{covariance}: {target}"
            yield from nested_intervals(case, runs.original, runs.resamples, alternative="less")


OPTIMALITY_GAP = Study(
    "optimality-gap",
    optimality_gap,
    {f"{name}: gap": gap(MEAN_COSTS) for name in COVARIANCE_ROOTS}
    | {f"{name}: bagged gap": partial(bagged_gap, name) for name in COVARIANCE_ROOTS},
)
