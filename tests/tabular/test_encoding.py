import datetime
from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

from cheap_ensemble.tabular import CheapEnsembleRegressor, UnseenCategoryWarning
from cheap_ensemble.tabular._encoding import Encoder
from cheap_ensemble.tabular._frames import as_frame
from cheap_ensemble.tabular._preparation import Preparation
from cheap_ensemble.tabular._units import Units

NAN = np.nan


def encode(training, new=None):
    preparation, plain = Preparation.learn(as_frame(training))
    encoder = Encoder.learn(plain)
    plain = plain if new is None else preparation.apply(as_frame(new))
    inputs = encoder.encode(plain).inputs(slice(None), float)
    assert inputs.shape[1] == encoder.width
    return inputs


def column(values):
    return pd.DataFrame({"c": values})


@pytest.mark.parametrize(
    "X",
    [
        [["b", 1], ["a", None], ["b", 3]],
        np.array([["b", 1], ["a", NAN], ["b", 3]], dtype=object),
        pd.DataFrame({"k": pd.Categorical(list("bab"), list("abz")), "x": pd.array([1, None, 3])}),
        pa.table({"k": list("bab"), "x": [1, None, 3]}),
    ],
)
def test_numbers_come_first_then_marks_of_gaps_then_categories(X):
    np.testing.assert_array_equal(encode(X), [[-1, 0, 1, 0], [NAN, 1, 0, 1], [1, 0, 1, 0]])


@pytest.mark.parametrize(
    "X",
    [
        column(pd.array([False, None, True])),
        column([False, None, True]),
        column([Decimal("1.5"), None, Decimal("2.5")]),
        column([1, pd.NA, 3]),
        column(pd.to_datetime(["2030-01-01 00:00:00", None, "2030-01-01 00:00:02"])),
        column(pd.to_datetime(["2030-01-01", None, "2031-01-01"]).tz_localize("Asia/Tokyo")),
        column([datetime.date(2030, 1, 1), None, datetime.date(2030, 1, 3)]),
        pa.table({"c": [datetime.date(2030, 1, 1), None, datetime.date(2030, 1, 3)]}).to_pandas(
            types_mapper=pd.ArrowDtype
        ),
        column(pd.to_timedelta([1, None, 3], unit="D")),
        np.ma.array([[1], [99], [3]], mask=[[0], [1], [0]]),
        sparse.csr_array([[0], [NAN], [2]]),
    ],
)
def test_kinds_of_numbers(X):
    np.testing.assert_array_equal(encode(X), [[-1, 0], [NAN, 1], [1, 0]])


def test_dates_mean_the_same_in_any_resolution_and_zone():
    dates = pd.to_datetime(["2030-01-01", "2030-01-03"], utc=True)
    other = dates.as_unit("ns").tz_convert("Asia/Tokyo")
    np.testing.assert_array_equal(encode(column(dates.as_unit("s")), column(other)), [[-1], [1]])


def test_categories_match_by_value_and_unknown_ones_are_left_to_imputation():
    found = encode(column(pd.Categorical([3, 3, 5])), column([5.0, NAN, 3.0, 4.0]))
    np.testing.assert_array_equal(found, [[0, 1], [NAN, NAN], [1, 0], [NAN, NAN]])


def test_a_missing_category_seen_in_training_is_one_of_its_own():
    found = encode(column(["None", "None", None]), column([NAN]))
    np.testing.assert_array_equal(found, [[0, 1]])


def test_rare_categories_share_an_input():
    labels = [f"id{n}" for n in range(300)] + ["id299"]
    found = encode(column(pd.Categorical(labels)))
    assert found.sum(0).tolist() == [2] + [1] * 255 + [44]


def test_a_column_that_never_varied_has_no_effect():
    training = pd.DataFrame({"same": [0.1] * 3, "empty": NAN})
    assert not encode(training, pd.DataFrame({"same": [1e9], "empty": 5})).any()


def test_unseen_categories_are_reported(houses, quick):
    frame, price = houses
    model = CheapEnsembleRegressor(**quick).fit(frame, price)
    with pytest.warns(UnseenCategoryWarning, match="'town'.*'Derry'") as caught:
        new = model.predict(frame.assign(town="Derry"))
    assert caught[0].filename == __file__
    ayr, bath = (model.predict(frame.assign(town=town)) for town in ("Ayr", "Bath"))
    assert ((ayr < new) & (new < bath)).all()


def test_numbers_with_a_mistyped_cell_are_no_silent_category():
    with pytest.warns(UserWarning, match="'c' looks like numbers.*'1O'"):
        encode(column([*map(str, range(30)), "1O"]))


@pytest.mark.filterwarnings("ignore::cheap_ensemble.tabular.ExtrapolationWarning")
@pytest.mark.parametrize(
    ("values", "message"),
    [
        ([1, "x"], "'c' must hold numbers, got 'x' in row 1"),
        ([1, -np.inf], "'c' holds infinity in row 1"),
        ([1, 1e300], "'c' holds 1e.300 in row 1, too far"),
        (pd.to_datetime(["2030-01-01"]), "'c' held numbers in training"),
    ],
)
def test_bad_values_are_located(values, message):
    with pytest.raises(ValueError, match=message):
        encode(column([1, 2]), column(values))


@pytest.mark.parametrize(
    ("X", "message"),
    [
        (sparse.csr_array((10**6, 10**6)), "1,000,000 columns, and the limit is 10,000"),
        (
            column([f"id{n}" for n in range(10_001)] * 2),
            "10,001 categories, and the limit is 10,000",
        ),
        (np.tile([[f"id{n}"] for n in range(256)], (2, 80)), "20,480 network inputs"),
    ],
)
def test_limits(X, message):
    with pytest.raises(ValueError, match=message):
        encode(X)


@settings(derandomize=True, deadline=None, database=None)
@given(st.lists(st.integers(-1000, 1000), min_size=2, unique=True), st.integers(-300, 300))
def test_units_standardise_values_of_any_size(integers, exponent):
    values = np.array(integers) * 10.0**exponent
    expected = (integers - np.mean(integers)) / np.std(integers)
    np.testing.assert_allclose(Units.of(values).standardize(values), expected, atol=1e-9)
