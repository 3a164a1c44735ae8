"""The leading term of the coverage error (Lam 2022, theorem 2), in closed form."""

import math
from typing import NamedTuple

from numpy.polynomial import HermiteE, Polynomial
from scipy import special

from cheap_ensemble._checks import check_count
from cheap_ensemble.stats._critical import student_quantile, upper_tail
from cheap_ensemble.stats._intervals import finite_array


class Cumulants(NamedTuple):
    """Coefficients of the first four cumulants of a statistic that tends to N(0, 1).

    The cumulants are k12/√n, 1 + k22/n, k31/√n and k41/n, up to smaller terms.

    Attributes:
        k12: The coefficient of the mean.
        k22: That of the variance's excess over 1.
        k31: That of the third cumulant.
        k41: That of the fourth.
    """

    k12: float = 0.0
    k22: float = 0.0
    k31: float = 0.0
    k41: float = 0.0


def coverage_coefficient(
    n_resamples: int,
    standardized: Cumulants,
    studentized: Cumulants,
    confidence_level: float = 0.95,
    alternative: str = "two-sided",
) -> float:
    """ζ in the coverage of `cheap_bootstrap`: level + ζ/n if two-sided, else level + ζ/√n.

    It holds for a smooth function of means of independent rows.

    Args:
        n_resamples: how many resamples the interval comes from (B in the paper).
        standardized: the `Cumulants` of `(estimate - truth) / true standard error`.
        studentized: the `Cumulants` of `(estimate - truth) / plug-in standard error`.
        confidence_level: strictly between 0 and 1.
        alternative: "two-sided" for the paper's ζ, "greater" for its ζ_upper (the interval open
            above) and "less" for its ζ_lower.

    Returns:
        ζ, which is negative where the interval covers too little.

    Raises:
        ValueError: If the count, the level or the alternative is out of range.
    """
    n_resamples = check_count("n_resamples", n_resamples)
    t = student_quantile(n_resamples, upper_tail(confidence_level, alternative))
    _, p2 = _edgeworth_polynomials("standardized", standardized)
    q1, q2 = _edgeworth_polynomials("studentized", studentized)
    if alternative != "two-sided":
        # The resamples' term vanishes: its integrand is odd, and S is even, in each of them.
        upper = _estimate_term(q1, t, n_resamples)
        return upper if alternative == "greater" else -upper
    return n_resamples * _resample_term(p2, t, n_resamples) + 2 * _estimate_term(q2, t, n_resamples)


def _edgeworth_polynomials(name: str, cumulants: Cumulants) -> tuple[Polynomial, Polynomial]:
    if not isinstance(cumulants, Cumulants):
        raise TypeError(f"{name} must be a Cumulants(k12, k22, k31, k41), got {cumulants!r}")
    k12, k22, k31, k41 = finite_array(name, cumulants)
    first = HermiteE([k12, 0, k31 / 6])
    second = HermiteE([0, (k22 + k12**2) / 2, 0, (k41 + 4 * k12 * k31) / 24, 0, k31**2 / 72])
    return -first.convert(kind=Polynomial), -second.convert(kind=Polynomial)


def _estimate_term(q: Polynomial, t: float, degrees: int) -> float:
    """E[q(tS)·φ(tS)] for S² = χ²(B) / B: each power of S gives a gamma integral."""
    unit = t * math.sqrt(2 / (degrees + t**2))
    moments = sum(c * unit**k * special.poch(degrees / 2, k / 2) for k, c in enumerate(q))
    return float(moments * (1 + t**2 / degrees) ** (-degrees / 2) / math.sqrt(2 * math.pi))


def _resample_term(p: Polynomial, t: float, degrees: int) -> float:
    """E[p'(Z) - Z·p(Z); |T| ≤ t] for an odd p and one resample's Z.

    Weighting by Z^k multiplies by E[Z^k] and adds k degrees of freedom to B·S². The whole
    expectation is 0, so minus that over the tails is taken, which keeps its digits.
    """
    weight = p.deriv() - Polynomial([0, 1]) * p
    total = 0.0
    for k in range(0, len(weight.coef), 2):
        outside = 2 * special.stdtr(degrees + k, -t * math.sqrt(1 + k / degrees))
        total -= weight.coef[k] * math.prod(range(1, k, 2)) * outside
    return float(total)
