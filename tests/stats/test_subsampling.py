import numpy as np
import pytest

from cheap_ensemble import stats

LITTLE = [stats.BagOfLittleBootstraps(20), stats.SubsampledDoubleBootstrap(20)]


def calls_made(scheme, **options):
    calls = []

    def mean(x, weights=None):
        calls.append((x, weights))
        return np.average(x, weights=weights)

    stats.cheap_bootstrap((np.arange(500),), mean, resampling=scheme, **{"rng": 0} | options)
    return calls


@pytest.mark.parametrize(
    "scheme",
    [
        stats.MOutOfN(),
        stats.BagOfLittleBootstraps(),
        stats.SubsampledDoubleBootstrap(),
        stats.Subsample(0.05),
        stats.Subsample(0.9),
    ],
    ids=repr,
)
def test_two_resamples_cover(scheme):
    rng, hits = np.random.default_rng(0), []
    for x in rng.normal(size=(600, 1000)):
        result = stats.cheap_bootstrap((x,), np.average, n_resamples=2, resampling=scheme, rng=rng)
        low, high = result.interval(0.8)
        hits.append(low <= 0 <= high)
    assert np.mean(hits) == pytest.approx(0.8, abs=0.049)


@pytest.mark.parametrize(("scheme", "n_subsamples"), [(LITTLE[0], 1), (LITTLE[1], 5)])
def test_a_weighted_statistic_sees_only_the_distinct_rows(scheme, n_subsamples):
    (whole, _), *calls = calls_made(scheme)
    assert len(whole) == 500 and len(calls) == 5 + n_subsamples
    assert all(len(x) == len(set(x)) == 20 for x, _ in calls)
    assert [weights.sum() for _, weights in calls if weights is not None] == [500] * 5
    assert len({tuple(x) for x, _ in calls}) == n_subsamples


@pytest.mark.parametrize("scheme", LITTLE)
def test_without_weights_the_rows_are_repeated(scheme):
    x, weights = calls_made(scheme, weighted=False)[-1]
    assert weights is None and (len(x), len(set(x))) == (500, 20)


def test_added_resamples_keep_the_bag_under_another_seed():
    scheme = LITTLE[0]
    earlier = stats.cheap_bootstrap((np.arange(500),), np.mean, resampling=scheme, rng=0)
    later = calls_made(scheme, bootstrap_result=earlier, rng=1)
    assert (later[-1][0] == calls_made(scheme)[-1][0]).all()


@pytest.mark.parametrize(
    "resampling", [[stats.MOutOfN(50), stats.MOutOfN(200)], stats.SubsampledDoubleBootstrap(100)]
)
def test_unpaired_samples_give_the_textbook_standard_error(resampling):
    def difference(x, y, weights):
        return np.average(x, weights=weights[0]) - np.average(y, weights=weights[1])

    x, y = np.split(np.random.default_rng(0).normal(size=2500), [500])
    result = stats.cheap_bootstrap(
        (x, y), difference, n_resamples=500, resampling=resampling, rng=0
    )
    assert result.standard_error == pytest.approx(np.sqrt(x.var() / 500 + y.var() / 2000), rel=0.1)


@pytest.mark.parametrize(
    ("resampling", "message"),
    [(stats.MOutOfN(50), "same share"), ([LITTLE[0], None], "all samples or none")],
)
def test_schemes_that_do_not_fit_together_are_refused(resampling, message):
    with pytest.raises(ValueError, match=message):
        stats.cheap_bootstrap((np.ones(100), np.ones(1000)), pytest.fail, resampling=resampling)
