"""Matching a data frame's columns with those that training saw."""

from collections.abc import Iterator, Sequence
from typing import Any

from cheap_ensemble._warn import warn
from cheap_ensemble.head._diagnostics import IntervalWarning

Columns = list[list[str] | None]
"""For each of a model's inputs, its columns' names, or None where it had none."""


def column_names(inputs: Sequence[Any]) -> Columns | None:
    names = [_names(part) for part in inputs]
    return names if any(names) else None


def in_trained_order(inputs: Any, columns: Columns | None) -> Any:
    """One input, a tuple, list or dict of them, or an iterator of those, with frames reordered."""
    if not columns:
        return inputs
    if isinstance(inputs, Iterator):
        return (in_trained_order(batch, columns) for batch in inputs)
    if type(inputs) is dict:
        # Keywords may come in any order, so a frame is known by its columns.
        return {key: _reordered(part, _likest(part, columns)) for key, part in inputs.items()}
    if type(inputs) not in (tuple, list):
        return _reordered(inputs, columns[0])
    ordered = (_reordered(part, names) for part, names in zip(inputs, columns, strict=False))
    return type(inputs)([*ordered, *inputs[len(columns) :]])


def _names(table: Any) -> list[str] | None:
    names = list(getattr(table, "columns", ()))
    are_labels = all(isinstance(name, str) for name in names) and len(set(names)) == len(names)
    return names if names and are_labels else None


def _likest(table: Any, columns: Columns) -> list[str] | None:
    names = set(_names(table) or ())
    return max(columns, key=lambda trained: len(names.intersection(trained or ())))


def _reordered(table: Any, trained: list[str] | None) -> Any:
    names = _names(table)
    if names is None or trained is None or names == trained:
        return table
    if not (missing := [name for name in trained if name not in names]):
        return table[trained]
    warn(
        f"the frame lacks the column {missing[0]!r} that training had, so its columns are taken "
        "by position",
        IntervalWarning,
    )
    return table
