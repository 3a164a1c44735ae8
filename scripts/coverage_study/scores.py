"""Coverage and width of one method over the data sets of one problem."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from coverage_study.methods import Answer


class Estimate(NamedTuple):
    mean: float
    standard_error: float


class Score(NamedTuple):
    covers_mean: Estimate
    covers_truth: Estimate
    width: Estimate
    error: Estimate
    """Of the point prediction against the true function, as a root mean square."""


def score(answers: Sequence[Answer], truth: NDArray) -> Score:
    points, low, high = map(np.array, zip(*answers, strict=True))
    # A data set's own prediction would pull the mean towards its interval, and flatter it.
    mean_of_others = (points.sum(0) - points) / (len(points) - 1)
    return Score(
        _over_data_sets(((low <= mean_of_others) & (mean_of_others <= high)).mean(1)),
        _over_data_sets(((low <= truth) & (truth <= high)).mean(1)),
        _over_data_sets((high - low).mean(1)),
        _over_data_sets(np.sqrt(((points - truth) ** 2).mean(1))),
    )


def _over_data_sets(values: NDArray) -> Estimate:
    """The test points of one data set move together, so only the data sets count as a sample."""
    return Estimate(float(values.mean()), float(values.std(ddof=1) / np.sqrt(len(values))))
