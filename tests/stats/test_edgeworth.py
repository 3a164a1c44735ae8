import numpy as np
import pytest
from numpy.polynomial import Polynomial
from scipy.special import stdtrit

from cheap_ensemble import stats

# The mean of an exponential law: skewness 2, excess kurtosis 6.
STANDARDIZED = stats.Cumulants(k31=2, k41=6)
STUDENTIZED = stats.Cumulants(k12=-1, k22=10, k31=-4, k41=42)
x = Polynomial([0, 1])
P1, P2 = -(x**2 - 1) / 3, -x * ((x**2 - 3) / 4 + (x**4 - 10 * x**2 + 15) / 18)
Q1 = (2 * x**2 + 1) / 3
Q2 = x * ((x**2 - 3) / 2 - 2 * (x**4 + 2 * x**2 - 3) / 9 - (x**2 + 3) / 4)


def zeta(n_resamples, alternative, level=0.95):
    return stats.coverage_coefficient(n_resamples, STANDARDIZED, STUDENTIZED, level, alternative)


@pytest.mark.parametrize("n_resamples", [1, 4])
@pytest.mark.parametrize("alternative", ["two-sided", "greater", "less"])
def test_the_closed_form_equals_the_papers_integrals(n_resamples, alternative):
    # The draws are twice as wide as the normal, and reweighted, to tame the sixth powers.
    z = np.random.default_rng(0).normal(size=(n_resamples + 1, 300_000))
    z[:2] *= 2
    density_ratio = 4 * np.exp(-3 / 8 * (z[0] ** 2 + z[1] ** 2))
    pivot = z[0] / np.sqrt(np.mean(z[1:] ** 2, axis=0))
    t = stdtrit(n_resamples, 0.9 if alternative == "two-sided" else 0.8)
    covered = {"two-sided": abs(pivot) <= t, "greater": pivot <= t, "less": pivot >= -t}
    p, q = (P2, Q2) if alternative == "two-sided" else (P1, Q1)
    weights = n_resamples * (p.deriv() - x * p)(z[1]) + (q.deriv() - x * q)(z[0])
    terms = -weights * density_ratio * ~covered[alternative]
    margin = 4 * terms.std() / np.sqrt(len(terms))
    actual = zeta(n_resamples, alternative, 0.8)
    assert actual == pytest.approx(terms.mean(), abs=margin) and abs(actual) > 3 * margin


def test_many_resamples_give_the_studentized_normal_interval():
    z = 1.959964
    expected = 2 * Q2(z) * np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi)
    assert zeta(10**5, "two-sided") == pytest.approx(expected, rel=1e-3)


def test_the_coefficients_predict_the_coverage_of_a_skewed_mean():
    rng, n, n_resamples, repetitions = np.random.default_rng(0), 60, 5, 100_000
    data = rng.exponential(size=(repetitions, n))
    estimates = data.mean(1)
    means = [
        np.take_along_axis(data, rng.integers(n, size=data.shape), 1).mean(1)
        for _ in range(n_resamples)
    ]

    def coverage(alternative):
        # With one run each and no noise, I_O is the plain Cheap Bootstrap interval.
        runs = np.array(means)[:, None]
        low, high = stats.nested_interval([estimates], runs, alternative=alternative)
        return np.mean((low <= 1) & (high >= 1))

    two_sided = zeta(n_resamples, "two-sided") / n
    assert coverage("two-sided") - 0.95 == pytest.approx(two_sided, abs=0.0025)
    # Both one-sided bounds have the same term in 1/n, which their difference cancels.
    lopsidedness = (zeta(n_resamples, "greater") - zeta(n_resamples, "less")) / n**0.5
    assert coverage("greater") - coverage("less") == pytest.approx(lopsidedness, abs=0.004)
    assert two_sided < -0.01 and lopsidedness > 0.04


def test_bad_cumulants_are_refused():
    with pytest.raises(TypeError, match="standardized must be a Cumulants"):
        stats.coverage_coefficient(3, (0, 0, 2, 6), STUDENTIZED)
    with pytest.raises(ValueError, match="studentized must be finite"):
        stats.coverage_coefficient(3, STANDARDIZED, stats.Cumulants(k12=np.nan))
