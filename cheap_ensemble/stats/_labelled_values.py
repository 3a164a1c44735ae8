"""Matching the values that a function returns on resamples, by label, with those on the data."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from cheap_ensemble._warn import warn
from cheap_ensemble.stats._frames import is_pandas, is_polars, is_polars_frame
from cheap_ensemble.stats._key_columns import (
    columns_of,
    count_keys,
    is_count,
    is_numeric,
    lacks_an_index,
    without_first,
)


class ValueLabels:
    """The labels of a function's value on the data, if it has any.

    A pandas object has its index and columns. In a frame without an index, the leading columns
    that tell its rows apart, as the keys of a grouping do, serve as one. Each part of a tuple or
    list has its own labels.

    Attributes:
        may_be_unordered: whether the value holds rows from Polars that have no labels.
    """

    def __init__(self, function: str, value: Any, data: Sequence[Any]) -> None:
        self._function = function
        self._parts = (
            [ValueLabels(function, part, data) for part in value] if _holds_labelled(value) else []
        )
        self._n_keys = count_keys(value, data) if lacks_an_index(value) else 0
        self._is_from_polars = any(map(is_polars_frame, data)) and is_polars_frame(value)
        keys = columns_of(value)[: self._n_keys] if self._n_keys else []
        # A frame of numbers alone is a result as it stands, and keeps its shape.
        self._keeps_keys = not self._is_from_polars and all(map(is_numeric, keys))
        self._keys_are_values = self._has_reordered = False
        self._labels = self._read(value)
        self._first_column = [] if keys else _first_column(value)
        self.may_be_unordered: bool = any(part.may_be_unordered for part in self._parts) or (
            is_polars(value) and not keys and len(value) > 1
        )

    def aligned(self, value: Any, where: str) -> Any:
        """The numbers of `value`, in the order that their labels had on the data."""
        if self._parts and isinstance(value, tuple | list) and len(value) == len(self._parts):
            return [p.aligned(each, where) for p, each in zip(self._parts, value, strict=True)]
        labels = self._read(value)
        if self._first_column:
            self._check_not_reordered(value, where)
        if not self._keeps_keys and _is_frame(value):
            value = without_first(value, self._n_keys)
        if labels == self._labels or len(labels) != len(self._labels):
            return value
        if self._n_keys and self._keeps_keys:
            labels[0] = self._keys_or_positions(labels[0])
        numbers = np.asarray(value)
        for axis, (expected, found) in enumerate(zip(self._labels, labels, strict=True)):
            if (order := self._order(expected, found, where)) is not None:
                numbers = numbers.take(order, axis)
        return numbers

    def _keys_or_positions(self, keys: list[Any]) -> list[Any]:
        """Numbers such as each group's maximum only look like keys, which other values show."""
        expected = self._labels[0]
        self._keys_are_values |= _are_other_values(keys, expected)
        if not self._keys_are_values:
            self._has_reordered |= keys != expected
            return keys
        if self._has_reordered:
            self._has_reordered = False
            warn_of_position(self._function, "has other numbers in its first column")
        return expected if len(keys) == len(expected) else keys

    def _read(self, value: Any) -> list[list[Any]]:
        if self._n_keys and _is_frame(value):
            keys = zip(*(key.to_list() for key in columns_of(value)[: self._n_keys]), strict=True)
            rows = [_comparable(row if len(row) > 1 else row[0]) for row in keys]
            return [rows, list(value.columns)[0 if self._keeps_keys else self._n_keys :]]
        if is_pandas(value):
            return [[_comparable(label) for label in axis] for axis in value.axes]
        return [list(range(len(value))), value.columns] if is_polars_frame(value) else []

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
        warn_of_position(self._function, problem)
        return None

    def _check_not_reordered(self, value: Any, where: str) -> None:
        """Some keys cannot be told from values, until they come in another order."""
        expected, found = self._first_column, _first_column(value)
        if found != expected and len(set(found)) == len(found) > 1 and set(found) == set(expected):
            if self._is_from_polars:
                raise ValueError(
                    f"{self._function} returned its rows in another order on {where} than on the "
                    f"data: sort them by {value.columns[0]!r}"
                )
            warn_of_position(self._function, f"has {value.columns[0]!r} in another order")


def warn_of_position(function: str, problem: str) -> None:
    warn(
        f"the value of {function} on a resample {problem}, so it is matched with the "
        "data's by position. If that is meant, return .to_numpy(); if not, return the same "
        "labels each time",
        RuntimeWarning,
    )


def _holds_labelled(value: Any) -> bool:
    return isinstance(value, tuple | list) and any(
        is_pandas(part) or is_polars(part) or _holds_labelled(part) for part in value
    )


def _is_frame(value: Any) -> bool:
    return is_polars_frame(value) or (is_pandas(value) and value.ndim == 2)


def _are_other_values(found: list[Any], expected: list[Any]) -> bool:
    return len(found) == len(expected) and set(found) != set(expected)


def _first_column(value: Any) -> list[Any]:
    if not lacks_an_index(value) or value.shape[1] < 2 or is_count(first := columns_of(value)[0]):
        return []
    return first.to_list()


def _comparable(label: Any) -> Any:
    """Missing labels differ even from themselves, so None stands for them."""
    if isinstance(label, tuple):
        return tuple(map(_comparable, label))
    same = label == label
    return label if isinstance(same, bool | np.bool_) and same else None
