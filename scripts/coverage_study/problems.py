"""Six ways to draw a data set whose true function is known."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray
from scipy import signal, special

from cheap_ensemble.stats import Bootstrap, ByGroup, CircularBlocks, Resampling

N_TEST_POINTS = 200


class DataSet(NamedTuple):
    X: NDArray
    y: NDArray
    scheme: Resampling = Bootstrap()


@dataclass(frozen=True)
class Problem:
    name: str
    draw: Callable[[Generator], DataSet]
    features: Callable[[Generator, int], NDArray]
    truth: Callable[[NDArray], NDArray]
    classifies: bool = field(default=False, kw_only=True)

    def data_set(self, number: int) -> DataSet:
        return self.draw(np.random.default_rng([1, number, *self.name.encode()]))

    def test_points(self) -> NDArray:
        """The same for every data set, so that predictions can be averaged over them."""
        return self.features(np.random.default_rng([2, *self.name.encode()]), N_TEST_POINTS)


def _uniform(width: int) -> Callable[[Generator, int], NDArray]:
    return lambda rng, n: rng.uniform(size=(n, width))


def _normal(rng: Generator, n: int) -> NDArray:
    return rng.normal(size=(n, 4))


def _sum(X: NDArray) -> NDArray:
    return X.sum(1)


def _friedman(X: NDArray) -> NDArray:
    a, b, c, d, e = X.T[:5]
    return 10 * np.sin(np.pi * a * b) + 20 * (c - 0.5) ** 2 + 10 * d + 5 * e


def _wave(X: NDArray) -> NDArray:
    return np.sin(2 * np.pi * X[:, 0]) + X[:, 0]


def _surface(X: NDArray) -> NDArray:
    return np.sin(X[:, 0]) + X[:, 1] / 2 + X[:, 0] * X[:, 2] / 2


def _probability(X: NDArray) -> NDArray:
    return special.expit(2 * _surface(X))


def _draw_linear(rng: Generator) -> DataSet:
    X = _uniform(16)(rng, 200)
    return DataSet(X, rng.normal(_sum(X)))


def _draw_friedman(rng: Generator) -> DataSet:
    X = _uniform(10)(rng, 500)
    return DataSet(X, rng.normal(_friedman(X)))


def _draw_curve(rng: Generator) -> DataSet:
    X = _uniform(1)(rng, 200)
    return DataSet(X, rng.normal(_wave(X), 0.1 + X[:, 0] / 2))


def _draw_classes(rng: Generator) -> DataSet:
    X = _normal(rng, 400)
    return DataSet(X, rng.binomial(1, _probability(X)))


def _draw_groups(rng: Generator) -> DataSet:
    """Half the variance of the features, and of the noise, is shared within a group."""
    groups = np.repeat(np.arange(40), rng.integers(4, 13, size=40))
    X = (_normal(rng, 40)[groups] + _normal(rng, len(groups))) / np.sqrt(2)
    noise = (rng.normal(size=40)[groups] + rng.normal(size=len(groups))) / 2
    return DataSet(X, _surface(X) + noise, ByGroup(groups))


def _draw_series(rng: Generator) -> DataSet:
    """Features and noise are stationary AR(1) series with a coefficient of 0.7."""
    shocks = rng.normal(size=(400, 5))
    shocks[1:] *= np.sqrt(1 - 0.7**2)
    series = signal.lfilter([1], [1, -0.7], shocks, axis=0)
    X = series[:, :4]
    return DataSet(X, _surface(X) + 0.7 * series[:, 4], CircularBlocks())


PROBLEMS = {
    problem.name: problem
    for problem in (
        Problem("linear", _draw_linear, _uniform(16), _sum),
        Problem("friedman", _draw_friedman, _uniform(10), _friedman),
        Problem("curve", _draw_curve, _uniform(1), _wave),
        Problem("classes", _draw_classes, _normal, _probability, classifies=True),
        Problem("groups", _draw_groups, _normal, _surface),
        Problem("series", _draw_series, _normal, _surface),
    )
}
