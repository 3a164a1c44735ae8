"""CSV output in which text stays text and numbers stay numbers."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

_FORMULA = r"^[\s\x00]*[=+\-@＝＋－＠]"
_SIGNED_NUMBER = r"^[+-]([0-9][0-9.,]*|[.,][0-9]+)([eE][+-]?[0-9]+)?$"


def text_cells(texts: pa.Array | Sequence[str]) -> pa.Array:
    """The texts as CSV, with an apostrophe before each that a spreadsheet would run."""
    texts = texts if isinstance(texts, pa.Array) else pa.array(texts, pa.string())
    if not pc.any(pc.match_substring_regex(texts, rf'{_FORMULA}|[,"\r\n]')).as_py():
        return texts
    texts = pc.replace_substring_regex(texts, r"\r\n?", "\n")
    runs = pc.and_not(
        pc.match_substring_regex(texts, _FORMULA), pc.match_substring_regex(texts, _SIGNED_NUMBER)
    )
    texts = pc.if_else(runs, pc.binary_join_element_wise("'", texts, ""), texts)
    quoted = pc.binary_join_element_wise('"', pc.replace_substring(texts, '"', '""'), '"', "")
    return pc.if_else(pc.match_substring_regex(texts, '[,"\n]'), quoted, texts)


def number_cells(values: NDArray) -> pa.Array:
    """The shortest text that reads back as the same number; empty for NaN and the infinities."""
    return pa.array(values, mask=~np.isfinite(values)).cast(pa.string()).fill_null("")


def csv_lines(columns: Sequence[pa.Array]) -> bytes:
    """One line a row, from columns of cells."""
    lines = pc.binary_join_element_wise(*columns, ",")
    text = pc.binary_join(pa.ListArray.from_arrays([0, len(lines)], lines), "\n")
    return text[0].as_buffer().to_pybytes() + b"\n"
