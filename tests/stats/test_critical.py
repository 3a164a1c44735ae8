import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import t as student

from cheap_ensemble import stats


@pytest.mark.parametrize(
    ("n_resamples", "rho", "level", "expected"),
    [
        (1, 1, 0.95, 12.7062),
        (5, 2.236, 0.95, 2.5706),
        (50, 0.2, 0.68, 1.0502),
        (20, 0.2, 0.68, 1.0585),
        (200, 0.1, 0.80, 1.2924),
        (10, 0.25, 0.50, 0.9320),
        (30, 0.3, 0.60, 0.9417),
    ],
)
def test_q_o_matches_values_found_by_imhofs_formula(n_resamples, rho, level, expected):
    assert stats.critical_value("I_O", n_resamples, level, rho) == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize("n_resamples", [1, 2, 6, 40])
@pytest.mark.parametrize("rho", [0.2, 1, 3])
def test_the_worst_simulated_coverage_equals_the_one_sided_level(n_resamples, rho):
    rng = np.random.default_rng(0)
    v1, v2, v3 = rng.normal(size=(3, 50_000))
    y = rng.chisquare(n_resamples - 1, 50_000) if n_resamples > 1 else 0
    theta = np.append(0, np.geomspace(0.1, 100, 14))[:, None]
    c = (theta**2 + rho**2) / n_resamples
    pivots = (theta * v1 + v2) / np.sqrt(c * y + (np.sqrt(c) * v3 - v2) ** 2)
    for level in (0.05, 0.3, 0.5, 0.7, 0.95):
        q = stats.critical_value("I_O", n_resamples, level, rho, "less")
        worst = (pivots <= q).mean(1).min()
        assert worst == pytest.approx(level, abs=4 * np.sqrt(level * (1 - level) / 50_000))


@pytest.mark.parametrize(
    ("parts", "n_resamples", "rho", "expected"),
    [(3, 3, 1, 3.18), (4, 4, 1, 2.84), (4, 4, 0.447, 3.05), (4, 8, 1, 2.36), (8, 8, 1, 2.92)],
)
def test_q_o_for_a_scale_matches_values_found_by_simulation(parts, n_resamples, rho, expected):
    q = stats.critical_value("I_O", n_resamples, rho=rho, scale=(parts - 1) ** -0.5)
    assert q == pytest.approx(expected, abs=0.025)


@pytest.mark.parametrize("method", ["I_O", "I_M"])
@pytest.mark.parametrize(
    ("parts", "n_resamples", "rho"), [(4, 4, 1), (4, 12, 0.5), (8, 8, 1), (3, 6, 2)]
)
def test_with_a_scale_the_worst_mix_of_noises_covers_at_the_level(method, parts, n_resamples, rho):
    """A subsample's mean varies about the data's with parts - 1 times the data's own variance."""
    noise = np.random.default_rng(0).normal(size=(2, 1 + n_resamples, 40_000))
    coverage = []
    for theta in (0, 0.25, 0.5, 0.75, 1, 1.5, 2, 4, 100):
        data = theta * noise[0, 0]
        means = data + theta * (parts - 1) ** 0.5 * noise[0, 1:] + rho * noise[1, 1:]
        low, high = stats.interval_from_means(
            data + noise[1, 0],
            means,
            rho=rho,
            method=method,
            confidence_level=0.9,
            alternative="two-sided",
            scale=(parts - 1) ** -0.5,
        )
        coverage.append(np.mean((low <= 0) & (high >= 0)))
    assert min(coverage) == pytest.approx(0.9, abs=0.006)


@pytest.mark.parametrize("method", ["I_O", "I_M"])
def test_a_scale_above_one_keeps_the_papers_value(method):
    papers = stats.critical_value(method, 10, 0.5, 0.25)
    assert stats.critical_value(method, 10, 0.5, 0.25, scale=2) == papers


@pytest.mark.parametrize(("rho", "factor"), [(0.5, 2), (1, 1), (2, 1)])
def test_q_m_widens_only_when_the_original_has_fewer_runs(rho, factor):
    assert stats.critical_value("I_M", 5, 0.95, rho) == pytest.approx(factor * 2.776445)


@pytest.mark.parametrize(("rho", "factor"), [(0.5, 1), (2, 0.5)])
def test_a_negative_q_m_takes_the_safe_side_too(rho, factor):
    q = stats.critical_value("I_M", 5, 0.05, rho, "greater")
    assert q == pytest.approx(factor * -2.131847)


@settings(derandomize=True, max_examples=40, deadline=None, database=None)
@given(st.integers(1, 5000), st.floats(0.02, 50), st.floats(0.001, 0.998))
def test_q_o_rises_with_the_level_and_is_at_least_students(n_resamples, rho, level):
    q = stats.critical_value("I_O", n_resamples, level, rho, "less")
    assert q >= student.ppf(level, n_resamples) - 1e-7
    assert q < stats.critical_value("I_O", n_resamples, level + 0.001, rho, "less")


@pytest.mark.parametrize("n_resamples", [1, 5, 1000])
def test_extreme_levels_keep_their_digits(n_resamples):
    q = stats.critical_value("I_O", n_resamples, 1 - 1e-9)
    assert q == pytest.approx(student.isf(5e-10, n_resamples), rel=1e-5)


def test_a_one_sided_value_is_the_two_sided_one_at_twice_the_miss():
    two_sided = stats.critical_value("I_O", 10, 0.5, 0.25)
    assert stats.critical_value("I_O", 10, 0.75, 0.25, "greater") == two_sided


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"method": "IO"}, ValueError, "method.*'IO'"),
        ({"method": "I_M", "n_resamples": 1}, ValueError, "I_M needs at least 2"),
        ({"n_resamples": 0}, ValueError, "n_resamples.*0"),
        ({"n_resamples": 2.5}, TypeError, "n_resamples.*2.5"),
        ({"confidence_level": 95}, ValueError, "confidence_level.*95"),
        ({"confidence_level": 1e-30}, ValueError, "confidence_level.*1e-30"),
        ({"scale": 0}, ValueError, "scale.*0"),
        ({"rho": 0}, ValueError, "rho.*0"),
        ({"rho": np.nan}, ValueError, "rho.*nan"),
        ({"alternative": "upper"}, ValueError, "alternative.*upper"),
    ],
)
def test_bad_arguments_are_named(change, error, message):
    with pytest.raises(error, match=message):
        stats.critical_value(**{"method": "I_O", "n_resamples": 5} | change)
