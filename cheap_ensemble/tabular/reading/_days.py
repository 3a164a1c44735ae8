"""The day that a text names, in each order in which its numbers could stand."""

import datetime
import math
import re
from functools import lru_cache

DATE_ORDERS = ("dmy", "mdy", "ymd")
NO_YEAR = 4  # for dates that name none: a leap year that no real date has

_MONTH_NAMES = [
    "january february march april may june july august september october november december",
    "januar februar märz april mai juni juli august september oktober november dezember",
    "janvier février mars avril mai juin juillet août septembre octobre novembre décembre",
    "enero febrero marzo abril mayo junio julio agosto septiembre octubre noviembre diciembre",
]
_MONTHS = {
    name[:length]: number
    for names in _MONTH_NAMES
    for number, name in enumerate(names.split(), 1)
    for length in (3, 4, len(name))
    if name[:length] != "jui"
}
_FILLER = re.compile(
    r"\b(mon|tues?|wed(nes)?|thu(rs?)?|fri|sat(ur)?|sun)(day)?\b|\b(of|de)\b|(?<=\d)(st|nd|rd|th)\b"
)
_D, _M, _Y = r"(?P<d>\d\d?)", r"(?P<m>\d\d?)", r"(?P<y>\d{4})"
_WORD, _ANY_YEAR, _GAP = r"(?P<word>[^\W\d_]+)", r"(?P<y>\d{4}|\d\d)", r"[-/., ']"
# In these the order is plain. A month or a quarter stands for its first day.
_LAYOUTS = [
    re.compile(layout)
    for layout in (
        rf"{_Y}[- ]?q(?P<quarter>[1-4])",
        rf"q(?P<quarter>[1-4])[-/ ]?{_Y}",
        rf"{_Y}[-/.年년] ?{_M}[-/.月월] ?{_D}[日일]?",
        rf"{_Y}(?P<m>\d\d)(?P<d>\d\d)(\.0+)?",
        rf"{_D}{_GAP}*{_WORD}{_GAP}*{_ANY_YEAR}",
        rf"{_WORD}{_GAP}*{_D}{_GAP}+{_ANY_YEAR}",
        rf"{_Y}{_GAP}*{_WORD}({_GAP}*{_D})?",
        rf"{_WORD}{_GAP}*{_Y}",
        rf"{_Y}[-/m](?P<m>\d\d)",
        rf"{_M}[-/]{_Y}",
    )
]
# Under "ymd" 12-Jan-05 is in 2012, and Jan-05 is the fifth of January.
_AROUND_A_MONTH = re.compile(rf"(?:(?P<first>\d\d){_GAP}*|(?=.*-)){_WORD}{_GAP}*(?P<last>\d\d)")
# 1.2.10 and 4-3-12 are more often versions and scores than dates.
_THREE_NUMBERS = re.compile(
    r"\d\d?([-/.]) ?\d\d?\1 ?\d{4}|\d\d?/\d\d?/\d\d|\d\d([-.])\d\d\2\d\d", re.ASCII
)
_EPOCH = datetime.date(1970, 1, 1)
_YEARS = range(1000, 3000)  # 9999-12-31 stands for no date


@lru_cache(maxsize=2**15)
def read_day(text: str, last_year: int) -> tuple[float, ...]:
    """Days since 1970 under each of `DATE_ORDERS`, or NaN, for text in lower case.

    A year of two digits is taken from the hundred years that end with `last_year`.
    """
    text = _FILLER.sub("", text).strip(" ,.")
    if _THREE_NUMBERS.fullmatch(text):
        numbers = re.findall(r"\d+", text)
        return tuple(_day(dict(zip(o, numbers, strict=True)), last_year) for o in DATE_ORDERS)
    if around := _AROUND_A_MONTH.fullmatch(text):
        first, word, last = around.groups("")
        usual = _day({"d": first, "word": word, "y": last}, last_year)
        return usual, usual, _day({"y": first, "word": word, "d": last}, last_year)
    match = next(filter(None, (layout.fullmatch(text) for layout in _LAYOUTS)), None)
    return (_day(match.groupdict(), last_year) if match else math.nan,) * len(DATE_ORDERS)


def _day(parts: dict[str, str], last_year: int) -> float:
    year = int(parts["y"] or NO_YEAR)
    if len(parts["y"]) == 2:
        year = last_year - (last_year - year) % 100
    if "quarter" in parts:
        month = 3 * int(parts["quarter"]) - 2
    else:
        month = _MONTHS.get(parts["word"], 0) if "word" in parts else int(parts["m"])
    try:
        date = datetime.date(year, month, int(parts.get("d") or 1))
    except ValueError:
        return math.nan
    return (date - _EPOCH).days if year in _YEARS or not parts["y"] else math.nan
