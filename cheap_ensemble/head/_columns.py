"""Matching a data frame's columns with those that training saw."""

from collections.abc import Sequence
from typing import Any

from cheap_ensemble._warn import warn
from cheap_ensemble.head._diagnostics import IntervalWarning

Columns = list[list[str] | None]
"""For each of a model's inputs, its columns' names, or None where it had none."""


def column_names(inputs: Sequence[Any]) -> Columns | None:
    names = [_names(part) for part in inputs]
    return names if any(names) else None


def in_trained_order(inputs: Any, columns: Columns | None) -> Any:
    """One input, or a tuple or list of them, with each frame's columns as in training."""
    if not columns:
        return inputs
    if type(inputs) not in (tuple, list):
        return _reordered(inputs, columns[0])
    ordered = (_reordered(part, names) for part, names in zip(inputs, columns, strict=False))
    return type(inputs)([*ordered, *inputs[len(columns) :]])


def _names(table: Any) -> list[str] | None:
    names = list(getattr(table, "columns", ()))
    are_labels = all(isinstance(name, str) for name in names) and len(set(names)) == len(names)
    return names if names and are_labels else None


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
