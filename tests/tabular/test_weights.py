import warnings

import numpy as np
import pandas as pd
import pytest

from cheap_ensemble.tabular import CheapEnsembleClassifier, CheapEnsembleRegressor

X, Y = np.zeros((200, 1)), np.tile([0, 1], 100)


@pytest.mark.parametrize("early_stopping", [False, True])
def test_weights_give_the_weighted_mean_and_the_weighted_shares(quick, early_stopping):
    quick |= {"max_epochs": 40, "weight_decay": 0, "early_stopping": early_stopping}
    weights = np.where(Y, 4e6, 1e6)
    regressor = CheapEnsembleRegressor(**quick).fit(X, 10 * Y, sample_weight=weights)
    assert regressor.predict(X[:1]) == pytest.approx(8, abs=0.2)
    means = regressor.predict_ensemble(X[:1]).resamples.numpy()
    assert means == pytest.approx(8, abs=1)
    classifier = CheapEnsembleClassifier(**quick).fit(X, Y, sample_weight=weights)
    assert classifier.predict_proba(X[:1])[0, 1] == pytest.approx(0.8, abs=0.02)


def test_rows_of_weight_zero_play_no_part_and_equal_weights_change_nothing(houses, quick):
    frame, price = houses
    used, groups = np.arange(160) % 5 > 0, np.arange(160) // 4
    model = CheapEnsembleRegressor(**quick, calibration_fraction=0.25)
    model.fit(frame[used], price[used], groups=groups[used])
    expected = model.predict_interval(frame), model.predict_observation_range(frame)
    model.fit(frame, np.where(used, price, 1e6), groups=groups, sample_weight=3.0 * used)
    found = model.predict_interval(frame), model.predict_observation_range(frame)
    np.testing.assert_array_equal(found, expected)


@pytest.mark.parametrize(
    ("weights", "message"),
    [
        ([1, 2], r"shape \(200,\)"),
        ([1] * 199 + [-1], "got -1.0 in row 199"),
        ([np.nan] + [1] * 199, "got nan in row 0"),
        ([1] + [0] * 199, "at least 2 weights above zero"),
        (["a"] * 200, "must hold numbers"),
    ],
)
def test_bad_weights(weights, message):
    with pytest.raises(ValueError, match=f"sample_weight .*{message}"):
        CheapEnsembleRegressor().fit(X, Y, sample_weight=weights)


@pytest.mark.parametrize(
    ("third", "warns"),
    [
        (np.arange(200) // 5 / 7, True),
        (np.arange(200) % 3 + 1, True),
        (pd.Series(np.arange(200) // 5, name="Weight"), True),
        (np.arange(200) // 5, False),
        (np.arange(200) // 5 * 1.0, False),
        ([f"site {n % 4}" for n in range(200)], False),
    ],
)
def test_a_third_argument_stays_groups_and_warns_if_it_looks_like_weights(quick, third, warns):
    model = CheapEnsembleRegressor(**quick | {"max_epochs": 1})
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        by_name = model.fit(X, Y, groups=third).predict_interval(X)
        assert not any("sample_weight" in str(w.message) for w in seen)
        np.testing.assert_array_equal(model.fit(X, Y, third).predict_interval(X), by_name)
    assert [w.filename for w in seen if "sample_weight" in str(w.message)] == [__file__] * warns


def test_rows_of_weight_zero_shape_neither_the_columns_nor_their_range(quick):
    frame = pd.DataFrame(
        {
            "day": pd.date_range("2020", periods=600).astype(str),
            "x": [*range(120), *[np.inf] * 480],
            "flag": np.arange(600) % 2 == 0,
            "size": [*np.arange(120) / 2, *["large"] * 480],
        }
    )
    y, used = np.arange(600) % 7, np.arange(600) < 120
    weighted = CheapEnsembleRegressor(**quick).fit(frame, y, sample_weight=used)
    dropped = CheapEnsembleRegressor(**quick).fit(frame[used], y[used])
    np.testing.assert_array_equal(weighted.predict(frame[used]), dropped.predict(frame[used]))
    with pytest.warns(UserWarning, match="range of 2020-01-01 to 2020-04-29"):
        weighted.predict(frame[:1].assign(day="2021-06-01"))
    with pytest.raises(ValueError, match="infinity in row 120"):
        weighted.fit(frame, y, sample_weight=np.arange(600) >= 100)
