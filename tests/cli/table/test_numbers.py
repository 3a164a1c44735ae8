import re

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cheap_ensemble.tabular.reading._numbers import read_numbers, read_plain_numbers

NO = np.nan


@pytest.mark.parametrize(
    ("text", "point", "comma", "unit"),
    [
        ("12", 12, 12, ""),
        ("1.234", 1.234, 1234, ""),
        ("-1,234", -1234, -1.234, ""),
        ("0.234", 0.234, NO, ""),
        ("1234,567", NO, 1234.567, ""),
        ("1,234,567", 1234567, NO, ""),
        ("12,34,567.5", 1234567.5, NO, ""),
        ("1.234,5", NO, 1234.5, ""),
        ("+.5", 0.5, NO, ""),
        ("1,5E-3", NO, 0.0015, ""),
        ("12-", -12, -12, ""),
        ("１２．５", 12.5, NO, ""),
        ("($1,200.50)", -1200.5, NO, "$"),
        ("12,5 %", NO, 0.125, "%"),
        ("3 m²", 3, 3, "m²"),
        *[
            (text, NO, NO, "")
            for text in ["1,23,4", "1 2", "--1", "(1", "1e999", "inf", "1_000", "10²", "2024-01-31"]
        ],
    ],
)
def test_a_cell_is_read_under_both_marks(text, point, comma, unit):
    readings = read_numbers(pa.array([text]))
    np.testing.assert_array_equal([readings.values[mark][0] for mark in ".,"], [point, comma])
    assert not readings.readable[0] or readings.units[0] == unit


@settings(derandomize=True, max_examples=60, deadline=None, database=None)
@given(st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=1, max_size=5))
def test_printed_numbers_read_back_exactly(numbers):
    for form in ("{!r}", "{:+.17e}", "{:,}"):
        texts = [form.format(number) for number in numbers]
        swapped = [text.translate(str.maketrans(".,", ",.")) for text in texts]
        np.testing.assert_array_equal(read_numbers(pa.array(texts)).values["."], numbers)
        np.testing.assert_array_equal(read_numbers(pa.array(swapped)).values[","], numbers)


@settings(derandomize=True, max_examples=400, deadline=None, database=None)
@given(st.from_regex(r"[+-]?[019]{0,4}[.,]?[019]{0,4}(e-?1|e999|f)?|nan|inf|0x1", fullmatch=True))
def test_the_fast_reading_of_plain_numbers_is_the_general_one(text):
    cells = pa.array([text, "1"])
    if fast := read_plain_numbers(cells):
        np.testing.assert_equal(fast.values, read_numbers(cells).values)
    else:
        assert not re.fullmatch(r"-?\d+(\.\d+)?", text)


def table(*cells, separator=";"):
    return "".join(
        f"{cell}{separator}{y}\n" for cell, y in zip(["x", *cells], "y2345678", strict=False)
    )


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (["1", "2O", "3"], r"line 3 \(data row 2\), column 'x': '2O' is not a number"),
        (["1.5", "2.5", "3..5"], r"line 4 \(data row 3\), column 'x': '3..5' is not a number"),
        (["1.5", "2,5", "3.5"], "line 3 .* '2,5' does not fit the decimal point"),
        (["6.43", "6,575", "7.185"], "line 3 .* '6,575' reads as 6575, far beyond"),
        (["1", "inf", "3"], "'inf' is not a number"),
        (["1", "#DIV/0!", "3"], "'#DIV/0!' is not a number"),
        (["kg", "2", "3"], "line 2 .* delete the row if it holds units"),
        (["1 kg", "2 kg", "300 g", "4 kg"], "'300 g' is not a number in 'kg'"),
        (["10%", "20", "30%"], "'20' is not a number in '%'"),
        (["1.234", "5.678"], "'1.234' is 1.234 with a decimal point and 1234 with .* --decimal"),
        (["1,234", "900"], "'1,234' is 1234 with a decimal point and 1.234 with"),
    ],
)
def test_mistyped_and_unclear_cells_are_errors(learn, cells, message):
    with pytest.raises(ValueError, match=message):
        learn(table(*cells))


def test_numbers_outnumbered_by_one_word_are_still_numbers(learn):
    content = "x,y\n" + "".join(f"{n if n < 10 else 'unknown'},{n}\n" for n in range(30))
    with pytest.raises(ValueError, match=r"'unknown' is not a number \(20 such cells\).*--missing"):
        learn(content)
    assert learn(content, {"missing": ("unknown",)}).features["x"].sum() == 45


def test_one_error_lists_every_faulty_column_by_its_line_in_the_file(learn):
    with pytest.raises(ValueError, match=r"line 5 \(data row 2\), column 'a'.*\n.*column 'y'"):
        learn("Title\na,y\n1,2\n\nl,3\n2,4x\n3,5\n")


@pytest.mark.parametrize(
    ("content", "stated", "expected"),
    [
        (table("1.234", "5.678", separator=","), {}, [1.234, 5.678]),
        (table("1.234", "5.678", separator="\t"), {}, [1.234, 5.678]),
        (table('"1,234"', "900", separator=","), {}, [1234, 900]),
        (table("1.234", "5.678"), {"decimal": ","}, [1234, 5678]),
        (table("1.5", "6,575"), {"decimal": "."}, [1.5, 6575]),
        ("x;y\n1.234;0,5\n5.678;2\n", {}, [1234, 5678]),
        ("x;z;y\n47.25;1,5;0,5\n8.125;2,5;2\n9.5;3;1\n", {}, [47.25, 8.125, 9.5]),
        (table("10%", "0", "2,5%"), {}, [0.1, 0, 0.025]),
        (table("-999", "1", "-999.0", "2"), {"missing": ("-999",)}, [NO, 1, NO, 2]),
    ],
)
def test_the_decimal_mark_comes_from_the_column_the_file_or_the_user(
    learn, content, stated, expected
):
    np.testing.assert_array_equal(learn(content, stated).features["x"], expected)


@pytest.mark.parametrize(
    ("training", "new", "expected"),
    [
        (table("1,5", "2,25"), "x;z\n1,234;a\n", 1.234),
        (table("1,5", "2,25"), "x\n1,234\n", 1.234),
        (table("1.500,5", "2,25"), "x;z\n1.234;a\n", 1234),
        (table("1500.5", "2.25"), "x;z\n1,234;a\n", 1234),
        (table("1,5", "2,25"), "x,z\n1.234,a\n", 1.234),
        (table("1,5", "2,25"), "x;z\n1.234;a\n1.5;a\n2.5;a\n", 1.234),
        (table("1.5", "2.25", separator=","), "x;z\n1,75;a\n", 1.75),
    ],
)
def test_predict_reads_as_fit_did_where_the_new_file_is_unclear(apply, training, new, expected):
    assert apply(training, new).features["x"].iloc[0] == expected


def test_predict_refuses_a_reading_that_training_makes_absurd(apply):
    with pytest.raises(ValueError, match="'1,234' reads as 1234, far beyond"):
        apply(table("1.5", "2.25"), "x;z\n1,234;a\n")


def test_the_decimal_mark_holds_from_chunk_to_chunk(apply):
    start = "x;z\n" + "1,5;a\n" * 20_000
    training = table("1.5", "2.25", separator=",")
    assert apply(training, start + "1,234;a\n").features["x"].iloc[-1] == 1.234
    with pytest.raises(ValueError, match=r"line 20002 \(data row 20001\).* decimal comma"):
        apply(training, start + "1.5;a\n")
