import csv
import io

import numpy as np
import pytest

from cheap_ensemble.cli._table.writing import csv_lines, number_cells, text_cells


def read_back(*columns):
    return list(csv.reader(io.StringIO(csv_lines(columns).decode(), newline="")))


@pytest.mark.parametrize("text", ["=1+1", "+cmd", "-2+3", "@SUM(A1)", "\t=1", "-", "-1\n=2", "＝1"])
def test_a_formula_is_defused(text):
    assert read_back(text_cells([text])) == [[f"'{text}"]]


@pytest.mark.parametrize("text", ["-5", "-1.5e-3", "-1,5", "+4930123", "007", "a=b", ""])
def test_numbers_and_plain_text_stay_as_typed(text):
    assert read_back(text_cells([text]), text_cells(["x"])) == [[text, "x"]]


def test_numbers_are_short_and_exact():
    cells = number_cells(np.array([-0.1, 2, np.nan, -np.inf], "float32"))
    assert cells.to_pylist() == ["-0.1", "2", "", ""]
    assert float(number_cells(np.array([1e9 + 0.001]))[0].as_py()) == 1e9 + 0.001


def test_awkward_text_stays_in_its_cell():
    cells = ["a,b", 'say "hi"', "two\nlines", "é"]
    column = text_cells([*cells, "old\r=1"])
    assert read_back(column, column) == [[cell, cell] for cell in [*cells, "old\n=1"]]
