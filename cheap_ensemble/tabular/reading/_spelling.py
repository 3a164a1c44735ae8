"""One spelling for texts that look alike."""

import unicodedata

_INVISIBLE = dict.fromkeys(map(ord, "\0\ufeff\u200b"))


def tidy(text: str) -> str:
    """One spelling for texts that look alike: single spaces, and accents joined to letters."""
    if text.isascii() and text.isprintable():
        return " ".join(text.split())
    return " ".join(unicodedata.normalize("NFC", text.translate(_INVISIBLE)).split())


def fold(text: str) -> str:
    """One spelling for Fly Ash and fly_ash."""
    return tidy(text).casefold().replace("_", " ")
