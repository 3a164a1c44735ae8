"""What a column of a training table holds: numbers, categories, or nothing to learn from."""

import re
from collections import Counter
from typing import Literal

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cheap_ensemble.tabular.reading._dates import are_dates, holds_dates
from cheap_ensemble.tabular.reading._numbers import CURRENCIES, Flags, Readings, Values, flags

Kind = Literal["numbers", "dates", "labels", "codes"]

_INDEX_NAME = re.compile(r"|Unnamed: \d+(\.\d+)?|__index_level_\d+__")
_ID_NAME = re.compile(
    r"(?i:(.*[ _.-])?(id|key|uuid)|id[ _.-].*|index|idx|level_0|row|rownames|#|no\.?|nr\.?"
    r"|row[ _]?(id|num|number|no))|.*[a-z](Id|ID)"
)
# 3+, <1, 1-2, 5more, 10 or more
_OPEN_LEVEL = (
    r"(?i)^([<>≤≥]=? ?\d+|\d+ ?(\+|plus|(or |and )?(more|less|over|under))|\d+ ?(-|–|to) ?\d+)$"
)
# PC 17599, V57, 85123A, 12b, 4X17; but not 12k or 300g, which have a unit.
_CODE = r"^([A-Za-z].*\d.*|\d+([A-JLNP-Z][A-Z]?|[a-d])|\d+[A-Za-z]+\d+[A-Za-z0-9]*)$"
_WORD, _LETTERS, _SHORT_CODE = r"^\pL{3}[\pL -]*$", r"^[A-Z]{1,2}$", r"^[A-Z]{0,2}\d+[A-Za-z]{0,2}$"
_MISTYPED = r"^[0-9.,OolI]+$"
_FEW_LEVELS, _MOST_OPEN_LEVELS = 12, 50
_FEWEST_CODES = 3
_FEWEST_COMPACT_DATES = 5


def kind_of(cells: pa.Array, readings: Readings, present: Flags, is_target: bool = False) -> Kind:
    """What a column of text holds. "codes" are labels that look like numbers."""
    if not present.any():
        return "labels"
    if not holds_numbers(cells, readings, present, is_target):
        return "dates" if holds_dates(cells.filter(present)) else "labels"
    if may_be_compact_dates(readings.values["."][present]):
        distinct = cells.filter(present).unique()
        if len(distinct) >= _FEWEST_COMPACT_DATES and are_dates(distinct).all():
            return "dates"
    return "codes" if _is_padded_with_zeros(cells.filter(present)) else "numbers"


def may_be_compact_dates(values: Values) -> bool:
    """Whether numbers lie where dates such as 20240131 do, with or without a time's digits."""
    days = (values // 100**n_time_parts for n_time_parts in range(4))
    return any(((each >= 1900_01_01) & (each <= 2100_12_31)).all() for each in days)


def is_saved_index(name: str) -> bool:
    return bool(_INDEX_NAME.fullmatch(name))


def is_named_like_an_id(name: str) -> bool:
    return bool(_ID_NAME.fullmatch(name))


def is_identifier(name: str, values: Values) -> bool:
    """Whole numbers that never repeat, under a name such as customer_id."""
    return is_named_like_an_id(name) and _all_different_integers(values)


def _is_padded_with_zeros(cells: pa.Array) -> bool:
    """Digits of one length, as in 01, 02, 11."""
    return (
        pc.all(pc.ascii_is_decimal(cells)).as_py()
        and len(pc.unique(pc.binary_length(cells))) == 1
        and pc.any(pc.match_substring_regex(cells, "^0.")).as_py()
    )


def common_unit(readings: Readings) -> str:
    """The unit that most of the numbers carry. The "rd" of 3rd is none: it has just one number."""
    readable = readings.readable
    if not (readings.units[readable] != "").any():
        return ""
    unit = Counter(readings.units[readable].tolist()).most_common(1)[0][0]
    if unit in ("", "%", *CURRENCIES):
        return unit
    numbers = np.fmax(*readings.values.values())[readable & (readings.units == unit)]
    return unit if len(np.unique(numbers)) > 2 else ""


def holds_numbers(
    cells: pa.Array, readings: Readings, present: Flags, is_target: bool = False
) -> bool:
    """Whether half the cells, or nearly all different ones, are numbers, and the rest mistakes."""
    in_unit = (readings.units == "") | (readings.units == common_unit(readings))
    is_number = readings.readable & in_unit
    numbers, words = cells.filter(is_number), cells.filter(present & ~is_number)
    if not len(words):
        return True
    if len(numbers) < len(words) and len(numbers.unique()) < 10 * len(words.unique()):
        return False
    are_whole = not (np.fmin(*readings.values.values())[is_number] % 1).any()
    if are_whole and _are_levels(numbers, words):
        return False
    # For a target, a wrong guess would turn a regression into a classification.
    if are_whole and not is_target and _are_names(numbers, words):
        return False
    return not _are_codes(numbers, words)


def _are_levels(numbers: pa.Array, words: pa.Array) -> bool:
    """Whether words stand beside a few whole numbers as their equals, as in 0, 1, 2, 3+."""
    n_numbers = len(numbers.unique())
    if pc.all(pc.match_substring_regex(words, _OPEN_LEVEL)).as_py():
        return n_numbers <= _MOST_OPEN_LEVELS
    # A slip of the finger happens once, and a level recurs.
    counts = words.value_counts().field("counts").to_numpy()
    return n_numbers <= min(_FEW_LEVELS, len(numbers) / 2) and counts.min() > 1


def _are_names(numbers: pa.Array, words: pa.Array) -> bool:
    """Whether whole numbers that repeat name things, as the words among them do."""
    n_numbers = len(numbers.unique())
    if n_numbers > len(numbers) / 2:
        return False
    distinct, counts = words.value_counts().flatten()
    counts = counts.to_numpy()

    def match(pattern: str) -> Flags:
        is_mistyped = flags(pc.match_substring_regex(distinct, _MISTYPED))
        return flags(pc.match_substring_regex(distinct, pattern)) & ~is_mistyped

    # No slip of the finger spells a word: 4, 6, 8, rotary.
    if n_numbers <= _FEW_LEVELS and (match(_WORD) | (counts > 1)).all():
        return True
    # One or two letters may mark a trace or a gap among measurements, as T and M do for rain.
    letters = match(_LETTERS) & (counts > 1)
    names = match(_CODE) & match(_SHORT_CODE) & (counts >= _FEWEST_CODES)
    names |= letters & (letters.sum() >= _FEWEST_CODES)
    return counts[names].sum() > len(words) / 2


def _are_codes(numbers: pa.Array, words: pa.Array) -> bool:
    """Whether the words are codes of letters and digits, too many to be mistakes."""
    distinct = words.unique()
    is_code, is_mistyped = (
        flags(pc.match_substring_regex(distinct, p)) for p in (_CODE, _MISTYPED)
    )
    n_codes = (is_code & ~is_mistyped).sum()
    return n_codes >= max(_FEWEST_CODES, len(distinct) / 2, len(numbers.unique()) / 200)


def _all_different_integers(values: Values) -> bool:
    return not (values % 1).any() and len(np.unique(values)) == len(values)


def looks_like_serial_numbers(values: Values) -> bool:
    """A count of the rows, or long whole numbers of one length that never repeat."""
    if len(values) < 20 or not _all_different_integers(values):
        return False
    low, high = int(values.min()), int(values.max())
    return high - low < 1.1 * len(values) or len(str(low)) == len(str(high)) > 5


def looks_like_names(n_distinct: int, n_present: int, n_rows: int) -> bool:
    """Text that hardly ever repeats, so that new rows would share none of it."""
    return n_distinct == n_rows or (n_distinct >= 10 and n_distinct > 0.9 * n_present)
