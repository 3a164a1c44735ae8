"""What a column of a training table holds: numbers, categories, or nothing to learn from."""

import re
from collections import Counter

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cheap_ensemble.cli._table.numbers import CURRENCIES, Flags, Readings, Values, flags

_INDEX_NAME = re.compile(r"|Unnamed: \d+(\.\d+)?|__index_level_\d+__")
_ID_NAME = re.compile(
    r"(?i:(.*[ _.-])?(id|key|uuid)|id[ _.-].*|index|idx|level_0|row|rownames|#|no\.?|nr\.?"
    r"|row[ _]?(id|num|number|no))|.*[a-z](Id|ID)"
)
_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_DATE = (
    r"(?i)^(\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.]\d{4}|\d\d?/\d\d?/\d\d|\d\d[-.]\d\d[-.]\d\d"
    rf"|\d\d?\.?[ -]{_MONTH}[ -]\d\d(\d\d)?|{_MONTH} \d\d?,? \d{{4}})([ T]\d\d?:\d\d.*)?$"
)


def is_saved_index(name: str) -> bool:
    return bool(_INDEX_NAME.fullmatch(name))


def is_named_like_an_id(name: str) -> bool:
    return bool(_ID_NAME.fullmatch(name))


def holds_dates(cells: pa.Array, present: Flags) -> bool:
    return flags(pc.match_substring_regex(cells, _DATE)).sum() > present.sum() / 2


def holds_codes(cells: pa.Array, present: Flags) -> bool:
    """Digits padded with zeros to one length, as in 01, 02, 11."""
    cells = cells.filter(present)
    return (
        pc.all(pc.ascii_is_decimal(cells)).as_py()
        and len(pc.unique(pc.binary_length(cells))) == 1
        and pc.any(pc.match_substring_regex(cells, "^0.")).as_py()
    )


def common_unit(readings: Readings) -> str:
    """The unit that most of the numbers carry. The "rd" of 3rd is none: it has just one number."""
    readable = readings.readable
    if not readable.any():
        return ""
    unit = Counter(readings.units[readable].tolist()).most_common(1)[0][0]
    if unit in ("", "%", *CURRENCIES):
        return unit
    numbers = np.fmax(*readings.values.values())[readable & (readings.units == unit)]
    return unit if len(np.unique(numbers)) > 2 else ""


def holds_numbers(cells: pa.Array, readings: Readings, present: Flags) -> bool:
    """Whether half the cells, or nearly all different ones, are numbers: the rest are mistakes."""
    in_unit = (readings.units == "") | (readings.units == common_unit(readings))
    numbers = readings.readable & in_unit
    if numbers.sum() >= present.sum() / 2:
        return True
    n_numbers, n_words = (len(cells.filter(f).unique()) for f in (numbers, present & ~numbers))
    return n_numbers >= 10 * n_words


def all_different_integers(values: Values) -> bool:
    return not (values % 1).any() and len(np.unique(values)) == len(values)


def looks_like_serial_numbers(values: Values) -> bool:
    """A count of the rows, or long whole numbers of one length that never repeat."""
    if len(values) < 20 or not all_different_integers(values):
        return False
    low, high = int(values.min()), int(values.max())
    return high - low < 1.1 * len(values) or len(str(low)) == len(str(high)) > 5


def looks_like_names(n_distinct: int, n_present: int, n_rows: int) -> bool:
    """Text that hardly ever repeats, so that new rows would share none of it."""
    return n_distinct == n_rows or (n_distinct >= 10 and n_distinct > 0.9 * n_present)
