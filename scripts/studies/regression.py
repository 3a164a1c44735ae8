"""Linear (section 6.2) and logistic regression (appendix E.1), with every subsampling scheme."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import expit

from cheap_ensemble import stats
from studies.methods import baseline_intervals, cheap_intervals
from studies.study import Interval, Study

LOGISTIC_COEFFICIENTS = np.array([1.9, 1.7, 1.3, 1.8, 1.1, 1.2, 1.9, 2.2, 1.5, 2.0], np.float32)
SCHEMES: dict[str, Any] = {
    "full size": stats.Bootstrap(),
    "m out of n": stats.MOutOfN(1000),
    "little bootstraps": stats.BagOfLittleBootstraps(1000),
    "double bootstrap": stats.SubsampledDoubleBootstrap(1000),
}


def student_t3(shape: tuple[int, int], rng: np.random.Generator) -> NDArray:
    # Single precision halves the study's time, and `standard_t` has only double.
    chi_squared = 2 * rng.standard_exponential(shape, dtype=np.float32)
    chi_squared += rng.standard_normal(shape, dtype=np.float32) ** 2
    return rng.standard_normal(shape, dtype=np.float32) / np.sqrt(chi_squared / 3)


def least_squares(x: NDArray, y: NDArray, weights: NDArray | None = None) -> float:
    """The first coefficient, from the weighted normal equations."""
    if weights is not None:
        root = np.sqrt(weights, dtype=x.dtype)
        x, y = x * root[:, None], y * root
    return float(np.linalg.solve(x.T @ x, x.T @ y)[0])


def logistic_fit(x: NDArray, y: NDArray, weights: NDArray | None = None) -> float:
    """The first coefficient, by Newton's method; starting at the truth only saves steps."""
    counts = np.ones_like(y) if weights is None else weights.astype(y.dtype)
    coefficients = LOGISTIC_COEFFICIENTS.copy()
    for _ in range(50):
        p = expit(x @ coefficients)
        step = np.linalg.solve((x.T * (counts * p * (1 - p))) @ x, x.T @ (counts * (y - p)))
        coefficients += step
        if np.abs(step).max() < 3e-3:  # what remains is about the square of this
            return float(coefficients[0])
    raise RuntimeError("the logistic regression did not converge")


def every_scheme(
    data: tuple[NDArray, NDArray],
    fit: Callable[..., float],
    sizes: tuple[int, ...],
    rng: np.random.Generator,
) -> Iterator[Interval]:
    for case, scheme in SCHEMES.items():
        result = stats.cheap_bootstrap(
            data,
            fit,
            n_resamples=sizes[-1],
            paired=True,
            resampling=scheme,
            rng=rng,
            progress=False,
        )
        yield from cheap_intervals(case, result, sizes)
        yield from baseline_intervals(case, result.estimate, result.deviations, sizes, ["basic"])


def linear(
    rng: np.random.Generator, n_rows: int = 10**5, n_features: int = 100
) -> Iterator[Interval]:
    x = student_t3((n_rows, n_features), rng)
    y = x.sum(axis=1) + 10 * rng.standard_normal(n_rows, dtype=np.float32)
    return every_scheme((x, y), least_squares, (1, 2, 3, 5, 10), rng)


def logistic(rng: np.random.Generator, n_rows: int = 10**5) -> Iterator[Interval]:
    x = student_t3((n_rows, len(LOGISTIC_COEFFICIENTS)), rng)
    y = (rng.random(n_rows) < expit(x @ LOGISTIC_COEFFICIENTS)).astype(np.float32)
    return every_scheme((x, y), logistic_fit, (1, 2, 3, 5, 10), rng)


LINEAR = Study("linear", linear, dict.fromkeys(SCHEMES, 1.0))
LOGISTIC = Study("logistic", logistic, dict.fromkeys(SCHEMES, LOGISTIC_COEFFICIENTS[0]))
