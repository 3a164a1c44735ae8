import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import t as student

from cheap_ensemble import stats


def test_the_half_width_matches_simulation_at_another_level():
    widths = student.ppf(0.8, 3) * np.sqrt(np.random.default_rng(0).chisquare(3, 10**5) / 3)
    expected = (widths.mean(), widths.std(), widths.mean() / 0.841621 - 1)
    assert stats.expected_half_width(3, 0.8, "less") == pytest.approx(expected, abs=0.006)


@pytest.mark.parametrize(("inflation", "n_resamples"), [(5, 1), (1, 2), (0.25, 5), (0.1, 11)])
def test_the_smallest_b_follows_the_papers_table(inflation, n_resamples):
    assert stats.resamples_for_inflation(inflation) == n_resamples


@settings(derandomize=True, max_examples=40, deadline=None, database=None)
@given(st.floats(1e-4, 0.1), st.floats(0.5, 0.999))
def test_one_resample_fewer_is_too_few(inflation, level):
    b = stats.resamples_for_inflation(inflation, level)
    assert stats.expected_half_width(b, level).inflation <= inflation
    assert stats.expected_half_width(b - 1, level).inflation > inflation


@pytest.mark.parametrize(
    ("arguments", "message"),
    [((0,), "max_inflation.*0"), ((1e-12,), "would take over"), ((0.1, 0.4, "less"), "above")],
)
def test_impossible_requests_are_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        stats.resamples_for_inflation(*arguments)
