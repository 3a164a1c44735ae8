"""Ways to draw a data set whose true function is known."""

from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray
from scipy import signal, special
from sklearn.ensemble import RandomForestRegressor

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
    is_smooth: bool = field(default=True, kw_only=True)
    """Smooth problems have the stricter goals, and compare every kind of interval."""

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


def _sine(X: NDArray) -> NDArray:
    return np.sin(6 * np.pi * X[:, 0]) + X[:, 1]


def _sparse(X: NDArray) -> NDArray:
    return 2 * X[:, 0] + np.sin(2 * np.pi * X[:, 1]) + 2 * X[:, 2] * X[:, 3]


def _steps(X: NDArray) -> NDArray:
    return 2.0 * (X[:, 0] > 0.5) + (X[:, 1] > 0.3)


def _rough(
    name: str,
    truth: Callable[[NDArray], NDArray],
    features: Callable[[Generator, int], NDArray],
    n_rows: int,
    noise: float | None,
) -> Problem:
    """Without `noise`, the truth is the probability of class 1."""

    def draw(rng: Generator) -> DataSet:
        X = features(rng, n_rows)
        return DataSet(X, rng.normal(truth(X), noise) if noise else rng.binomial(1, truth(X)))

    return Problem(name, draw, features, truth, classifies=not noise, is_smooth=False)


def _as_probability(
    truth: Callable[[NDArray], NDArray], mean: float
) -> Callable[[NDArray], NDArray]:
    return lambda X: special.expit(2 * (truth(X) - mean))


def forest_problem(table: Path) -> Problem:
    """The truth is a forest fitted to a CSV file with a header and the target last."""
    values = np.loadtxt(table, delimiter=",", skiprows=1)
    X, y = values[:, :-1], values[:, -1]
    forest = RandomForestRegressor(max_depth=6, random_state=0).fit(X, y)
    name = f"forest-{table.stem}"
    return _rough(name, forest.predict, lambda rng, n: rng.choice(X, n), 500, 5.0)


PROBLEMS = {
    problem.name: problem
    for problem in (
        Problem("linear", _draw_linear, _uniform(16), _sum),
        Problem("friedman", _draw_friedman, _uniform(10), _friedman),
        Problem("curve", _draw_curve, _uniform(1), _wave),
        Problem("classes", _draw_classes, _normal, _probability, classifies=True),
        Problem("groups", _draw_groups, _normal, _surface),
        Problem("series", _draw_series, _normal, _surface),
        _rough("sine", _sine, _uniform(4), 400, 0.3),
        _rough("sparse", _sparse, _uniform(60), 300, 0.5),
        _rough("steps", _steps, _uniform(4), 400, 0.5),
        _rough("sine-classes", _as_probability(_sine, 0.5), _uniform(4), 400, None),
        _rough("sparse-classes", _as_probability(_sparse, 1.5), _uniform(60), 300, None),
    )
}
