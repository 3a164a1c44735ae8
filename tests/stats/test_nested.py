import numpy as np
import pytest

from cheap_ensemble import stats

X = np.random.default_rng(0).normal(size=40)


def noisy_mean(x, rng):
    return x.mean() + rng.normal(scale=0.2)


def test_hand_computed_result():
    outputs = iter([1, 3, 0, 2, 3, 5, 6, 8])
    result = stats.nested_bootstrap(
        (X,),
        lambda x, rng: next(outputs),
        n_runs=2,
        n_resamples=3,
        method="I_M",
        resampling=stats.Subsample(0.8),
    )
    assert (result.estimate, result.scale, result.standard_error) == pytest.approx((2, 2, 6))
    assert result.confidence_interval == pytest.approx((2 - 4.302653 * 6, 2 + 4.302653 * 6))


def test_runs_share_their_resample_but_not_their_noise():
    def run(x, y, rng):
        assert (x == -y).all()
        total = x.sum()
        x[:] = 0
        return [total, rng.random()]

    result = stats.nested_bootstrap((X, -X), run, n_runs=4, runs_per_resample=2, paired=True, rng=0)
    assert result.original.shape == (4, 2) and result.resamples.shape == (5, 2, 2)
    assert (result.original[:, 0] == X.sum()).all()
    assert (result.resamples[:, 0, 0] == result.resamples[:, 1, 0]).all()
    assert len(set(result.resamples[:, 0, 0])) == 5
    assert len({*result.original[:, 1], *result.resamples[..., 1].ravel()}) == 14


def test_fewer_resamples_are_the_start_of_more():
    three, five = (
        stats.nested_bootstrap((X,), noisy_mean, n_runs=2, n_resamples=b, rng=0) for b in (3, 5)
    )
    assert three.estimate == five.estimate and (three.resamples == five.resamples[:3]).all()


def test_i_m_is_exact_and_i_o_safe_on_grouped_data():
    rng, groups, hits = np.random.default_rng(0), np.arange(300) // 3, []
    scheme = stats.ByGroup(groups)
    for effects in rng.normal(size=(600, 100)):
        result = stats.nested_bootstrap(
            (effects[groups],), noisy_mean, n_runs=4, n_resamples=3, resampling=scheme, rng=rng
        )
        intervals = (
            stats.nested_interval(result.original, result.resamples, method, 0.8)
            for method in ("I_O", "I_M")
        )
        hits.append([low <= 0 <= high for low, high in intervals])
    i_o, i_m = np.mean(hits, axis=0)
    assert i_m == pytest.approx(0.8, abs=0.049) and 0.751 < i_o < 0.9


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"resampling": stats.Subsample(0.05)}, ValueError, "must draw at least"),
        ({"resampling": stats.MOutOfN()}, TypeError, "resampling.*MOutOfN"),
        ({"resampling": stats.BagOfLittleBootstraps()}, TypeError, "resampling"),
        ({"method": "I_M", "n_resamples": 1}, ValueError, "I_M needs"),
        ({"n_runs": 0}, ValueError, "n_runs"),
        ({"runs_per_resample": 0}, ValueError, "runs_per_resample"),
        ({"confidence_level": 95}, ValueError, "confidence_level"),
        ({"run": None}, TypeError, "run must be a function"),
    ],
)
def test_bad_arguments_are_refused_before_any_run(change, error, message):
    call = {"data": (X,), "run": lambda x, rng: pytest.fail("ran"), "n_runs": 2}
    with pytest.raises(error, match=message):
        stats.nested_bootstrap(**call | change)


@pytest.mark.parametrize(
    ("last", "message"), [(np.nan, "run on resample 1 must be finite"), ([1], "changed shape")]
)
def test_bad_outputs_are_named(last, message):
    outputs = iter([1, last])
    with pytest.raises(ValueError, match=message):
        stats.nested_bootstrap((X,), lambda x, rng: next(outputs), n_runs=1)


def test_a_constant_run_warns():
    with pytest.warns(RuntimeWarning, match="run is constant"):
        stats.nested_bootstrap((X,), lambda x, rng: 0.1, n_runs=3)
