import json

import numpy as np
import pytest
import torch

from cheap_ensemble.head import Calibration, Prediction


def centred_on_zero(standard_errors):
    errors = np.asarray(standard_errors, dtype=float)
    return Prediction(np.zeros_like(errors)[None], errors[None, None])


def test_equal_standard_errors_give_plain_split_conformal():
    prediction = centred_on_zero(np.ones(9))
    calibration = prediction.calibrate([1, -2, 3, -4, 5, -6, 7, -8, 9])
    for coverage, half_width in [(0.9, 9), (0.8, 8), (0.71, 8), (0.7, 7)]:
        low, high = prediction[0].observation_range(calibration, coverage)
        assert (low.item(), high.item()) == pytest.approx((-half_width, half_width))


@pytest.mark.parametrize("seed", range(5))
def test_exactly_the_right_number_of_left_out_rows_is_covered(seed):
    """Exchangeability in full: of any 20 rows, each ranged by the other 19, 16 are in at 80%."""
    rng = np.random.default_rng(seed)
    prediction, y = centred_on_zero(rng.lognormal(size=20)), rng.standard_t(2, size=20)
    covered = 0
    for row in range(20):
        others = np.arange(20) != row
        calibration = prediction[others].calibrate(y[others])
        covered += abs(y[row]) <= prediction[row].observation_range(calibration, 0.8).high.item()
    assert covered == 16


def test_each_bound_is_where_the_new_score_ties_with_the_ranked_one():
    rng = np.random.default_rng(0)
    errors, y = rng.lognormal(size=(99, 2)), rng.normal(size=(99, 2)) * [1, 50]
    new_errors = rng.lognormal(size=(700, 2))
    calibration = centred_on_zero(errors).calibrate(y)
    half = centred_on_zero(new_errors).observation_range(calibration, 0.9).high.numpy()
    noise = ((y**2).sum(0) + half**2) / 100
    scores = np.sort(y[:, None] ** 2 / (errors[:, None] ** 2 + noise), axis=0)
    np.testing.assert_allclose(half**2 / (new_errors**2 + noise), scores[89])
    assert (np.diff(half[np.argsort(new_errors[:, 0]), 0]) > 0).all()


def test_perfect_predictions_give_ranges_of_no_width():
    prediction = centred_on_zero(np.zeros(19))
    assert not prediction.observation_range(prediction.calibrate(np.zeros(19))).high.any()


def test_a_calibration_survives_json_and_flat_targets_do_not_broadcast():
    prediction = centred_on_zero(np.linspace(1, 2, 30)[:, None])
    calibration = prediction.calibrate(torch.arange(30))
    assert calibration.residuals.shape == (30, 1)
    copy = Calibration(**json.loads(json.dumps(calibration.to_dict())))
    assert torch.equal(*(prediction.observation_range(c).high for c in (calibration, copy)))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda p, c: p.observation_range(c), "at least 19 calibration rows, got 18"),
        (lambda p, c: p.observation_range(c, 95), "coverage"),
        (lambda p, c: p.observation_range(0.9), "calibration must come from"),
        (lambda p, c: centred_on_zero(np.ones((3, 2))).observation_range(c, 0.5), "shape"),
        (lambda p, c: p.calibrate(np.ones(17)), r"\(18,\), got \(17,\)"),
        (lambda p, c: p.calibrate(np.full(18, np.nan)), "y must be finite"),
        (lambda p, c: Prediction([[0.0]], [[[1.0]]], link="sigmoid").calibrate([1]), "identity"),
        (lambda p, c: Calibration([1.0], [1.0, 2.0]), "one shape"),
        (lambda p, c: Calibration([-1.0], [1.0]), "negative"),
    ],
)
def test_bad_input_is_explained(call, message):
    prediction = centred_on_zero(np.ones(18))
    with pytest.raises((TypeError, ValueError), match=message):
        call(prediction, prediction.calibrate(np.ones(18)))
