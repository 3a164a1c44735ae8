import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cheap_ensemble import stats
from cheap_ensemble.stats._intervals import interval_from_means, standard_error

# The point is 2; the resample means are 1, 4 and 7.
ORIGINAL, RESAMPLES = [1, 3], [[0, 2], [3, 5], [6, 8]]


@pytest.mark.parametrize(
    ("method", "half_width"), [("I_O", 3.182446 * np.sqrt(10)), ("I_M", 4.302653 * 3)]
)
def test_hand_computed_intervals(method, half_width):
    interval = stats.nested_interval(ORIGINAL, RESAMPLES, method)
    assert interval == pytest.approx((2 - half_width, 2 + half_width))


def test_rho_comes_from_the_shapes_and_scale_multiplies_s():
    low, high = stats.nested_interval([2], RESAMPLES, "I_M", scale=1.5)
    assert (high - low) / 2 == pytest.approx(np.sqrt(2) * 4.302653 * 3 * 1.5)


def test_one_sided_bounds():
    reach = 2.353363 * np.sqrt(10)
    less = stats.nested_interval(ORIGINAL, RESAMPLES, alternative="less")
    greater = stats.nested_interval(ORIGINAL, RESAMPLES, alternative="greater")
    assert less == pytest.approx((-np.inf, 2 + reach))
    assert greater == pytest.approx((2 - reach, np.inf))


@pytest.mark.parametrize("method", ["I_O", "I_M"])
@pytest.mark.parametrize(("r0", "r"), [(1, 4), (3, 3), (4, 1)])
@pytest.mark.parametrize("data_noise", [0, 1, 100])
def test_coverage_in_the_gaussian_limit(method, r0, r, data_noise):
    rng, n = np.random.default_rng(0), 20_000
    sample = data_noise * rng.normal(size=n)
    original = sample + rng.normal(size=(r0, n))
    resamples = sample + data_noise * rng.normal(size=(3, 1, n)) + rng.normal(size=(3, r, n))
    low, high = stats.nested_interval(original, resamples, method)
    coverage = np.mean((low <= 0) & (high >= 0))
    assert coverage > 0.944
    exact = {"I_O": data_noise == 100, "I_M": r0 == r or data_noise == (100 if r0 > r else 0)}
    assert coverage < 0.956 or not exact[method]


@settings(derandomize=True, max_examples=30, deadline=None, database=None)
@given(st.sampled_from(["I_O", "I_M"]), st.integers(-200, 200), st.floats(-100, 100))
def test_intervals_follow_a_change_of_units(method, exponent, shift):
    def convert(values):
        return (np.array(values) + shift) * 10.0**exponent

    expected = convert(stats.nested_interval(ORIGINAL, RESAMPLES, method))
    actual = stats.nested_interval(convert(ORIGINAL), convert(RESAMPLES), method)
    np.testing.assert_allclose(actual, expected, atol=1e-9 * 10.0**exponent)


@pytest.mark.parametrize("method", ["I_O", "I_M"])
def test_tensors_get_the_same_interval_in_their_own_type(method):
    import torch

    means = torch.tensor([[1.0, 5.0], [4.0, 5.0], [7.0, 5.0]])
    point = torch.tensor([2.0, 5.0])
    low, high = interval_from_means(
        point, means, rho=1, method=method, confidence_level=0.95, alternative="two-sided"
    )
    assert low.dtype == torch.float32
    assert (low[0], high[0]) == pytest.approx(stats.nested_interval(ORIGINAL, RESAMPLES, method))
    assert (low[1], high[1]) == (5, 5)
    assert standard_error(point.half(), 1000 * means.half(), method).isfinite().all()


@pytest.mark.parametrize(
    ("original", "resamples", "error", "message"),
    [
        ([1, np.nan], RESAMPLES, ValueError, "original must be finite"),
        (ORIGINAL, [[1, np.inf]], ValueError, "resamples must be finite"),
        (ORIGINAL, [1, 2], ValueError, r"\(B, R, ...\)"),
        (np.ones((2, 1)), np.ones((3, 2, 4)), ValueError, r"\(2, 1\) and \(3, 2, 4\)"),
        ([], RESAMPLES, ValueError, "at least 1"),
        (ORIGINAL, [[1, 2], [3]], TypeError, "resamples must be real"),
        ([1j, 2], RESAMPLES, TypeError, "original must be real"),
    ],
)
def test_bad_runs_are_refused(original, resamples, error, message):
    with pytest.raises(error, match=message):
        stats.nested_interval(original, resamples)


def test_the_import_loads_nothing_heavy():
    code = (
        "import sys, cheap_ensemble.stats; "
        "print([m for m in ('torch', 'pandas', 'scipy.stats', 'tqdm') if m in sys.modules])"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"
