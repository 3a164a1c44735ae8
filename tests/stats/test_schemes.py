import copy
import json

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.signal import lfilter

from cheap_ensemble import stats

quick = settings(derandomize=True, max_examples=40, deadline=None, database=None)
labelings = st.lists(st.integers(0, 7), min_size=9, max_size=60).map(np.array)
GROUPS = np.repeat(np.arange(20), 3)
SCHEMES = [
    stats.Bootstrap(),
    stats.Subsample(0.6),
    stats.CircularBlocks(),
    stats.CircularBlocks(7),
    stats.Stratified(GROUPS % 3),
    stats.ByGroup(GROUPS),
]


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def coverage_of_zero(samples, scheme, rng):
    intervals = np.array(
        [
            stats.cheap_bootstrap((x,), np.mean, resampling=scheme, rng=rng).confidence_interval
            for x in samples
        ]
    )
    return np.mean((intervals[:, 0] <= 0) & (intervals[:, 1] >= 0))


def test_the_bootstrap_undercovers_on_grouped_rows_and_by_group_mends_it(rng):
    groups = rng.permutation(np.repeat(np.arange(60), rng.integers(5, 16, size=60)))
    samples = rng.normal(size=(600, 60))[:, groups] + 0.5 * rng.normal(size=(600, len(groups)))
    assert coverage_of_zero(samples, None, rng) < 0.65
    assert coverage_of_zero(samples, stats.ByGroup(groups), rng) == pytest.approx(0.95, abs=0.027)


def test_the_bootstrap_undercovers_on_a_series_and_blocks_mend_it(rng):
    samples = lfilter([1], [1, -0.7], rng.normal(size=(600, 2000)))
    assert coverage_of_zero(samples, None, rng) < 0.75
    assert coverage_of_zero(samples, stats.CircularBlocks(), rng) == pytest.approx(0.95, abs=0.027)


def test_strata_remove_the_variance_between_them(rng):
    labels = np.repeat([0, 1], [100, 300])
    x = 50 * labels + rng.normal(size=400)
    scheme = stats.Stratified(labels)
    result = stats.cheap_bootstrap((x,), np.mean, n_resamples=500, resampling=scheme, rng=0)
    assert result.standard_error == pytest.approx(1 / 20, rel=0.15)


@pytest.mark.parametrize("scheme", SCHEMES, ids=repr)
def test_every_row_is_equally_likely(scheme, rng):
    scheme.check(60)
    draws = np.concatenate([scheme.draw(60, rng) for _ in range(2000)])
    assert draws.dtype == np.int64
    np.testing.assert_allclose(np.bincount(draws, minlength=60), len(draws) / 60, rtol=0.1)


@pytest.mark.parametrize("scheme", SCHEMES, ids=repr)
def test_held_rows_are_a_share_and_the_rest_can_be_resampled(scheme, rng):
    kept, held = scheme.hold_out(60, 0.2, rng)
    assert len(held) == 12
    assert sorted([*kept, *held]) == list(range(60))
    assert scheme.select(kept).draw(48, rng).max() < 48


def test_schemes_are_told_apart_by_value_and_by_description():
    assert copy.deepcopy(SCHEMES) == SCHEMES
    schemes = [*SCHEMES, stats.ByGroup(GROUPS % 3), stats.ByGroup(np.arange(60) % 20)]
    assert len({json.dumps(s.describe()) for s in schemes}) == len(set(schemes)) == len(schemes)
    assert stats.ByGroup(pd.Series([f"site {-g}" for g in GROUPS])) == stats.ByGroup(GROUPS)
    assert stats.ByGroup([1, "1", 1]) == stats.ByGroup([0, 1, 0])


@quick
@given(labelings, st.floats(0.05, 0.95))
def test_strata_keep_their_counts_and_each_keeps_a_row(labels, fraction):
    scheme, rng = stats.Stratified(labels), np.random.default_rng(0)
    assert (labels[scheme.draw(len(labels), rng)] == labels).all()
    kept, held = scheme.hold_out(len(labels), fraction, rng)
    assert set(labels[kept]) == set(labels) and len(held) >= 1


def test_held_rows_are_spread_over_the_strata(rng):
    labels = rng.permutation(np.repeat([0, 1, 2], [10, 30, 60]))
    _, held = stats.Stratified(labels).hold_out(100, 0.2, rng)
    assert np.bincount(labels[held]).tolist() == [2, 6, 12]


@quick
@given(labelings.filter(lambda groups: len(set(groups)) > 2), st.floats(0.05, 0.95))
def test_groups_are_drawn_and_held_out_whole(groups, fraction):
    scheme, rng = stats.ByGroup(groups), np.random.default_rng(0)
    counts = np.bincount(scheme.draw(len(groups), rng), minlength=len(groups))
    times = [set(counts[groups == group]) for group in set(groups)]
    assert all(len(time) == 1 for time in times)
    assert sum(map(sum, times)) == len(times)
    kept, held = scheme.hold_out(len(groups), fraction, rng)
    assert len(held) and len(set(groups[kept])) >= 2 and set(groups[kept]).isdisjoint(groups[held])


@quick
@given(st.integers(1, 12), st.integers(13, 50))
def test_blocks_are_runs_of_neighbours_that_wrap(length, n):
    rows = stats.CircularBlocks(length).draw(n, np.random.default_rng(0))
    assert len(rows) == n
    assert all((rows[i] - rows[i - 1]) % n == 1 for i in range(n) if i % length)


def test_a_series_holds_out_its_end(rng):
    assert stats.CircularBlocks().hold_out(10, 0.3, rng)[1].tolist() == [7, 8, 9]


@pytest.mark.parametrize(
    ("fraction", "n", "size", "scale"),
    [(0.5, 10, 5, 1), (0.5, 7, 4, (4 / 3) ** 0.5), (0.55, 100, 55, (55 / 45) ** 0.5)],
)
def test_subsample_size_and_scale(fraction, n, size, scale, rng):
    rows = stats.Subsample(fraction).draw(n, rng)
    assert len(set(rows)) == len(rows) == size
    assert stats.Subsample(fraction).scale(n) == pytest.approx(scale)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: stats.Bootstrap().check(1), "at least 2 rows"),
        (lambda: stats.Subsample(50), "fraction.*50"),
        (lambda: stats.Subsample(0.95).check(10), "leaves out none"),
        (lambda: stats.CircularBlocks(0), "block_length.*0"),
        (lambda: stats.CircularBlocks(10).check(10), "below the 10 rows"),
        (lambda: stats.ByGroup(GROUPS).check(61), "groups.*61 rows, got 60"),
        (lambda: stats.ByGroup([1, 1, 1]).check(3), "at least 2 different groups"),
        (lambda: stats.ByGroup([0, 1]).hold_out(2, 0.5, None), "at least 3 groups"),
        (lambda: stats.ByGroup([1, np.nan, 2]), "groups has a missing value in row 1"),
        (lambda: stats.ByGroup(pd.array([1, 2, None])), "missing value in row 2"),
        (lambda: stats.Stratified([None, "a"]), "labels has a missing value in row 0"),
        (lambda: stats.Stratified("site"), r"labels.*shape \(\)"),
        (lambda: stats.Stratified(np.eye(3)), r"labels.*shape \(3, 3\)"),
        (lambda: stats.Stratified([0.1, 0.2, 0.3]).check(3), "would equal the data"),
    ],
)
def test_bad_schemes_are_refused(make, message):
    with pytest.raises(ValueError, match=message):
        make()


@pytest.mark.parametrize(
    ("scheme", "message"),
    [
        (stats.ByGroup(GROUPS % 4), "only 4 groups"),
        (stats.CircularBlocks(20), "only 3 whole blocks"),
        (stats.Stratified(GROUPS), "strata this small"),
    ],
)
def test_schemes_that_will_undercover_warn(scheme, message):
    with pytest.warns(UserWarning, match=message):
        scheme.check(60)
