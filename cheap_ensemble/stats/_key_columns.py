"""The columns that label a frame's rows, where it has no index that does."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from cheap_ensemble.stats._frames import is_pandas, is_polars_frame


def lacks_an_index(value: Any) -> bool:
    """Whether it is a Polars frame, or a pandas one whose rows are only numbered."""
    if not (is_pandas(value) and value.ndim == 2):
        return is_polars_frame(value)
    index = value.index
    return index.name is None and index.dtype.kind == "i" and set(index) == set(range(len(index)))


def columns_of(frame: Any) -> list[Any]:
    return [column for _, column in frame.items()] if is_pandas(frame) else frame.get_columns()


def without_first(frame: Any, count: int) -> Any:
    return frame.iloc[:, count:] if is_pandas(frame) else frame.drop(frame.columns[:count])


def count_keys(frame: Any, data: Sequence[Any]) -> int:
    """How many leading columns tell the rows apart, as the keys of a grouping of `data` do."""
    columns = columns_of(frame)[:-1]
    for count, column in enumerate(columns, 1):
        if is_numeric(column):
            follows_words = not all(map(is_numeric, columns[:count]))
            if len(frame) == 1 or not _may_be_key(column, data, follows_words):
                break
        if len(set(zip(*(c.to_list() for c in columns[:count]), strict=True))) == len(frame):
            # Further words, such as a name beside its code, can only be labels too.
            while count < len(columns) and not is_numeric(columns[count]):
                count += 1
            return count
    return 0


def is_numeric(column: Any) -> bool:
    """Whether the column could be part of a result."""
    array = np.asarray(column)
    try:
        array.astype(np.float64)
    except (TypeError, ValueError):
        return False
    return array.dtype.kind in "biufO"


def is_count(column: Any) -> bool:
    """Polars counts in a type of its own, and pandas under these names."""
    return (
        column.name in ("size", "count", "n")
        if is_pandas(column)
        else str(column.dtype) == "UInt32"
    )


def _may_be_key(column: Any, data: Sequence[Any], follows_words: bool) -> bool:
    if is_pandas(column):
        return follows_words or _is_drawn_from(column, data)
    if column.dtype.is_float():
        return False
    if follows_words or (any(map(is_polars_frame, data)) and not is_count(column)):
        return True
    return _is_drawn_from(column, data)


def _is_drawn_from(column: Any, data: Sequence[Any]) -> bool:
    """Whether the data has a column of that name, in which each of these values recurs."""
    wanted = set(column.to_list())
    for frame in data:
        if is_pandas(frame) and column.name in frame.index.names and column.name is not None:
            source = frame.index.get_level_values(column.name)
        elif list(getattr(frame, "columns", ())).count(column.name) == 1:
            source = frame[column.name]
        else:
            continue
        distinct = set(source.unique())
        if len(distinct) <= len(source) / 2 and all(v in distinct or v != v for v in wanted):
            return True
    return False
