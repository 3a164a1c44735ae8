import csv
import io

import numpy as np
import pytest

from cheap_ensemble.cli._table.writing import csv_lines, number_cells, text_cells


@pytest.mark.parametrize("text", ["=1+1", "+cmd", "-2+3", "@SUM(A1)", "\t=1", "-", "-1\n=2", "＝1"])
def test_a_formula_is_defused(text):
    assert text_cells([text]) == [f"'{text}"]


@pytest.mark.parametrize("text", ["-5", "-1.5e-3", "-1,5", "+4930123", "007", "a=b", ""])
def test_numbers_and_plain_text_stay_as_typed(text):
    assert text_cells([text]) == [text]


def test_numbers_are_short_and_exact():
    assert number_cells(np.array([-0.1, 2, np.nan, -np.inf], "float32")) == ["-0.1", "2", "", ""]
    assert float(number_cells(np.array([1e9 + 0.001]))[0]) == 1e9 + 0.001


def test_awkward_text_stays_in_its_cell():
    cells = ["a,b", 'say "hi"', "two\nlines", "é"]
    written = csv_lines([text_cells([*cells, "old\r=1"])]).decode()
    assert list(csv.reader(io.StringIO(written, newline=""))) == [[*cells, "old\n=1"]]
