"""What a column is taken for: the part that the estimators and the command line share."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from cheap_ensemble.tabular import reading

RNG = np.random.default_rng(0)
MOMENTS = pd.to_datetime(RNG.integers(1.5e9, 1.7e9, 60), unit="s")


def read(cells, **style):
    return reading.read_dates(pa.array(list(cells)), reading.DateStyle(**style))


def texts(dates):
    return [None if np.isnan(s) else reading.date_text(s) for s in dates.seconds]


def kind(cells):
    cells = pa.array(list(map(str, cells)))
    return reading.kind_of(cells, *reading.read_cells(cells, ()))


@pytest.mark.parametrize(
    "layout",
    [
        *("%Y-%m-%d", "%Y/%m/%d %H:%M", "%Y-%m-%dT%H:%M:%S", "%Y-%m-%d %H:%M:%S.%f", "%Y%m%d"),
        *("%d/%m/%Y", "%m/%d/%Y %I:%M %p", "%d.%m.%Y %H.%M.%S", "%d-%m-%y", "%m/%d/%y", "%d.%m.%y"),
        *("%d %b %Y", "%d-%b-%y", "%B %d, %Y", "%A, %d %B %Y at %H:%M", "%d%b%Y:%H:%M:%S", "%Y-%m"),
        *("%Y%m%d%H", "%Y%m%d%H%M", "%Y%m%d%H%M%S", "%m/%d/%Y %I %p"),
        *("%a %b %d %H:%M:%S %Y", "%Y%m%dT%H%M%S", "%b %Y", "%b-%y", "%m/%Y", "%Y年%m月%d日"),
    ],
)
def test_dates_read_back_as_pandas_reads_them_when_told_the_format(layout):
    cells = MOMENTS.strftime(layout)
    expected = (pd.to_datetime(cells, format=layout) - pd.Timestamp(0)).total_seconds()
    assert kind(cells) == "dates"
    np.testing.assert_array_equal(read(cells).seconds, expected)


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["3rd March 2024", "3. März 2024", "3 de marzo de 2024"], ["2024-03-03"] * 3),
        (["2024-01-30", "45322", "45322.5"], ["2024-01-30", "2024-01-31", "2024-01-31 12:00:00"]),
        (["2024Q2", "Q4 2024"], ["2024-04-01", "2024-10-01"]),
        (["1.2.2024", "3.4.2024"], ["2024-02-01", "2024-04-03"]),
        (["13/1/55", "1/2/99", "1/2/03"], ["1955-01-13", "1999-02-01", "2003-02-01"]),
        (["98-01-31", "99-12-01"], ["1998-01-31", "1999-12-01"]),
        (["2024-02-30", "9999-12-31", "2024-01-01 25:00", "1/2/2024x"], [None] * 4),
        (
            ["2024-01-01T00:30+02:00", "2024-01-01T00:30Z"],
            ["2024-01-01 00:30:00", "2024-01-01 02:30:00"],
        ),
        (["Mon, 01 Jan 2024 12:05:00 AM -0330"], ["2024-01-01 00:05:00"]),
    ],
)
def test_dates_by_hand(cells, expected):
    assert texts(read(cells)) == expected


@pytest.mark.parametrize(
    "cells",
    [
        ["01/02/2024", "03/04/2024"],
        [f"{year}-Dec-31" for year in range(10, 24)],
        ["23-01-15", "14-03-22", "20-11-19", "17-07-13"],
        pd.date_range("2024-02", periods=11, freq="MS").strftime("%d/%m/%Y"),
        pd.date_range("2024", periods=20).strftime("%b-%d"),
        sorted(pd.date_range("2020", periods=900).strftime("%d/%m/%y")),
    ],
)
def test_an_order_that_nothing_shows_is_not_guessed(cells):
    dates = read(cells)
    assert dates.unclear == cells[0] and dates.style.order is None and np.isnan(dates.seconds[0])


@pytest.mark.parametrize("shuffled", [False, True])
@pytest.mark.parametrize(
    ("layout", "start", "step", "count"),
    [
        ("%y-%m-%d", "2023", "D", 400),
        ("%y-%m-%d", "2001", "MS", 270),
        ("%y/%m/%d", "2005", "3D", 2300),
        ("%y-%b-%d", "2012", "B", 1000),
        ("%d-%m-%y", "2001", "MS", 270),
        ("%d/%m/%y", "2010", "BMS", 96),
        ("%d-%b-%y", "2024", "MS", 12),
        ("%d/%m/%Y", "2020", "MS", 30),
        ("%m/%d/%Y", "2020", "QS", 12),
        ("%b-%y", "2001", "MS", 270),
        ("%b-%y", "2024", "MS", 12),
    ],
)
def test_the_spacing_of_dates_shows_their_order(layout, start, step, count, shuffled):
    days = pd.date_range(start, periods=count, freq=step)
    days = days[np.random.default_rng(0).permutation(count)] if shuffled else days
    assert texts(read(days.strftime(layout))) == list(days.astype(str))


@pytest.mark.parametrize("layout", ["%m/%d/%Y", "%d/%m/%Y"])
def test_sorted_rows_show_the_order(layout):
    days = pd.date_range("2010", periods=120, freq="BMS")
    assert texts(read(days.strftime(layout))) == list(days.astype(str))


@pytest.mark.parametrize("step", [1, 151])
def test_days_without_a_year_are_no_years_and_have_no_weekday(step):
    days = pd.date_range("2012", periods=366)[np.arange(366) * step % 366]
    dates = read(days.strftime("%b-%d"))
    assert texts(dates) == list(days.strftime("%m-%d"))
    assert reading.cycles_in(dates.seconds) == ["month"]


def test_one_impossible_day_does_not_turn_the_years_around():
    dates = read([*MOMENTS.strftime("%d/%m/%y"), "31/02/21"])
    assert dates.style.order == "dmy" and np.isnan(dates.seconds).sum() == 1


@pytest.mark.parametrize(
    ("step", "count", "expected"),
    [
        ("h", 24, []),
        ("h", 24 * 5, ["hour"]),
        ("D", 200, ["weekday"]),
        ("7D", 60, ["month"]),
        ("MS", 40, ["month"]),
        ("YS", 40, []),
        ("31h", 400, ["month", "weekday", "hour"]),
    ],
)
def test_only_cycles_that_the_dates_go_through_are_used(step, count, expected):
    seconds = (pd.date_range("2020", periods=count, freq=step) - pd.Timestamp(0)).total_seconds()
    assert reading.cycles_in(seconds.to_numpy()) == expected


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        ([2, 4, "5more", 3], "labels"),
        (["<1", *range(1, 21), ">20"], "labels"),
        ([1, 2, 3, "none given"] * 2, "labels"),
        ([*range(536000, 536100), "C536379", "C536383", "C536391"], "labels"),
        ([250.83, 276, 648, 8, 197, "V57", "V45", "E909"], "labels"),
        ([22752, 21730, 22633, 22632, "85123A", "84406B", "84029G"], "labels"),
        (["1.2.10", "1.3.11", "2.0.12"], "labels"),
        (["3-1-20", "May", "June"], "labels"),
        (["never", *MOMENTS[:4].astype(str)], "dates"),
        ([4, 6, 8] * 9 + ["rotary"], "labels"),
        ([*range(1, 17), "A", "B", "C"] * 4 + ["13 15", "C D"], "labels"),
        ([f"{n:03}" for n in range(1, 200)] * 3 + ["136A"] * 4, "labels"),
        ([*range(1, 200)] * 3 + ["136A"], "numbers"),
        ([*range(40)] * 3 + ["T", "M"] * 9, "numbers"),
        ([*range(18, 60)] * 3 + ["refused"] * 9, "numbers"),
        ([*range(40)] * 3 + ["O7"] * 3, "numbers"),
        ([0, 1, 2] * 9 + ["l"], "numbers"),
        ([*range(30), "1O", "2O", "l5", "O7"], "numbers"),
        ([*range(30), "12k", "3M", "300g"], "numbers"),
        ([0.7, 1.2, 3.4, "<1"], "numbers"),
        (range(20_150_000, 20_160_000, 1000), "numbers"),
    ],
)
def test_codes_and_levels_are_told_from_mistyped_numbers(cells, expected):
    assert kind(cells) == expected


@pytest.mark.parametrize(
    ("columns", "expected"),
    [
        ({"a": [*range(20), -999]}, {-999: ["a"]}),
        ({"a": [*range(20), 999.9]}, {999.9: ["a"]}),
        ({"a": [*range(650, 2000, 50), *[-200] * 3]}, {-200: ["a"]}),
        ({"a": [*range(20), *[888] * 3], "b": [*range(30), *[888] * 3]}, {888: ["a", "b"]}),
        ({"a": [*range(326, 18_000, 9), -999]}, {-999: ["a"]}),
        ({"a": [*range(326, 18_000, 9), *[-200] * 3]}, {-200: ["a"]}),
        ({"a": [*range(32, 60), -999, -998]}, {-999: ["a"], -998: ["a"]}),
        ({"a": [*range(32, 60), *[-8, -7] * 3]}, {-8: ["a"], -7: ["a"]}),
        ({"a": [*range(1, 6)] * 3 + [98, 99]}, {99: ["a"], 98: ["a"]}),
        ({"one loss": [*range(326, 18_000, 9), -200], "steps": [-10, -5, 0, 5, 10] * 9}, {}),
        ({"outlier": [*range(20), 5000], "capped": [*range(20), *[500] * 5]}, {}),
        ({"scores": range(100), "signs": [-1, 0, 1] * 20, "flag": [-1, 1] * 20}, {}),
        ({"often zero": [*[0] * 30, *range(500, 520)], "empty": [np.nan]}, {}),
    ],
)
def test_codes_for_missing_values(columns, expected):
    assert reading.missing_codes({k: np.array(v, float) for k, v in columns.items()}) == expected


def test_ordinary_columns_have_no_code_for_missing_values():
    rng = np.random.default_rng(1)
    draws = [
        rng.normal(0, 30, (200, 50)),
        rng.poisson(2, (200, 50)),
        rng.lognormal(2, 1, (200, 50)),
    ]
    assert not reading.missing_codes(dict(enumerate(np.hstack(draws).round().T)))


def test_the_logarithm_suits_only_positive_targets_with_a_long_tail():
    normal = np.random.default_rng(2).normal(size=500)
    assert reading.suits_logarithm(np.exp(normal))
    for target in (normal, normal + 5, np.exp(normal) - 1, np.exp(normal) + 1000):
        assert not reading.suits_logarithm(target)
