import itertools
import tracemalloc
import warnings

import numpy as np
import pandas as pd
import pytest
import scipy.stats

from cheap_ensemble import stats
from cheap_ensemble.stats import _progress

X, Y = np.random.default_rng(0).normal(size=(2, 60))
SCHEMES = [
    None,
    stats.Subsample(0.2),
    stats.ByGroup(np.arange(60) % 25),
    stats.MOutOfN(),
    stats.BagOfLittleBootstraps(),
    stats.SubsampledDoubleBootstrap(),
]


def returning(*values):
    """A statistic that gives these values in turn, the first on the data."""
    remaining = iter(values)
    return lambda x: next(remaining)


def mean_difference(x, y, axis):
    return x.mean(axis) - y.mean(axis)


def test_hand_computed_result():
    result = stats.cheap_bootstrap((X,), returning(2, 1, 4, 7), n_resamples=3)
    s = np.sqrt(10)
    assert (result.estimate, result.standard_error) == pytest.approx((2, s))
    assert isinstance(result.estimate, float) and isinstance(result.confidence_interval.low, float)
    assert result.bootstrap_distribution.tolist() == [1, 4, 7]
    assert result.confidence_interval == pytest.approx((2 - 3.182446 * s, 2 + 3.182446 * s))
    assert result.interval(0.95, "less") == pytest.approx((-np.inf, 2 + 2.353363 * s))
    assert result.interval(n_resamples=1) == pytest.approx((2 - 12.706205, 2 + 12.706205))
    with pytest.raises(ValueError, match="at most 3"):
        result.interval(n_resamples=4)
    chi = np.sqrt(30 / scipy.stats.chi2.ppf([0.975, 0.025, 0.95, 0.05], 3))
    assert result.standard_error_interval() == pytest.approx(chi[:2])
    assert result.standard_error_interval(alternative="greater") == pytest.approx((chi[2], np.inf))
    assert result.standard_error_interval(alternative="less") == pytest.approx((0, chi[3]))


def test_one_resample_covers_the_mean_and_its_standard_error():
    rng, hits = np.random.default_rng(0), []
    for x in rng.normal(size=(1500, 400)):
        result = stats.cheap_bootstrap((x,), np.mean, n_resamples=1, rng=rng)
        (low, high), (least, most) = result.confidence_interval, result.standard_error_interval()
        hits.append([low <= 0 <= high, least <= 1 / 20 <= most])
    assert np.mean(hits, axis=0) == pytest.approx([0.95, 0.95], abs=0.017)


@pytest.mark.parametrize(
    ("data", "statistic", "options"),
    [
        ((X,), np.var, {"alternative": "greater", "confidence_level": 0.9}),
        ((X, Y[:20]), mean_difference, {}),
        ((X, X + Y / 10), mean_difference, {"paired": True}),
        ((np.stack([X, 3 * Y]),), np.mean, {"axis": 1}),
        ((np.stack([X, 3 * Y], axis=1),), np.mean, {"batch": 7}),
        ((np.stack([X, 3 * Y]), Y), mean_difference, {"axis": -1, "paired": True}),
        ((X,), lambda x, axis: np.quantile(x, [0.3, 0.6], axis=axis), {"vectorized": True}),
        ((X,), lambda x: x.mean(), {"vectorized": False}),
    ],
)
def test_many_resamples_agree_with_scipy(data, statistic, options):
    ours = stats.cheap_bootstrap(data, statistic, n_resamples=2000, rng=0, **options)
    theirs = scipy.stats.bootstrap(
        data, statistic, n_resamples=2000, method="basic", rng=0, **options
    )
    assert ours.bootstrap_distribution.shape == theirs.bootstrap_distribution.shape
    np.testing.assert_allclose(ours.standard_error, theirs.standard_error, rtol=0.1)
    assert (np.isinf(ours.confidence_interval) == np.isinf(theirs.confidence_interval)).all()


@pytest.mark.parametrize("scheme", SCHEMES, ids=repr)
def test_the_seed_alone_fixes_the_resamples(scheme):
    def deviations(statistic, sample=X, **options):
        return stats.cheap_bootstrap(
            (sample,), statistic, resampling=scheme, **{"rng": 1} | options
        ).deviations

    expected = deviations(lambda x: x.mean())
    for actual in (
        deviations(np.mean),
        deviations(np.mean, batch=2),
        deviations(np.average),
        deviations(lambda x, weights: x @ weights / weights.sum()),
        deviations(np.mean, pd.Series(X, index=range(60, 0, -1))),
        deviations(np.mean, X.tolist(), rng=np.random.default_rng(1)),
    ):
        np.testing.assert_allclose(actual, expected)
    assert not np.allclose(deviations(np.mean, rng=2), expected)


@pytest.mark.parametrize("scheme", SCHEMES, ids=repr)
def test_added_resamples_continue_the_same_seed(scheme):
    def run(n_resamples, earlier=None):
        return stats.cheap_bootstrap(
            (X,),
            np.var,
            n_resamples=n_resamples,
            resampling=scheme,
            bootstrap_result=earlier,
            rng=0,
        )

    first = run(3)
    extended = run(0, run(2, first))
    assert first.n_resamples == 3 and len(set(extended.deviations)) == 5
    np.testing.assert_allclose(extended.deviations, run(5).deviations)
    assert extended.confidence_interval == pytest.approx(run(5).confidence_interval)


@pytest.mark.parametrize(
    "change",
    [{"data": (Y,)}, {"data": (X[:30],)}, {"statistic": np.var}, {"resampling": stats.MOutOfN()}],
)
def test_resamples_of_another_problem_are_not_added(change):
    call = {"data": (X,), "statistic": np.mean, "rng": 0}
    earlier = stats.cheap_bootstrap(**call)
    with pytest.raises(ValueError, match="bootstrap_result was made from"):
        stats.cheap_bootstrap(**call | change, bootstrap_result=earlier)


def test_rows_of_arrays_and_frames_stay_whole():
    frame = pd.DataFrame({"x": X, "y": 2 * X + Y, "site": ["a", "b"] * 30})
    design = np.column_stack([X, np.ones(60)])
    from_frame = stats.cheap_bootstrap((frame,), lambda f: np.polyfit(f.x, f.y, 1), rng=0)
    from_arrays = stats.cheap_bootstrap(
        (design, frame.y), lambda a, y: np.linalg.lstsq(a, y)[0], paired=True, rng=0
    )
    assert from_frame.bootstrap_distribution.shape == (2, 5)
    np.testing.assert_allclose(from_frame.confidence_interval, from_arrays.confidence_interval)
    columns = stats.cheap_bootstrap((frame[["x", "y"]],), pd.DataFrame.mean, rng=0)
    assert columns.estimate == pytest.approx([X.mean(), frame.y.mean()])


def test_a_statistic_that_writes_into_its_input_changes_nothing():
    def spoil(x):
        mean = x.mean()
        x[:] = 0
        return mean

    x = X.copy()
    expected = stats.cheap_bootstrap((X,), np.mean, rng=0).deviations
    np.testing.assert_allclose(stats.cheap_bootstrap((x,), spoil, rng=0).deviations, expected)
    assert (x == X).all()


@pytest.mark.parametrize("statistic", [np.mean, lambda x: x.mean(), lambda x: x[:2]])
def test_memory_does_not_grow_with_resamples_times_rows(statistic):
    x = np.random.default_rng(0).normal(size=50_000)
    tracemalloc.start()
    try:
        stats.cheap_bootstrap((x,), statistic, n_resamples=200, rng=0, progress=False)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 20 * x.nbytes


@pytest.mark.parametrize(
    ("statistic", "error", "message"),
    [
        (returning(np.nan), ValueError, "statistic on the data must be finite, got NaN"),
        (returning(1, 2, np.inf), ValueError, "statistic on resample 2 must be finite"),
        (returning(1, [1, 2]), ValueError, r"changed shape.*\(2,\) on resample 1"),
        (returning(None), TypeError, "must be real numbers.*None"),
        (returning("1"), TypeError, "must be real numbers"),
        (returning([]), ValueError, "no value"),
        (lambda x, axis: x.mean(), ValueError, "changed shape.*vectorized=False"),
        (
            lambda x, axis: np.where((x == X).all(axis), 1, np.nan),
            ValueError,
            "resample 1 must be finite",
        ),
    ],
)
def test_bad_values_are_named(statistic, error, message):
    with pytest.raises(error, match=message):
        stats.cheap_bootstrap((X,), statistic, rng=0)


@pytest.mark.parametrize(
    ("statistic", "n_resamples", "message"),
    [
        (len, 1, "constant over the 1 resample"),
        (returning(1, 2, 2), 2, "constant"),
        (returning(0.3, 0.1 + 0.2, 0.3), 2, "constant"),
        (lambda x: [x.mean(), 7], 5, "in 1 of its 2 values"),
    ],
)
def test_a_constant_statistic_warns(statistic, n_resamples, message):
    with pytest.warns(RuntimeWarning, match=message):
        stats.cheap_bootstrap((X,), statistic, n_resamples=n_resamples, rng=0)


def test_tiny_or_offset_values_are_not_called_constant():
    with warnings.catch_warnings(action="error"):
        result = stats.cheap_bootstrap((np.stack([X * 1e-30, X + 1e9]),), np.mean, axis=1, rng=0)
    assert result.standard_error[0] * 1e30 == pytest.approx(result.standard_error[1], rel=1e-4)


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"data": X}, TypeError, r"such as \(x,\)"),
        ({"data": [1.0, 2.0]}, ValueError, r"such as \(x,\)"),
        ({"data": ()}, ValueError, "at least one sample"),
        ({"data": ([1.0],)}, ValueError, "at least 2 rows"),
        ({"data": (X, Y[:5]), "paired": True}, ValueError, r"\[60, 5\]"),
        ({"statistic": 3}, TypeError, "statistic must be a function"),
        ({"axis": 1}, ValueError, "axis=1"),
        ({"n_resamples": 0}, ValueError, "n_resamples"),
        ({"batch": 0}, ValueError, "batch"),
        ({"confidence_level": 95}, ValueError, "confidence_level"),
        ({"alternative": "both"}, ValueError, "alternative"),
        ({"vectorized": "yes"}, ValueError, "vectorized"),
        ({"rng": -1}, ValueError, "rng.*-1"),
        ({"resampling": stats.MOutOfN}, TypeError, "instance of a scheme"),
        ({"resampling": stats.MOutOfN(61)}, ValueError, "size.*61"),
        ({"resampling": [None, None]}, ValueError, "a list of 1"),
        ({"bootstrap_result": X}, TypeError, "bootstrap_result"),
    ],
)
def test_bad_arguments_are_refused_before_the_statistic_runs(change, error, message):
    with pytest.raises(error, match=message):
        stats.cheap_bootstrap(**{"data": (X,), "statistic": pytest.fail} | change)


@pytest.mark.parametrize(
    ("seconds", "progress", "shown"), [(2, True, True), (2, False, False), (0, True, False)]
)
def test_only_slow_work_shows_a_bar(seconds, progress, shown, monkeypatch, capsys):
    monkeypatch.setattr(_progress, "monotonic", itertools.count(step=seconds).__next__)
    stats.cheap_bootstrap((X,), lambda x: x.mean(), rng=0, progress=progress)
    assert ("6/6" in capsys.readouterr().err) == shown
