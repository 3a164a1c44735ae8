import numpy as np
import pytest
from scipy.special import softmax

from cheap_ensemble import stats
from cheap_ensemble.stats._region import region_from_means

CROSS = np.array([[1.0, 0], [-1, 0], [0, 2], [0, -2]])


def test_hand_computed_region():
    region = region_from_means([10, 20], CROSS + 5, rho=1, confidence_level=0.95)
    np.testing.assert_allclose(region.covariance, np.diag([2 / 3, 8 / 3]))
    assert region.threshold == pytest.approx(3 * 19)  # T²(2, 3) = 3·F(2, 2)
    edge = np.sqrt(57 * 2 / 3)
    assert region.contains([10 + edge - 0.01, 20]) is True
    assert region.contains([10 + edge + 0.01, 20]) is False
    assert region.contains([[[10, 20 + 1.9 * edge], [10, 20 + 2.1 * edge]]]).tolist() == [[1, 0]]


@pytest.mark.parametrize("rho", [0.5, 1, 2])
def test_one_quantity_gives_i_m(rho):
    means = np.array([[1.0], [4], [7]])
    region = region_from_means([2], means, rho=rho, confidence_level=0.9, scale=1.5)
    half_width = stats.critical_value("I_M", 3, 0.9, rho) * 3 * 1.5
    assert np.sqrt(region.threshold * region.covariance.item()) == pytest.approx(half_width)


@pytest.mark.parametrize(
    ("rho", "data_noise", "exact"),
    [(0.5, 0, True), (0.5, 1, False), (1, 1, True), (2, 1, False), (2, 100, True)],
)
def test_coverage_with_data_and_seed_noise(rho, data_noise, exact):
    rng, repetitions = np.random.default_rng(0), 2000
    data_root, seed_root = data_noise * rng.normal(size=(3, 3)), rng.normal(size=(3, 3))
    data = rng.normal(size=(repetitions, 7, 3)) @ data_root
    seeds = rng.normal(size=(repetitions, 7, 3)) @ seed_root
    points = data[:, 0] + seeds[:, 0]
    means = data[:, :1] + data[:, 1:] + rho * seeds[:, 1:]
    coverage = np.mean(
        [
            region_from_means(p, m, rho=rho, confidence_level=0.8).contains(np.zeros(3))
            for p, m in zip(points, means, strict=True)
        ]
    )
    assert coverage == pytest.approx(0.8, abs=0.027) if exact else coverage > 0.8


@pytest.mark.parametrize("n_resamples", [2, 6])
def test_the_bootstrap_region_covers_from_as_many_resamples_as_quantities(n_resamples):
    rng = np.random.default_rng(0)
    hits = [
        stats.cheap_bootstrap((x,), np.mean, n_resamples=n_resamples, rng=rng)
        .confidence_region(0.8)
        .contains([0, 0])
        for x in rng.normal(size=(1000, 200, 2)) @ [[1, 5], [0, 1]]
    ]
    assert np.mean(hits) == pytest.approx(0.8, abs=0.038)


def test_very_different_units_are_not_singular():
    region = region_from_means([0, 0], CROSS * [1e-12, 1e12], rho=1, confidence_level=0.95)
    assert region.contains([6e-12, 0]) and not region.contains([7e-12, 0])


@pytest.mark.parametrize(
    ("means", "message"),
    [
        (CROSS[:2], "2 quantities needs at least 3 resamples"),
        (CROSS * [1, 0] + 0.1, "singular: quantity 1 is constant"),
        (CROSS[:, [0, 0]], "singular.*linear function"),
        (softmax((CROSS / 10 + [6, 0]).astype(np.float32), axis=1), "singular.*sum to 1"),
        (CROSS * np.nan, "resample_means must be finite"),
        (CROSS.T, r"got \(2,\) and \(2, 4\)"),
    ],
)
def test_unusable_means_are_refused(means, message):
    with pytest.raises(ValueError, match=message):
        region_from_means([0, 0], means, rho=1, confidence_level=0.95)


def test_the_bootstrap_region_refuses_too_few_resamples_and_dependent_values():
    x = np.random.default_rng(0).normal(size=50)
    result = stats.cheap_bootstrap((x,), lambda x: [x.mean(), x.var()], n_resamples=1, rng=0)
    with pytest.raises(ValueError, match="at least 2 resamples"):
        result.confidence_region()
    result = stats.cheap_bootstrap((x,), lambda x: [x.mean(), x.sum() + 3], rng=0)
    with pytest.raises(ValueError, match="singular"):
        result.confidence_region()


def test_a_point_of_the_wrong_length_is_not_broadcast():
    with pytest.raises(ValueError, match=r"x must have shape \(..., 2\)"):
        region_from_means([0, 0], CROSS, rho=1, confidence_level=0.95).contains(0)
