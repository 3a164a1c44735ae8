import numpy as np
import pytest

from cheap_ensemble.tabular._limits import MAX_CATEGORIES, MAX_CLASSES, MAX_COLUMNS
from cheap_ensemble.tabular._preparation import Preparation


def table(**columns):
    n_rows = len(next(iter(columns.values())))
    columns = {"w": np.arange(n_rows) % 3 + 0.5, "y": np.arange(n_rows) % 4 + 0.5} | columns
    rows = [columns, *zip(*columns.values(), strict=True)]
    return "".join(",".join(map(str, row)) + "\n" for row in rows)


def reported(result, name):
    (column,) = [column for column in result.report if column.name == name]
    return f"{column.read_as}: {column.detail}"


@pytest.mark.parametrize(
    ("name", "cells", "expected"),
    [
        ("x", [1, "", 2.5, 3], "numbers: 1 to 3; 1 missing"),
        ("x", ["$1", "$2", "$2", "$4"], "numbers: 1 to 4; '$'"),
        ("x", ["b", "a", "NA", "b"], "categories: 2: 'a', 'b'; 1 missing"),
        ("x", ["TRUE", "true", "False", "false"], "categories: 2: 'false', 'true'"),
        ("x", ["Aa", "AA", "AA", "Aa"], "categories: 2: 'AA', 'Aa'; some differ only in letter"),
        ("x", ["Na", "K", "Na", "K"], "categories: 2: 'K', 'Na'"),
        ("x", ["+", "-", "-", "+"], "categories: 2: '+', '-'"),
        ("x", ["3rd", "3rd", "3rd", "1st"], "categories: 2: '1st', '3rd'"),
        (
            "x",
            ["01", "02", "11", "01"],
            "categories: 3: '01', '02', '11'; codes with leading zeros",
        ),
        ("x", ["012", "5", "340", "7"], "numbers: 5 to 340"),
        ("x", ["Ann", "Bo", "Cy", "Di"], "left out: ID-like: 4 different values"),
        ("customerId", [8, 3, 5, 1], "left out: ID-like"),
        ("store_id", [8, 3, 3, 1], "numbers: 1 to 8; ID-like"),
        ("paid", [8, 3, 5, 1], "numbers: 1 to 8"),
        ("serial", range(100, 130), "numbers: 100 to 129; ID-like"),
        (
            "x",
            ["2024-01-31", "31/01/2024", "1 Feb 2024", ""],
            "dates: 2024-01-31 to 2024-02-01; trend; 1 missing",
        ),
        ("x", ["01/02/2024", "03/02/2024", "04/03/2024"], "left out: dates: '01/02/2024' can be"),
        ("x", [*np.arange(20240126.0, 20240132), ""], "dates: 2024-01-26 to 2024-01-31"),
        ("x", [0, 1, 2, "3+", 0, 0], "categories: 4: '0', '1', '2', '3+'"),
        ("x", [113803, "PC 17599", 347082, "A/5 21171", 1601, "CA. 2343"] * 2, "categories: 6"),
        ("x", ["", "NA", "", ""], "left out: has no values"),
        ("x", [2, 2, 2, 2], "left out: always 2"),
        ("y", ["None", "mild", "None", "mild"], "target, classes: 2: 'None', 'mild'"),
        ("y", [0, "1.0", 1, 0], "target, classes: 2: '0', '1'; --task regression"),
        ("y", [1, 2, 3, 1], "target, numbers: 1 to 3; few values"),
    ],
)
def test_each_column_is_reported_as_it_was_read(learn, name, cells, expected):
    result = learn(table(**{name: cells}))
    assert reported(result, name).startswith(expected)
    assert (name in result.features) == expected.startswith(("numbers", "categories", "dates"))


def test_options_overrule_what_a_column_looks_like(learn):
    content = table(
        rooms=[1, 2, "3+", 2], hour=["01", "12", "23", "12"], x=[1, 2, 3, 4], y=[0, 1] * 2
    )
    result = learn(
        content, categorical=["ROOMS"], numeric=["hour"], ignore=["x"], task="regression"
    )
    assert result.features.drop(columns="w").to_dict("list") == {
        "rooms": ["1", "2", "3+", "2"],
        "hour": [1, 12, 23, 12],
    }
    assert result.schema.classes is None
    assert learn(table(y=[10, 9, 9, 10]), task="classification").schema.classes == ["9", "10"]


def test_the_estimator_does_not_overrule_numeric_columns_with_a_gap(learn):
    cells = [*range(20240126, 20240132), ""]
    features = learn(table(d=cells, user_id=cells), numeric=["d", "user_id"]).features
    assert list(Preparation.learn(features)[1].iloc[0]) == [0.5, 20240126, 20240126]


def test_rows_without_a_target_are_skipped_and_reported(learn, notes):
    result = learn(table(x=[1, 2, 3, 4], y=[5, "n/a", 6, ""]))
    assert list(result.features["x"]) == [1, 3]
    assert notes == ["skipped 2 rows without a value for the target 'y', first line 3 (data row 2)"]


def test_a_row_of_totals_without_a_label_is_skipped(learn, notes):
    assert list(learn(table(y=[1, 2, 3, 4, 5, 15])).targets["y"]) == [1, 2, 3, 4, 5]
    assert "is the sum of the values above it" in notes[0]


def test_a_category_called_total_is_no_row_of_totals(learn, apply):
    training = table(brand=["Total", "Shell", "Shell", "Total"])
    assert len(learn(training).features) == 4
    assert list(apply(training, "w,brand\n1,Total\n").features["brand"]) == ["Total"]


@pytest.mark.parametrize(
    "times",
    [
        [30, 4, 100],
        ["2024-02-01", "2023-12-31 08:00", "2024-10-01"],
        ["1/2/2024", "31/12/2023", "1/10/2024"],
        ["2024-10-27 02:10+01:00", "2024-10-27 02:40+02:00", "2024-10-28"],
    ],
)
def test_rows_are_sorted_in_time(learn, times):
    assert list(learn(table(t=times, y=[2, 1, 3]), order_by="t").targets["y"]) == [1, 2, 3]


def test_the_group_column_is_no_feature(learn):
    result = learn(table(site=[7, 7, 9, 8]), group="site")
    assert list(result.row_labels) == ["7", "7", "9", "8"] and list(result.features) == ["w"]


@pytest.mark.parametrize(
    ("columns", "roles", "message"),
    [
        ({"y": [2, 2, 2]}, {}, "the target 'y' is 2 in every row"),
        ({"y": ["", "NA", ""]}, {}, "the target 'y' has no values"),
        ({"y": ["a", "b", "c"]}, {}, "nearly every row has its own"),
        ({"y": ["a", "b", "a"]}, {"task": "regression"}, "column 'y': 'a' is not a number"),
        ({"z": ["a", "b", "a"]}, {"targets": ["y", "z"]}, "several targets must all be numbers"),
        ({"w": ["a", "b", "c"]}, {}, "no column is left to predict from\n  'w': ID-like"),
        ({"g": ["a", "", "b"]}, {"group": "g"}, "line 3 .* column 'g': .* value in every row"),
        ({"t": ["1/2/2024"] * 3}, {"order_by": "t"}, "line 2 .* got '1/2/2024'"),
        ({"x": [1, 2, 3]}, {"ignore": ["Y"]}, "'y' is named by --target and --ignore"),
        ({"x": [1, 2, 3]}, {"ignore": ["q"]}, "no column 'q' for --ignore"),
        (
            {"x": [f"c{n // 2}" for n in range(2 * MAX_CATEGORIES + 2)]},
            {},
            "categories, and the limit",
        ),
        ({"y": [f"c{n // 2}" for n in range(2 * MAX_CLASSES + 2)]}, {}, "classes, and the limit"),
        ({f"x{n}": [1] for n in range(MAX_COLUMNS)}, {}, "feature columns, and the limit"),
    ],
)
def test_a_table_that_cannot_be_learned_from_is_refused(learn, columns, roles, message):
    with pytest.raises(ValueError, match=message):
        learn(table(**columns), **roles)


def test_new_columns_are_matched_by_name_and_others_are_not_read(apply):
    new = apply(table(x=[1, 2, 3]), "junk,X , w,junk\n?!,5,6,1\n").features
    assert new.to_dict("list") == {"w": [6], "x": [5]}


def test_an_underscore_in_a_name_matches_a_space(apply):
    assert list(apply(table(fly_ash=[1, 2, 3]), "Fly Ash,w\n5,6\n").features["fly_ash"]) == [5]


def test_names_that_differ_only_in_case_stay_apart(apply):
    training = table(t=[1, 2, 3], T=[4, 5, 7])
    assert apply(training, "T,t,w\n9,8,7\n").features.to_numpy().tolist() == [[7, 8, 9]]
    with pytest.raises(ValueError, match="no column 'T' that the model was fitted on"):
        apply(training, "t,w\n8,7\n")


def test_codes_survive_a_spreadsheet_and_ids_stay_as_typed(apply, notes):
    training = table(code=["01", "02", "10", "01"], ok=["true", "false"] * 2)
    new = apply(
        training, "id,w,code,ok\n007,1,1,TRUE\n1e3,1,10.0,False\nNA,1,02,true\n", keep=["ID"]
    )
    assert list(new.features["code"]) == ["01", "10", "02"]
    assert list(new.features["ok"]) == ["true", "false", "true"]
    assert new.kept == [["007", "1e3", "NA"]] and notes == []


def test_a_code_for_missing_values_is_pointed_out_until_it_is_named(learn, notes):
    content = table(a=[*range(20), -999], b=[-999, *range(500, 2500, 100)])
    learn(content)
    assert len(notes) == 1 and "-999 in 'a', 'b'" in notes[0] and "--missing=-999" in notes[0]
    assert learn(content, {"missing": ("-999",)}).features["b"].min() == 500 and len(notes) == 1


DAY_FIRST = ["13/01/2024", "01/02/2024", "20/03/2024"]


@pytest.mark.parametrize(
    ("training", "new", "stated", "expected", "note"),
    [
        (DAY_FIRST, ["02/03/2024"], {}, "2024-03-02", None),
        (DAY_FIRST, ["2024-03-02"], {}, "2024-03-02", None),
        (DAY_FIRST, ["02/03/2024"], {"date_order": "mdy"}, "2024-02-03", None),
        (DAY_FIRST, ["02/03/2024", "02/13/2024"], {}, "2024-02-03", "read as mdy and not as dmy"),
        (DAY_FIRST, ["02/03/2024", "03/03/2024", "02/13/2024"], {}, "2024-03-02", "the order dmy"),
        (
            DAY_FIRST,
            ["02/03/2024"] * 20_000 + ["04/03/2024", "02/13/2024"],
            {},
            "2024-03-02",
            "no date",
        ),
        (DAY_FIRST, ["soon"], {}, "NaT", "line 2 (data row 1), column 'day': 'soon' is no date"),
        (DAY_FIRST, ["01/01/2030"], {}, "2030-01-01", "range of 2024-01-13 to 2024-03-20"),
        (["2024-01-13", "2024-03-20"], ["02/03/2024"], {}, "NaT", "pass --date-order"),
    ],
)
def test_new_dates_are_read_as_fit_read_them(apply, notes, training, new, stated, expected, note):
    found = apply(table(day=training), table(day=new), stated).features["day"]
    assert str(found.to_numpy("datetime64[D]")[0]) == expected
    assert note in notes[0] if note else notes == []


def test_new_rows_may_lack_a_column_of_dates(apply, notes):
    new = apply(table(day=DAY_FIRST), "w\n1\n").features
    assert list(new) == ["w", "day"] and new["day"].isna().all() and "lacks the dates" in notes[0]


def test_unclear_dates_are_read_once_their_order_is_stated(learn):
    days = learn(table(day=["01/02/03", "02/02/03"]), {"date_order": "ymd"}).features["day"]
    assert list(days.astype(str)) == ["2001-02-03", "2002-02-03"]


def test_a_value_that_would_overflow_the_networks_is_located(apply):
    with pytest.raises(ValueError, match=r"line 3 .* column 'w': 1e\+200 is too far"):
        apply(table(y=[1, 2, 4]), "w\n1\n1e200\n")


def test_odd_new_rows_are_reported(apply, notes):
    apply(table(kind=["a", "b", "a"]), "w,kind,other\n1,c,\n99,c,\n1,d,\n,,kg\n")
    assert "'kind': 3 rows with a category unseen in training, such as 'c', 'd'" in notes[0]
    assert "'w': 1 row far outside the training range of 0.5 to 2.5" in notes[1]
    assert notes[2:] == [
        "2 missing cells, in 'w', 'kind'",
        "predicted 1 row without a value for any feature, first line 5 (data row 4)",
    ]


def test_a_bound_is_a_number_only_at_an_end_of_the_column(learn, apply, notes):
    training = table(age=[*range(17, 90), "90+"])
    assert list(learn(training).features["age"]) == list(range(17, 91)) and "'90+'" in notes[0]
    assert list(apply(training, "w,age\n1,90+\n").features["age"]) == [90]
    assert list(learn(table(x=["<0.5", 0.7, 1.2, 3])).features["x"]) == [0.5, 0.7, 1.2, 3]
    for slip in ("45+", "<1"):
        with pytest.raises(ValueError, match="is not a number"):
            learn(table(x=[0.7, 1.2, 3, 50.5, slip]))


def test_one_word_does_not_turn_a_numeric_target_into_classes(learn):
    with pytest.raises(ValueError, match="'five' is not a number"):
        learn(table(y=[3, 4, 5] * 9 + ["five"]))


@pytest.mark.parametrize("end", ["6\x1a", '"6\x1a"\n', '"6"\x1a', "6\r\n\x1a"])
def test_the_end_mark_of_a_dos_file_is_no_data(learn, end):
    assert list(learn(f"x,y\n1,2\n3,4\n5,{end}").targets["y"]) == [2, 4, 6]


@pytest.mark.parametrize("delimiter", [" ", ","])
def test_the_footer_that_numpy_writes_is_no_data(learn, notes, tmp_path, delimiter):
    path, rows = tmp_path / "saved.txt", [[1, 2], [3, 4], [5, 7]]
    np.savetxt(path, rows, delimiter=delimiter, header="x y", footer="the end\nof run 3")
    assert list(learn(path).targets["y"]) == [2, 4, 7] and "'# the end'" in notes[-1]
    assert list(learn("x,y\na,1\n# b,2\na,3\n# b,5\n").targets["y"]) == [1, 2, 3, 5]
