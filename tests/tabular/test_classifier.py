import numpy as np
import pandas as pd
import pytest
from scipy.special import expit, logit, softmax
from scipy.stats import t

from cheap_ensemble.tabular import CheapEnsembleClassifier

pytestmark = pytest.mark.filterwarnings("ignore::cheap_ensemble.head.IntervalWarning")


@pytest.mark.parametrize(
    ("options", "there", "back"),
    [
        ({}, lambda p: np.arcsinh(logit(p) / 2), lambda x: expit(2 * np.sinh(x))),
        ({"probability_scale": "logit"}, logit, expit),
    ],
)
def test_intervals_are_formed_on_a_scale_of_the_mean_probability(
    houses, quick, options, there, back
):
    frame, price = houses
    model = CheapEnsembleClassifier(**quick, **options)
    model.fit(frame, pd.qcut(price, 3, ["low", "mid", "high"]))
    assert list(model.classes_) == ["high", "low", "mid"]
    point = there(model.predict_proba(frame))
    means = there(softmax(model.predict_ensemble(frame).resamples.numpy(), axis=-1).mean(1))
    half = t.ppf(0.975, 3) * np.sqrt(((means - point) ** 2).mean(0))
    expected = back(np.array([point - half, point + half]))
    np.testing.assert_allclose(model.predict_interval(frame), expected, atol=1e-7)


def test_the_defaults_recover_a_known_probability():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(500, 2))
    truth = expit(2 * X[:, 0])
    model = CheapEnsembleClassifier(2, 1, random_state=0).fit(X, rng.random(500) < truth)
    assert model.predict(X).dtype == bool
    assert np.abs(model.predict_proba(X)[:, 1] - truth).mean() < 0.06


def test_a_class_of_one_row_stays_with_the_pilots_and_gets_valid_bounds(houses, quick, fits):
    frame, price = houses
    labels = np.where(np.arange(160) < 6, np.arange(160) + 2, price > 22)
    model = CheapEnsembleClassifier(**quick | {"early_stopping": True}).fit(frame, labels)
    assert [len(np.unique(data[1])) for data, *_ in fits] == [8] * 7
    (low, high), point = model.predict_interval(frame), model.predict_proba(frame)
    assert ((low >= 0) & (low <= point) & (point <= high) & (high <= 1)).all()


def test_several_targets_have_their_own_classes(houses, quick):
    frame, _ = houses
    targets = pd.DataFrame({"town": frame.town, "large": frame.area > 100})
    model = CheapEnsembleClassifier(**quick).fit(frame, targets)
    assert (model.predict(frame) == targets.to_numpy()).mean() > 0.95
    for parts in (model.predict_proba(frame), *model.predict_interval(frame)):
        assert [part.shape for part in parts] == [(160, 3), (160, 2)]


@pytest.mark.filterwarnings("ignore:The number of unique classes")
@pytest.mark.parametrize(
    ("y", "message"),
    [
        (["a"] * 1001, "at least 2 classes"),
        (["a", None] + ["b"] * 999, "missing value .* row 1"),
        (pd.Series(["a"] + [1] * 1000), "mixes text and numbers"),
        (np.arange(1001), "1,001 classes, and the limit is 1,000"),
        (np.arange(1001) / 7, "continuous"),
    ],
)
def test_bad_labels(y, message):
    with pytest.raises(ValueError, match=message):
        CheapEnsembleClassifier().fit(np.zeros((1001, 1)), y)
