import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import special

from cheap_ensemble import Prediction
from cheap_ensemble.stats import ByGroup, CircularBlocks, Subsample
from cheap_ensemble.tabular import (
    BiasWarning,
    CheapEnsembleClassifier,
    CheapEnsembleRegressor,
    check_bias,
)

pytestmark = pytest.mark.filterwarnings("error::cheap_ensemble.tabular.BiasWarning")

RNG = np.random.default_rng(0)
X, NOISE = RNG.uniform(size=(600, 3)), RNG.normal(size=600)
STEP = np.where(X[:, 0] > 0.5, 1.0, -1.0)


def predicting(point, error, **options):
    """Two resamples, each `error` away: the standard error is exactly that."""
    return Prediction(point[None], np.stack([point - error, point + error])[:, None], **options)


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_a_missed_step_is_measured_and_warned_of(unit):
    y = unit * (X[:, 1] + STEP + 0.3 * NOISE)
    with pytest.warns(BiasWarning, match="will often miss the truth") as caught:
        found = check_bias(predicting(unit * X[:, 1], unit * 0.1), X, y)
    assert found.is_biased and caught[0].filename == __file__
    assert found.missed == pytest.approx(unit, rel=0.06)
    assert found.allowed == pytest.approx(unit * 0.1)


def test_noise_and_errors_that_the_intervals_allow_for_are_no_bias():
    assert check_bias(predicting(STEP, 0.001), X, STEP + NOISE).score < 3
    allowed = check_bias(predicting(0 * STEP, 2.0), X, STEP + 0.3 * NOISE)
    assert allowed.score > 20 and not allowed.is_biased
    assert check_bias(predicting(STEP, 0.0), X, STEP) == (False, 0, 0, 0)


def test_noise_that_a_group_shares_is_no_bias_once_the_groups_are_known():
    groups = np.arange(600) // 20
    arguments = predicting(0 * STEP, 0.1), X[groups], NOISE[groups] + 0.1 * NOISE
    with pytest.warns(BiasWarning):
        check_bias(*arguments)
    assert not check_bias(*arguments, resampling=ByGroup(groups)).is_biased


def test_copies_of_a_row_are_no_further_evidence():
    groups = np.arange(600) // 6
    y = STEP + NOISE
    once = check_bias(predicting(0 * STEP[:100], 9), X[:100], y[:100])
    copied = check_bias(predicting(0 * STEP, 9), X[groups], y[groups], resampling=ByGroup(groups))
    assert 3 < copied.score < 1.3 * once.score


@pytest.mark.parametrize("scheme", [ByGroup(np.arange(600) % 2), CircularBlocks(250)])
def test_fit_copes_with_few_units_left_out(scheme, quick):
    with warnings.catch_warnings(action="ignore"):
        model = CheapEnsembleRegressor(**quick, resampling=scheme).fit(X, X[:, 0] + 0.1 * NOISE)
    assert model.score(X, X[:, 0]) > 0.9


def test_classes_with_a_frame_of_categories_and_gaps():
    frame = pd.DataFrame({"side": np.where(STEP > 0, "left", "right"), "x": X[:, 1]})
    frame.loc[::7, "x"] = np.nan
    labels = (X[:, 2] < special.expit(2 * STEP)).astype(int)
    logits = np.column_stack([-STEP, STEP])
    error = np.array([0, 0.1])
    assert not check_bias(predicting(logits, error, link="softmax"), frame, labels).is_biased
    with pytest.warns(BiasWarning):
        found = check_bias(predicting(0 * logits, error, link="softmax"), frame, labels)
    assert found.missed == pytest.approx(special.expit(2) - 0.5, abs=0.06)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((STEP, X, STEP), "prediction must be a Prediction, got ndarray"),
        ((predicting(STEP, 1), X[:99], STEP), "same rows.* got 99 and 600"),
        ((predicting(STEP[:9], 1), X[:9], STEP[:9]), "at least 50"),
        ((predicting(STEP, 1), X, X), r"shape \(600,\), got \(600, 3\)"),
        ((predicting(STEP, 1), X, STEP * np.nan), "NaN"),
        ((predicting(STEP, 1), X, ["a"] * 600), "y must hold numbers"),
        ((predicting(X, 1, link="softmax"), X, STEP), "class numbers below 3, got -1"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        check_bias(*arguments)


@pytest.mark.parametrize("resampling", [None, Subsample(0.25)])
@pytest.mark.parametrize("kind", [CheapEnsembleRegressor, CheapEnsembleClassifier])
def test_fit_warns_of_a_wave_that_a_line_cannot_follow_and_not_of_a_line(kind, resampling, quick):
    model = kind(**quick | {"hidden_layer_sizes": (), "resampling": resampling})

    def targets(truth):
        y = truth + 0.3 * NOISE
        return y if kind is CheapEnsembleRegressor else y > 0

    with pytest.warns(BiasWarning, match='network="curves"') as caught:
        model.fit(X, targets(np.sin(20 * X[:, 0])))
    assert caught.pop(BiasWarning).filename == __file__
    model.fit(X, targets(X[:, 0] - X[:, 1]))


def test_fit_does_not_warn_of_rows_that_hardly_count(quick):
    model = CheapEnsembleRegressor(**quick | {"hidden_layer_sizes": ()})
    y = X[:, 1] + 0.3 * NOISE + 5 * (X[:, 0] > 0.9)
    with warnings.catch_warnings(record=True, action="always") as caught:
        model.fit(X, y, sample_weight=np.where(X[:, 0] > 0.9, 1e-6, 1))
        model.fit(X, y)
    assert [warning.category for warning in caught].count(BiasWarning) == 1
