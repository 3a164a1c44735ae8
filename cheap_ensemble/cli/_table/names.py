"""Column names and labels: finding them, and quoting them in messages."""

import difflib
from collections.abc import Iterable, Sequence

from cheap_ensemble.tabular import reading

_LONGEST_QUOTE = 60


def fold_name(name: str) -> str:
    """Also without the # that NumPy puts before a header."""
    return reading.fold(name).lstrip("# ") or reading.fold(name)


def quote(text: str) -> str:
    """Users' text for a message: short, and with control characters spelled out."""
    return repr(text if len(text) <= _LONGEST_QUOTE else text[: _LONGEST_QUOTE - 3] + "...")


def listing(texts: Iterable[str], most: int = 5) -> str:
    texts = list(texts)
    more = f" and {len(texts) - most:,} more" if len(texts) > most else ""
    return ", ".join(map(quote, texts[:most])) + more


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}" if count == 1 else f"{count:,} {noun}s"


def find_columns(wanted: Sequence[str], header: Sequence[str], purpose: str) -> list[int]:
    """The place of each wanted name. Case and _ count only where they tell two columns apart."""
    places_by_fold: dict[str, list[int]] = {}
    for place, name in enumerate(header):
        if name:
            places_by_fold.setdefault(fold_name(name), []).append(place)
    wanted = [reading.tidy(name) for name in wanted]
    taken = set(wanted)
    found, absent = [], []
    for name in wanted:
        alike = places_by_fold.get(fold_name(name), [])
        places = [place for place in alike if header[place] == name]
        places = places or [place for place in alike if header[place] not in taken]
        if len(places) > 1:
            raise ValueError(
                f"columns {places[0] + 1} and {places[1] + 1} are both named {quote(name)}: "
                "rename one"
            )
        found += places
        if not places:
            absent.append(name)
    if absent:
        names = [name for name in header if name]
        close = difflib.get_close_matches(absent[0], [n for n in names if n not in taken], n=1)
        hint = f" (is it {quote(close[0])}?)" if close else ""
        raise ValueError(
            f"no column {listing(absent)} {purpose}{hint}; the header has {listing(names, 20)}"
        )
    return found
