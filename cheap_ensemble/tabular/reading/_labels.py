"""Text as categories, and new text matched with them."""

import re
from collections import Counter
from collections.abc import Collection

import numpy as np
import pandas as pd
import pyarrow as pa

from cheap_ensemble.tabular.reading._missing import missing_cells
from cheap_ensemble.tabular.reading._numbers import PADDING
from cheap_ensemble.tabular.reading._spelling import fold, tidy

_TRUTH_WORDS = {"true", "false", "yes", "no"}
_WHOLE_WITH_MARK = re.compile(r"(-?[0-9]+)[.,]00?")
_CODE = re.compile(r"(-?)0*([0-9]+)(?:[.,]([0-9]*?)0*)?")


def learn_labels(cells: pa.Array, also: Collection[str], keeps_none: bool) -> pd.Categorical:
    """The cells as categories. TRUE and true are one, as are 1 and 1.0; A and a are two.

    With `keeps_none`, "None" is a category, and each keeps its commonest spelling.
    """
    encoded = cells.dictionary_encode()
    codes, texts = encoded.indices.to_numpy(), list(map(tidy, encoded.dictionary.to_pylist()))
    # Sodium, a minus beside a plus, and a class called None only look like missing values.
    real = {"Na"} | ({"-"} if "+" in texts else set())
    real |= {"None", "none", "NONE"} if keeps_none else set()
    real -= set(also)
    absent = missing_cells(encoded.dictionary, also)
    usual: dict[str, str] = {}
    labels: list[str | None] = [None] * len(texts)
    for code in np.argsort(-np.bincount(codes), kind="stable"):
        if (text := texts[code]) in real or not absent[code]:
            whole = _WHOLE_WITH_MARK.fullmatch(text)
            key = whole[1] if whole else text.lower() if text.lower() in _TRUTH_WORDS else text
            labels[code] = usual.setdefault(key, key if whole or not keeps_none else text)
    levels = sorted(usual.values(), key=_number_order)
    return _categorical(labels, levels, codes)


def apply_labels(
    cells: pa.Array, levels: list[str], also: Collection[str]
) -> tuple[pd.Categorical, Counter[str]]:
    """The cells as the known categories, and how often each unseen one occurs.

    A spreadsheet turns 01 into 1 and true into TRUE, so a cell that is no known category is
    taken for the one that differs only in that way, if there is just one.
    """
    encoded = cells.dictionary_encode()
    codes = encoded.indices.to_numpy()
    known = set(levels)
    alike: dict[str, str | None] = {}
    for level in levels:
        alike[_loosely(level)] = None if _loosely(level) in alike else level
    labels: list[str | None] = []
    unseen: Counter[str] = Counter()
    texts, absent = encoded.dictionary.to_pylist(), missing_cells(encoded.dictionary, also)
    for text, is_absent, count in zip(map(tidy, texts), absent, np.bincount(codes), strict=True):
        label = text if text in known else None if is_absent else alike.get(_loosely(text)) or text
        if label is not None and label not in known:
            unseen[label] += int(count)
        labels.append(label)
    return _categorical(labels, [*levels, *unseen], codes), unseen


def _categorical(labels: list[str | None], levels: list[str], codes: np.ndarray) -> pd.Categorical:
    places: dict[str | None, int] = {level: place for place, level in enumerate(levels)}
    recoded = np.array([places.get(label, -1) for label in labels])
    return pd.Categorical.from_codes(recoded[codes], levels)


def _loosely(text: str) -> str:
    text = text.strip(PADDING)
    code = _CODE.fullmatch(text)
    return f"{code[1]}{code[2]}.{code[3] or ''}" if code else fold(text)


def _number_order(label: str) -> tuple[int, str]:
    """Sorts 9 before 10, and whole numbers before words."""
    return (len(label) if label.isdigit() else np.iinfo(np.int32).max, label)
