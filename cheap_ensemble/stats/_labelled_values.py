"""Matching the values that a function returns on resamples, by label, with those on the data."""

from typing import Any

import numpy as np

from cheap_ensemble._warn import warn
from cheap_ensemble.stats._frames import is_pandas, is_polars_frame


class ValueLabels:
    """The labels of a function's value on the data, if it has any.

    A pandas object has its index and columns. A Polars frame has no index, so the leading columns
    that tell its rows apart, as the keys of `group_by` do, serve as one.
    """

    def __init__(self, function: str, value: Any) -> None:
        self._function = function
        self._keys = _key_columns(value) if is_polars_frame(value) else []
        self._labels = self._read(value)
        self._first_column = _first_column(value)

    def aligned(self, value: Any, where: str) -> Any:
        """The numbers of `value`, in the order that their labels had on the data."""
        labels = self._read(value)
        if not self._keys:
            self._check_not_reordered(value, where)
        elif labels:
            value = value.drop(self._keys)
        if labels == self._labels or len(labels) != len(self._labels):
            return value
        numbers = np.asarray(value)
        for axis, (expected, found) in enumerate(zip(self._labels, labels, strict=True)):
            if (order := self._order(expected, found, where)) is not None:
                numbers = numbers.take(order, axis)
        return numbers

    def _read(self, value: Any) -> list[list[Any]]:
        if is_pandas(value):
            return [[_comparable(label) for label in axis] for axis in value.axes]
        if not is_polars_frame(value):
            return []
        if not self._keys:
            return [list(range(len(value))), value.columns]
        rows = [row if len(row) > 1 else row[0] for row in value.select(self._keys).rows()]
        return [rows, value.drop(self._keys).columns]

    def _order(self, expected: list[Any], found: list[Any], where: str) -> list[int] | None:
        if found == expected:
            return None
        places = {label: place for place, label in enumerate(found)}
        missing = [label for label in expected if label not in places]
        if missing and len(found) < len(expected):
            raise ValueError(
                f"{self._function} changed shape: it has no value for the label {missing[0]!r} on "
                f"{where}, though it has on the data. If that label is rare, pass "
                "resampling=Stratified(labels), which keeps every label in every resample, or "
                "fill the gap in the function"
            )
        if len(found) != len(expected):
            return None  # the check of the shape reports it
        if not missing and len(set(expected)) == len(expected):
            return [places[label] for label in expected]
        # The largest few values, or bins cut at quantiles, have other labels each time.
        problem = f"lacks the label {missing[0]!r}" if missing else "repeats labels"
        warn(
            f"the value of {self._function} on a resample {problem}, so it is matched with the "
            "data's by position. If that is meant, return .to_numpy(); if not, return the same "
            "labels each time",
            RuntimeWarning,
        )
        return None

    def _check_not_reordered(self, value: Any, where: str) -> None:
        """Keys that are floats cannot be told from values, until they come in another order."""
        expected, found = self._first_column, _first_column(value)
        if found != expected and len(set(found)) == len(found) > 1 and set(found) == set(expected):
            raise ValueError(
                f"{self._function} returned its rows in another order on {where} than on the "
                f"data: sort them by {value.columns[0]!r}"
            )


def _first_column(value: Any) -> list[Any]:
    return value.to_series().to_list() if is_polars_frame(value) and value.width > 1 else []


def _key_columns(frame: Any) -> list[str]:
    for count, dtype in enumerate(frame.dtypes[:-1], 1):
        if dtype.is_float() or (len(frame) == 1 and dtype.is_numeric()):
            break
        if frame.select(frame.columns[:count]).n_unique() == len(frame):
            return list(frame.columns[:count])
    return []


def _comparable(label: Any) -> Any:
    """Missing labels differ even from themselves, so None stands for them."""
    if isinstance(label, tuple):
        return tuple(map(_comparable, label))
    same = label == label
    return label if isinstance(same, bool | np.bool_) and same else None
