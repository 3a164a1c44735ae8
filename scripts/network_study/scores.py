"""How often a plan's 95% interval holds the mean prediction over data sets, and how wide it is."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import special

from cheap_ensemble.stats import interval_from_means
from network_study.runs import Layout, Run

_READINGS = 10
_NORMAL_QUANTILE = float(special.ndtri(0.975))


class Score(NamedTuple):
    coverage: float
    standard_error: float
    worst_tenth: float
    width: float
    """Over that of the ideal interval, which knows how much the point prediction varies."""


def group_mean(outputs: NDArray, classifies: bool) -> NDArray:
    """Over the first axis, on the scale on which the library forms intervals."""
    if not classifies:
        return outputs.mean(0)
    log_p, log_rest = (special.logsumexp(special.log_expit(s * outputs), 0) for s in (1, -1))
    return np.arcsinh((log_p - log_rest) / 2)


def readings(pools: Sequence[Run], scheme: Run, layout: Layout) -> list[Run]:
    """Ensembles of this layout, drawn from one data set's pools; `scheme` has its resamples."""
    rng = np.random.default_rng(0)
    original = np.concatenate([pool.original for pool in pools])
    return [
        scheme._replace(
            original=rng.permutation(original)[: layout.n_members],
            resamples=rng.permutation(rng.permutation(scheme.resamples), axis=1)[
                : layout.n_resamples, : layout.members_per_resample
            ],
        )
        for _ in range(_READINGS)
    ]


def score(data_sets: Sequence[Sequence[Run]], classifies: bool, method: str = "I_O") -> Score:
    """Each data set gives the same number of ensembles, all of one layout."""
    answers = np.array([[_answer(run, classifies, method) for run in runs] for runs in data_sets])
    point, low, high = np.moveaxis(answers, 2, 0)  # each (data sets, ensembles, test points)
    own = point.mean(1, keepdims=True)
    # A data set's own prediction would pull the mean towards its interval, and flatter it.
    target = (own.sum(0) - own) / (len(own) - 1)
    covered = ((low <= target) & (target <= high)).mean(1)
    # The test points of one data set move together, so only the data sets count as a sample.
    by_data_set = covered.mean(1)
    ideal = 2 * _NORMAL_QUANTILE * np.sqrt(point.var(0, ddof=1).mean(0))
    return Score(
        float(by_data_set.mean()),
        float(by_data_set.std(ddof=1) / np.sqrt(len(covered))),
        worst_tenth(covered),
        float((high - low).mean() / ideal.mean()),
    )


def worst_tenth(covered: NDArray) -> float:
    """Each data set is scored at the tenth of the test points that the others cover least.

    Picking and scoring points on the same data sets would mostly find the unlucky ones.
    """
    others = covered.sum(0) - covered
    worst = np.argsort(others, axis=1, kind="stable")[:, : max(1, covered.shape[1] // 10)]
    return float(np.take_along_axis(covered, worst, axis=1).mean())


def cost(run: Run, layout: Layout) -> float:
    """Rows visited by all members over those of one on the data, which early stopping changes."""
    epochs = np.isfinite(run.losses).sum(1)
    share = 1 if layout.fraction is None else float(run.scale**2 / (1 + run.scale**2))
    original, others = epochs[: layout.n_members], epochs[layout.n_members :]
    return float((original.sum() + share * others.sum()) / original.mean())


def _answer(run: Run, classifies: bool, method: str) -> tuple[NDArray, NDArray, NDArray]:
    point = group_mean(run.original, classifies)
    low, high = interval_from_means(
        point,
        group_mean(run.resamples.swapaxes(0, 1), classifies),
        rho=(len(run.original) / run.resamples.shape[1]) ** 0.5,
        method=method,
        confidence_level=0.95,
        alternative="two-sided",
        scale=float(run.scale),
    )
    return point, low, high
