"""CSV output in which text stays text and numbers stay numbers."""

import csv
import io
from collections.abc import Iterable, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

_FORMULA = r"^[\s\x00]*[=+\-@＝＋－＠]"
_SIGNED_NUMBER = r"^[+-]([0-9][0-9.,]*|[.,][0-9]+)([eE][+-]?[0-9]+)?$"


def text_cells(texts: pa.Array | Sequence[str]) -> list[str]:
    """The texts, with an apostrophe before each that a spreadsheet would run as a formula."""
    # The csv module leaves a lone carriage return unquoted, where it would start a new row.
    texts = pc.replace_substring_regex(pa.array(texts, pa.string()), r"\r\n?", "\n")
    runs = pc.and_not(
        pc.match_substring_regex(texts, _FORMULA), pc.match_substring_regex(texts, _SIGNED_NUMBER)
    )
    return pc.if_else(runs, pc.binary_join_element_wise("'", texts, ""), texts).to_pylist()


def number_cells(values: NDArray) -> list[str]:
    """The shortest text that reads back as the same number; empty for NaN and the infinities."""
    return pa.array(values, mask=~np.isfinite(values)).cast(pa.string()).fill_null("").to_pylist()


def csv_lines(rows: Iterable[Sequence[str]]) -> bytes:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(rows)
    return text.getvalue().encode()
