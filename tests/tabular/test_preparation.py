"""The estimators on the columns of real tables."""

import warnings

import numpy as np
import pandas as pd
import pytest
from dateutil import tz

from cheap_ensemble.tabular import CheapEnsembleRegressor, ColumnWarning, ExtrapolationWarning
from cheap_ensemble.tabular._preparation import Preparation

pytestmark = pytest.mark.filterwarnings("error::cheap_ensemble.tabular.ColumnWarning")


def prepare(training, new=None):
    preparation, plain = Preparation.learn(pd.DataFrame(training))
    return plain if new is None else preparation.apply(pd.DataFrame(new))


@pytest.mark.parametrize(
    ("name", "values", "kept_as"),
    [("customer", [f"C{n}" for n in range(160)], "category"), ("row_id", range(160), float)],
)
def test_identifiers_are_left_out_unless_their_type_says_otherwise(
    houses, quick, name, values, kept_as
):
    frame, price = houses
    expected = CheapEnsembleRegressor(**quick).fit(frame, price).predict(frame)
    wider = frame.assign(**{name: values})
    with pytest.warns(ColumnWarning, match=f"'{name}' is left out") as caught:
        model = CheapEnsembleRegressor(**quick).fit(wider, price)
    assert caught[0].filename == __file__
    np.testing.assert_array_equal(model.predict(wider), expected)
    assert name in prepare(wider.astype({name: kept_as}))


def test_a_table_of_identifiers_alone_gives_the_mean(quick):
    X, y = pd.DataFrame({"name": [f"n{n}" for n in range(40)]}), np.arange(40.0)
    with pytest.warns(ColumnWarning):
        model = CheapEnsembleRegressor(**quick).fit(X, y)
    assert model.predict(X) == pytest.approx(19.5, abs=1)


def test_trend_season_weekday_and_hour_are_learned_from_text(quick, tmp_path):
    rng = np.random.default_rng(0)
    times = pd.Series(pd.to_datetime(rng.integers(1.6e9, 1.7e9, 900), unit="s"))
    parts = [
        (times - times.mean()) / times.std(),
        2 * times.dt.month.isin([11, 12, 1, 2]),
        2 * (times.dt.weekday > 4),
        1.4 * np.cos((times.dt.hour - 15) * np.pi / 12),
    ]
    X, y = pd.DataFrame({"t": times.dt.strftime("%m/%d/%Y %I:%M %p")}), sum(parts)
    CheapEnsembleRegressor(**quick | {"max_epochs": 40}).fit(X[:700], y[:700]).save(tmp_path)
    model = CheapEnsembleRegressor.load(tmp_path)
    # Without any one part, a quarter of the variance would be left.
    assert model.score(X[700:], y[700:]) > 0.93
    as_dates = pd.DataFrame({"t": times.dt.floor("min")})
    np.testing.assert_array_equal(model.predict(as_dates), model.predict(X))
    unclear = X.t.str[3:5].astype(int) <= 12
    np.testing.assert_array_equal(model.predict(X[unclear]), model.predict(X)[unclear])


@pytest.mark.parametrize("zone", ["Asia/Tokyo", "Europe/Berlin", tz.tzoffset(None, 19800)])
def test_weekdays_are_those_of_the_training_zone(zone):
    days = pd.date_range("2024-03-20", periods=30, tz=zone)
    for new in (days.tz_convert("UTC"), days.tz_convert("America/Lima").astype(str)):
        assert list(prepare({"d": days}, {"d": new})["d (weekday)"]) == list(days.day_name())


def test_unclear_dates_are_left_out_and_cells_that_are_none_are_missing():
    with pytest.warns(ColumnWarning, match="'d' is left out.*'01/02/2024'"):
        assert list(prepare({"d": ["01/02/2024", "03/04/2024"], "x": [1, 2]})) == ["x"]
    with pytest.warns(ColumnWarning, match="'d' looks like dates, but 'soon' in row 1"):
        found = prepare({"d": ["1970-01-01", "1970-01-03"]}, {"d": ["1970-01-02", "soon", None]})
    np.testing.assert_array_equal(found["d"], [86_400, np.nan, np.nan])
    with pytest.raises(ValueError, match="'d' held dates in training, and now holds .*3"):
        prepare({"d": pd.to_datetime(["2024", "2025"])}, {"d": [3]})


@pytest.mark.parametrize(
    "cells",
    [["1.5", " ", "2000"], [1.5, "?", 2000], ["$1.50", None, "$2,000"], ["1,5", "", "2.000"]],
)
def test_numbers_that_arrive_as_text_are_numbers(cells):
    np.testing.assert_array_equal(prepare({"x": cells})["x"], [1.5, np.nan, 2000])
    assert list(prepare({"x": cells}, {"x": [7.25]})["x"]) == [7.25]


def test_digits_that_were_made_text_stay_categories():
    assert list(prepare({"zip": ["10115", "20095", "10115"]})["zip"]) == ["10115", "20095", "10115"]


def test_a_code_for_missing_values_is_pointed_out(quick):
    values = np.array([*range(30), -999.0])
    with pytest.warns(ColumnWarning, match="-999 in column 'x'.*NaN"):
        prepare({"x": values})
    with pytest.warns(ColumnWarning, match="-999 in y"):
        CheapEnsembleRegressor(**quick).fit(np.arange(31)[:, None], values)


def test_values_far_outside_the_training_range_are_reported():
    training = {"x": [10, 20], "day": pd.to_datetime(["2024-01-01", "2024-01-31"])}
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        prepare(training, training | {"x": [5, 25]})
    with pytest.warns(ExtrapolationWarning, match="'x' holds 26 in row 1.* range of 10 to 20"):
        prepare(training, training | {"x": [5, 26]})
    with pytest.warns(ExtrapolationWarning, match="2024-03-01 .* of 2024-01-01 to 2024-01-31"):
        prepare(training, training | {"day": ["2024-03-01", None]})


def seconds(*days):
    return (pd.to_datetime(list(days)) - pd.Timestamp(0)).total_seconds()


@pytest.mark.parametrize(
    ("training", "expected"),
    [
        (["13/01/2014", "20/12/2014"], ["2014-08-01", "2014-07-02", None]),
        (["2014-01-13", "2014-12-20"], [None, None, "2014-01-22"]),
    ],
)
def test_a_date_is_read_without_regard_to_the_other_new_rows(training, expected):
    with pytest.warns(ColumnWarning, match="looks like dates, but .* does not fit"):
        found = prepare({"d": training}, {"d": ["01/08/2014", "02/07/2014", "01/22/2014"]})
    np.testing.assert_array_equal(found["d"], seconds(*expected))


@pytest.mark.parametrize("name", ["Unnamed: 0", "Unnamed: 0.1", ""])
@pytest.mark.parametrize(
    "index", [[1, 2, 3, 4], [0, 1, 0, 1], ["a", "b", "a", "b"], [1, 2, None, 4]]
)
def test_a_saved_index_is_left_out(name, index):
    with pytest.warns(ColumnWarning, match=f"'{name}' is left out"):
        assert list(prepare({name: index, "x": [5, 6, 7, 9]})) == ["x"]


@pytest.mark.parametrize("dtype", [float, object, "Int64"])
def test_a_gap_does_not_turn_dates_and_identifiers_into_numbers(dtype):
    days = [*(f"2024-01-{day}" for day in range(26, 32)), None]
    integers = pd.Series([*range(20240126, 20240132), None], dtype=dtype)
    with pytest.warns(ColumnWarning, match="'user_id' is left out.*Float64"):
        found = prepare({"d": integers, "user_id": integers})
    assert list(found) == ["d"]
    np.testing.assert_array_equal(found["d"], seconds(*days))
    stated = integers.astype("Float64")
    assert list(prepare({"d": stated, "user_id": stated}).iloc[0]) == [20240126] * 2


@pytest.mark.parametrize("unit", ["ns", "us", "s"])
@pytest.mark.parametrize("kind", ["timestamp[{}]", "timestamp[{}, tz=UTC]", "duration[{}]"])
def test_arrow_times_are_seconds(kind, unit):
    times = pd.Series(pd.to_datetime([1.7e9, None, 1.8e9], unit="s", utc="tz" in kind))
    times = times - pd.Timestamp(0) if "duration" in kind else times
    column = {"t": times.astype(f"{kind.format(unit)}[pyarrow]")}
    np.testing.assert_array_equal(prepare(column, column)["t"], [1.7e9, np.nan, 1.8e9])


@pytest.mark.parametrize(
    ("training", "new", "expected"),
    [
        (["01", "02", "3+", "10"], [1, 2.0, 10], ["01", "02", "10"]),
        ([" Private", " State  gov"], ["Private", "state gov "], ["Private", "State gov"]),
        (
            ["a", "A", "?", "None"],
            ["A", "?", None, "n/a", "None"],
            ["A", "gap", "gap", "gap", "None"],
        ),
        (["true", "false"], [True, False], ["true", "false"]),
        (
            pd.Categorical([" a", "a", "?", "07"]),
            [" a", "a", "?", 7, "b"],
            [" a", "a", "?", "07", "b"],
        ),
    ],
)
def test_categories_are_matched_as_on_the_command_line(training, new, expected):
    twice = pd.concat([pd.Series(training)] * 2)
    assert list(prepare({"c": twice}, {"c": new})["c"].astype(object).fillna("gap")) == expected


def test_a_loaded_model_matches_categories_too(quick, tmp_path):
    X = pd.DataFrame({"c": np.resize(["01", "02", "?"], 60)})
    model = CheapEnsembleRegressor(**quick).fit(X, np.arange(60) % 3)
    model.save(tmp_path)
    found = CheapEnsembleRegressor.load(tmp_path).predict(pd.DataFrame({"c": [1, 2, np.nan]}))
    np.testing.assert_array_equal(found, model.predict(X[:3]))


def test_a_bound_at_an_end_of_the_numbers_is_its_number():
    ages = ["<17", *map(str, range(17, 90)), "90+", "90+"]
    with pytest.warns(ColumnWarning, match="'<17' is read as the number at its bound, 17 .3 such"):
        assert list(prepare({"age": ages})["age"]) == [17, *range(17, 90), 90, 90]
    with pytest.warns(ColumnWarning) as caught:
        found = prepare({"age": ages}, {"age": ["90+", "45+", "20"]})
    np.testing.assert_array_equal(found["age"], [90, np.nan, 20])
    assert "'45+' in row 1 does not fit" in str(caught[-1].message)


@pytest.mark.parametrize("other", [None, "missing"])
def test_two_ways_to_say_nothing_stay_apart(other):
    column = prepare({"c": ["N/A", other, "yes"] * 4})["c"]
    assert list(column.astype(object).fillna("gap")[:3]) == ["N/A", other or "gap", "yes"]


def test_a_later_column_without_a_name_is_kept_if_it_repeats():
    table = {"x": np.arange(12.0), "Unnamed: 1": list("abc") * 4, "Unnamed: 2": [1, 2] * 6}
    assert list(prepare(table)) == list(table)


def test_sparse_columns_take_a_zero_weight():
    frame = pd.get_dummies(pd.Series(list("abb")), sparse=True)
    _, plain = Preparation.learn(frame, np.array([True, False, True]))
    np.testing.assert_array_equal(plain, [[1, 0], [0, 1]])
