"""Critical values of I_O and I_M (Lam 2022, sections 4.1 and 4.2).

A `scale` below 1 is our extension. It takes computation noise to be as large on a subsample as on
the data, so that the factor on S shrinks that noise when it should not, and q makes up for it.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import special

from cheap_ensemble._checks import check_choice, check_count, check_fraction, check_positive

METHODS = ("I_O", "I_M")
ALTERNATIVES = ("two-sided", "less", "greater")

# The trapezoid rule in u = log(tan(angle)) converges geometrically for Craig's integral.
_NODES = np.linspace(-40, 40, 401)
_WEIGHTS = 1 / np.cosh(_NODES) / np.sum(1 / np.cosh(_NODES))
_COSECANT_SQUARED = 1 + np.exp(-2 * _NODES)


class _Design(NamedTuple):
    n_resamples: int
    rho: float
    scale: float


def critical_value(
    method: str,
    n_resamples: int,
    confidence_level: float = 0.95,
    rho: float = 1.0,
    alternative: str = "two-sided",
    *,
    scale: float = 1.0,
) -> float:
    """The factor q of the interval `point ± q·S`, or of a one-sided bound.

    It is the largest quantile of `(point - truth) / S` over every mix of data noise and
    computation noise, so it is negative for a one-sided level below 0.5.

    Args:
        method: "I_O" (at least 1 resample) or "I_M" (at least 2).
        n_resamples: how many resamples S comes from (B in the paper).
        confidence_level: strictly between 0 and 1.
        rho: sqrt(R0 / R), for R0 runs on the data and R on each resample.
        alternative: "two-sided", "less" (an upper bound) or "greater" (a lower bound).
        scale: the resampling scheme's factor, which S already includes. It is below 1 for
            subsamples of under half the data, and q may then be larger. From 1 up, q is the
            paper's.

    Returns:
        q, computed by quadrature and so free of simulation noise.

    Raises:
        TypeError: if a count or a number has another type.
        ValueError: if an argument is out of range, or I_M has only one resample.

    Examples:
        >>> from cheap_ensemble import stats
        >>> print(f"{stats.critical_value('I_O', n_resamples=5):.2f}")
        2.57
    """
    n_resamples = check_method(method, n_resamples)
    tail = upper_tail(confidence_level, alternative)
    rho = check_positive("rho", rho)
    scale = min(check_positive("scale", scale), 1.0)
    if method == "I_M":
        student = student_quantile(n_resamples - 1, tail)
        return max(student, student / (scale * rho))
    return _worst_case_quantile(_Design(n_resamples, rho, scale), tail)


def check_method(method: str, n_resamples: int) -> int:
    check_choice("method", method, METHODS)
    n_resamples = check_count("n_resamples", n_resamples)
    if method == "I_M" and n_resamples < 2:
        raise ValueError("I_M needs at least 2 resamples, got n_resamples=1; I_O works with 1")
    return n_resamples


def upper_tail(confidence_level: float, alternative: str) -> float:
    """The probability that lies above the critical value."""
    miss = 1 - check_fraction("confidence_level", confidence_level)
    check_choice("alternative", alternative, ALTERNATIVES)
    if miss == 1:
        raise ValueError(f"confidence_level is too close to 0, got {confidence_level!r}")
    return miss / 2 if alternative == "two-sided" else miss


def student_quantile(degrees: int, tail: float) -> float:
    return 0.0 if tail == 0.5 else -float(special.stdtrit(degrees, tail))


@lru_cache(maxsize=1024)
def _worst_case_quantile(design: _Design, tail: float) -> float:
    """q_O: alternate between the worst θ for this q and the quantile for that θ."""
    if tail == 0.5:
        return 0.0
    # The law is symmetric: its largest negative quantile is minus its smallest positive one.
    sign = 1 if tail < 0.5 else -1
    outside = 2 * min(tail, 1 - tail)
    size = student_quantile(design.n_resamples, outside / 2)  # the limit as θ grows
    for _ in range(20):
        theta = _worst_theta(size, sign, design)
        candidate = _size_with_outside_mass(outside, theta, design, start=size)
        if sign * (candidate - size) <= 1e-9 * size:
            break
        size = candidate
    return sign * size


def _worst_theta(size: float, sign: int, design: _Design) -> float:
    _, rho, scale = design
    thetas = np.append(0, np.geomspace(1e-2 * scale * min(rho, 1), 1e4 * max(rho, 1), 80))
    for _ in range(4):
        best = int(np.argmax(sign * _outside_mass(size, thetas, design)))
        worst = thetas[best]
        thetas = np.linspace(thetas[max(best - 1, 0)], thetas[min(best + 1, len(thetas) - 1)], 17)
    return float(worst)


def _size_with_outside_mass(outside: float, theta: float, design: _Design, start: float) -> float:
    # Plain bisection, because importing scipy.optimize takes longer than the whole search.
    low, high = math.log(start) - 30, math.log(start) + 30
    for _ in range(45):
        middle = (low + high) / 2
        if _outside_mass(math.exp(middle), np.array([theta]), design)[0] > outside:
            low = middle
        else:
            high = middle
    return math.exp(high)


def _outside_mass(size: float, thetas: NDArray, design: _Design) -> NDArray:
    """P(|T| > size) for each θ, where T = N / (scale·sqrt(c·Y + W²)).

    N = θ·V1 + V2 and W = sqrt(c)·V3 - V2 are correlated normals, so N² - (size·scale·W)² has the
    law of a·Z1² - b·Z2². Craig's formula, P(Z² > x) = (2/π) ∫ exp(-x / (2 sin² φ)) dφ over
    (0, π/2), then turns the expectations over Z2 and Y into moment generating functions.
    """
    n_resamples, rho, scale = design
    size *= scale
    theta2 = thetas[:, None] ** 2
    c = (theta2 / scale**2 + rho**2) / n_resamples
    difference = theta2 + 1 - size**2 * (c + 1)  # a - b
    product = size**2 * (theta2 * (c + 1) + c)  # a·b
    larger = (np.sqrt(difference**2 + 4 * product) + np.abs(difference)) / 2
    a = np.where(difference > 0, larger, product / larger)
    log_integrand = -0.5 * (
        np.log1p(product / a**2 * _COSECANT_SQUARED)
        + (n_resamples - 1) * np.log1p(size**2 * c / a * _COSECANT_SQUARED)
    )
    return np.exp(log_integrand) @ _WEIGHTS
