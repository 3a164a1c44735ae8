import numpy as np
import pytest

from cheap_ensemble import stats

N = 600
GROUPS = np.repeat(np.arange(60), np.tile([5, 15], 30))
LABELS = np.repeat([0, 1, 2], [450, 148, 2])


def draws(scheme, count=200, n=N):
    rng = np.random.default_rng(0)
    return [scheme.draw(n, rng) for _ in range(count)]


def test_single_rows_are_drawn_as_released():
    expected = np.sort(np.random.default_rng(0).choice(N, 300, replace=False, shuffle=False))
    assert np.array_equal(draws(stats.Subsample(), 1)[0], expected)
    assert stats.Subsample().describe() == {"scheme": "subsample", "fraction": 0.5}


def test_groups_are_drawn_whole_and_counted_in_the_scale():
    scheme = stats.Subsample(0.21, of=stats.ByGroup(GROUPS))
    for rows in draws(scheme):
        drawn = np.unique(GROUPS[rows])
        assert len(drawn) == 13 and np.array_equal(rows, np.flatnonzero(np.isin(GROUPS, drawn)))
    assert scheme.scale(N) == pytest.approx((13 / 47) ** 0.5)


@pytest.mark.parametrize("fraction", [0.25, 0.99])
def test_blocks_do_not_overlap_and_reach_every_row_alike(fraction):
    samples = draws(stats.Subsample(fraction, of=stats.CircularBlocks(35)), 2000)
    size = round(fraction * N)
    for rows in samples[:100]:
        assert len(rows) == len(set(rows)) == size
        assert np.sum(np.diff(rows, append=rows[0] + N) > 1) <= np.ceil(size / 35)
    assert np.bincount(np.concatenate(samples)) / 2000 == pytest.approx(fraction, abs=0.04)


def test_each_label_gives_its_share_and_at_least_one_row():
    scheme = stats.Subsample(0.25, of=stats.Stratified(LABELS))
    counts = np.array([np.bincount(LABELS[rows]) for rows in draws(scheme)])
    assert counts.mean(0) == pytest.approx([112.5, 37, 1], abs=0.15)
    assert np.ptp(counts, axis=0).tolist() == [1, 0, 0]
    assert scheme.scale(N) == pytest.approx((150.5 / 449.5) ** 0.5)


@pytest.mark.parametrize("structure", ["groups", "series", "strata"])
def test_quarters_give_the_true_standard_error_of_a_mean(structure):
    rng = np.random.default_rng(1)
    labels = np.arange(N) % 3
    scheme, draw = {
        "groups": (stats.ByGroup(GROUPS), lambda: rng.normal(size=60)[GROUPS]),
        "series": (
            stats.CircularBlocks(),
            lambda: np.convolve(rng.normal(size=N + 2), np.ones(3), "valid"),
        ),
        "strata": (stats.Stratified(labels), lambda: 10 * labels + rng.normal(size=N)),
    }[structure]
    truth = {"groups": 30 * (5**2 + 15**2) / N**2, "series": 9 / N, "strata": 1 / N}[structure]
    quarters = stats.Subsample(0.25, of=scheme)
    errors = [
        stats.cheap_bootstrap((draw(),), np.mean, n_resamples=20, resampling=quarters, rng=rng)
        for _ in range(100)
    ]
    assert np.mean([e.standard_error**2 for e in errors]) == pytest.approx(truth, rel=0.15)


def test_holding_out_and_selecting_keep_the_structure():
    scheme = stats.Subsample(0.25, of=stats.ByGroup(GROUPS))
    kept, held = scheme.hold_out(N, 0.2, np.random.default_rng(0))
    assert not set(GROUPS[kept]) & set(GROUPS[held])
    assert scheme.select(kept) == stats.Subsample(0.25, of=stats.ByGroup(GROUPS[kept]))
    assert scheme.describe()["of"] == stats.ByGroup(GROUPS).describe()


def test_bad_structures_are_named():
    with pytest.raises(TypeError, match=r"of must be.*got Subsample\(fraction=0.5\)"):
        stats.Subsample(of=stats.Subsample())
    with pytest.raises(ValueError, match="none of the 60 groups"):
        stats.Subsample(0.99, of=stats.ByGroup(GROUPS)).check(N)
    with pytest.raises(ValueError, match="each of the 599 rows"):
        stats.Subsample(of=stats.ByGroup(GROUPS)).check(599)


@pytest.mark.parametrize("data_noise", [0, 1, 30])
def test_a_region_from_quarters_covers_whatever_the_seed_noise(data_noise):
    rng = np.random.default_rng(0)
    covered = []
    for _ in range(600):
        data = data_noise * rng.normal(size=2)
        means = data + data_noise * 3**0.5 * rng.normal(size=(8, 2)) + rng.normal(size=(8, 2))
        point = data + rng.normal(size=2)
        region = stats.region_from_means(point, means, rho=1, confidence_level=0.8, scale=3**-0.5)
        covered.append(region.contains([0, 0]))
    assert np.mean(covered) > 0.75
    assert data_noise or np.mean(covered) < 0.85
