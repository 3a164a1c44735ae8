"""Lines that are split in bulk must give what the csv module gives one by one."""

import numpy as np
import pytest

from cheap_ensemble.cli._table import delimited, table
from cheap_ensemble.cli._table.header import Expected
from cheap_ensemble.cli._table.source import Format, open_table

ODD_LINES = [
    *("", ",,", " , ,\xa0", "a,b,y", " a, b, y", "1,2", "1,2,3,4", "1,2,3,", "Total,2,3", "\x1a"),
    *('"p,q",2,3', '"say ""hi""",2,3', '"two\nlines",2,3', ' "p" ,2,3', '"p"q,2,3', 'p"q,2,3'),
    *('"open,2,3', '"",,""', "\ufeffp, 2 ,\t3", "é\0,2,3", "p" * 140_000 + ",2,3"),
]


def outcome(path):
    notes = []
    try:
        with open_table(path, Format(), Expected(["a", "y"]), notes.append) as opened:
            return notes, [
                (list(c.lines), list(c.rows), [c.cells[p].to_pylist() for p in range(3)])
                for c in opened.chunks(range(3))
            ]
    except ValueError as error:
        return str(error)


@pytest.mark.parametrize("separator", [",", "\t", " "])
def test_an_odd_line_anywhere_is_read_as_it_is_alone(as_file, monkeypatch, separator):
    monkeypatch.setattr(table, "_MOST_ROWS", 20)
    monkeypatch.setattr(table, "_FEWEST_ROWS", 20)
    real, in_bulk = delimited.split_plain, []

    def recording(*arguments):
        in_bulk.append(real(*arguments))
        return in_bulk[-1]

    rng = np.random.default_rng(0)
    for odd in ODD_LINES:
        for place in (159, int(rng.integers(100, 159))):
            rows = [f'"k{n}",{n},{n / 2}' if n % 50 < 9 else f"k,{n},1" for n in range(159)]
            rows.insert(place, odd)
            path = as_file("\n".join(["a,b,y", *rows]).replace(",", separator))
            monkeypatch.setattr(delimited, "split_plain", lambda *_: None)
            expected = outcome(path)
            monkeypatch.setattr(delimited, "split_plain", recording)
            assert outcome(path) == expected, odd[:20]
    assert sum(columns is not None for columns in in_bulk) > 2 * len(ODD_LINES)
