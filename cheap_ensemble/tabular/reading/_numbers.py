"""Numbers as people write them: 1234.5, 1.234,5, 1 234,5, (12), $12, 12%, 12 kg."""

import re
from collections import Counter
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

Flags = NDArray[np.bool_]
Values = NDArray[np.float64]

MARK_NAMES = {".": "decimal point", ",": "decimal comma"}
PADDING = " \t\r\n\xa0\u202f\u3000\0\x1a\ufeff\u200b"  # \x1a ends a DOS file
CURRENCIES = "$€£¥₹₩₽₺₪"
# 1.234 and 1,234 are each a thousand times more under one decimal mark than under the other.
EITHER_WAY = r"^[+-]?[1-9][0-9]{0,2}[.,][0-9]{3}$"

_SIMPLE = r"^-?[0-9]+([.,][0-9]+)?([eE][+-]?[0-9]+)?$"
_LOOKALIKES = str.maketrans(
    "−–\u00a0\u202f\u2009’０１２３４５６７８９．，－＋％", "--   '0123456789.,-+%"
)
_DRESSED = re.compile(
    rf"(?P<open>\()?(?P<sign>[+-])? ?(?P<before>[{CURRENCIES}])? ?(?P<late_sign>[+-])?"
    r"(?P<digits>[0-9.,](?:[0-9.,' ]*[0-9.,])?(?:[eE][+-]?[0-9]+)?)(?P<minus>-)?"
    rf" ?(?P<after>[%{CURRENCIES}]|(?:°|[^\W\d_¹²³¼½¾])[^\s()]{{0,9}})?(?P<close>\))?"
)
_LONGEST_NUMBER = 80
_TRIAL_CELLS = 16


def _grammar(mark: str, thousands: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}(?P<gap>[{thousands} '])\d{{3}}(?:(?P=gap)\d{{3}})*"
    indian = r"|[1-9]\d?(?:,\d\d)+,\d{3}" if mark == "." else ""
    whole = rf"(?:\d+|{grouped}{indian})"
    return re.compile(rf"(?:{whole}(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][+-]?\d+)?")


_GRAMMARS = {".": _grammar(".", ","), ",": _grammar(",", ".")}


@dataclass(frozen=True)
class Readings:
    """What each cell is worth under either decimal mark; NaN where it is no such number."""

    values: dict[str, Values]
    units: NDArray[np.str_]

    @property
    def readable(self) -> Flags:
        return ~(np.isnan(self.values["."]) & np.isnan(self.values[","]))

    @property
    def ambiguous(self) -> Flags:
        return np.abs(self.values["."] - self.values[","]) > 0

    def as_thousands(self, mark: str) -> Flags:
        """The ambiguous cells whose separator groups thousands if `mark` is the decimal mark."""
        return np.abs(self.values[mark]) > np.abs(self.values["," if mark == "." else "."])

    def in_other_unit(self, unit: str, mark: str) -> Flags:
        """The cells that carry a unit other than `unit`, or lack the % that others have."""
        has_unit = (self.units != "") & self.readable
        wrong = has_unit & (self.units != unit)
        if unit == "%" and has_unit.any():
            wrong |= self.readable & ~has_unit & (self.values[mark] != 0)
        return wrong

    def votes(self) -> Counter[str]:
        """How many cells are numbers under one mark only."""
        point, comma = (~np.isnan(self.values[mark]) for mark in ".,")
        return +Counter({".": int((point & ~comma).sum()), ",": int((comma & ~point).sum())})


def read_plain_numbers(cells: pa.Array) -> Readings | None:
    """What `read_numbers` gives, faster, if every cell is null or a number as programs print it."""
    try:
        cells[:_TRIAL_CELLS].cast(pa.float64())  # a cast is slow to fail on many cells
        point = cells.cast(pa.float64()).to_numpy(zero_copy_only=False, writable=True)
    except pa.ArrowInvalid:
        return None
    if np.isfinite(point).sum() < len(cells) - cells.null_count:
        return None
    cells = cells.fill_null("")
    places = pc.find_substring(cells, ".").to_numpy()
    comma = np.where(places < 0, point, np.nan)
    either_way = (places > 0) & (pc.binary_length(cells).to_numpy() - places == 4)
    if either_way.any():
        either_way[either_way] = flags(
            pc.match_substring_regex(cells.filter(either_way), EITHER_WAY)
        )
        comma[either_way] = np.round(point[either_way] * 1000)
    return Readings({".": point, ",": comma}, np.zeros(len(cells), dtype="U1"))


def read_numbers(cells: pa.Array) -> Readings:
    """Read trimmed cells. Simple numbers are read in bulk, and each other spelling once."""
    simple = flags(pc.match_substring_regex(cells, _SIMPLE))
    point, comma = np.full((2, len(cells)), np.nan)
    units = np.zeros(len(cells), dtype="U10")

    texts = cells.filter(simple)
    as_decimal = pc.replace_substring(texts, ",", ".").cast(pa.float64()).to_numpy()
    as_decimal = np.where(np.isfinite(as_decimal), as_decimal, np.nan)
    either_way = flags(pc.match_substring_regex(texts, EITHER_WAY))
    as_thousands = np.round(np.where(either_way, as_decimal, np.nan) * 1000)
    point[simple] = np.where(flags(pc.match_substring(texts, ",")), as_thousands, as_decimal)
    comma[simple] = np.where(flags(pc.match_substring(texts, ".")), as_thousands, as_decimal)

    if not simple.all():
        others = cells.filter(~simple).dictionary_encode()
        readings = zip(*map(_read_number, others.dictionary.to_pylist()), strict=True)
        for whole, distinct in zip((point, comma, units), readings, strict=True):
            whole[~simple] = np.array(distinct, dtype=whole.dtype)[others.indices.to_numpy()]
    return Readings({".": point, ",": comma}, units)


def is_number(text: str) -> bool:
    """Whether the text is a number without a unit, under either decimal mark."""
    point, comma, unit = _read_number(text.strip())
    return not unit and not (np.isnan(point) and np.isnan(comma))


def _read_number(text: str) -> tuple[float, float, str]:
    match = len(text) <= _LONGEST_NUMBER and _DRESSED.fullmatch(text.translate(_LOOKALIKES))
    if not match:
        return np.nan, np.nan, ""
    signs = [match[part] for part in ("open", "sign", "late_sign", "minus") if match[part]]
    unbalanced = bool(match["open"]) != bool(match["close"])
    if len(signs) > 1 or unbalanced or (match["before"] and match["after"]):
        return np.nan, np.nan, ""
    unit = match["before"] or match["after"] or ""
    divisor = (1 if signs in ([], ["+"]) else -1) * (100 if unit == "%" else 1)
    point, comma = (_value(match["digits"], mark) / divisor for mark in ".,")
    return point, comma, unit


def _value(digits: str, mark: str) -> float:
    if not _GRAMMARS[mark].fullmatch(digits):
        return np.nan
    value = float(re.sub(rf"[^0-9eE+\-{mark}]", "", digits).replace(mark, "."))
    return value if np.isfinite(value) else np.nan


def flags(array: pa.Array) -> Flags:
    return array.to_numpy(zero_copy_only=False)
