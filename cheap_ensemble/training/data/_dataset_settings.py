"""The attributes by which hooks steer a data set that all members read.

What reading a row changes, such as a cache or an open file, is no setting, and is never put back.
"""

import inspect
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property, lru_cache
from types import SimpleNamespace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils.data import Dataset

from cheap_ensemble._torch import (
    attributes_assigned_by,
    functions_reached,
    guards_in,
    is_lightning,
    keys_assigned_by,
    names_in,
)

_DEPTH = 6
_MOST_PARTS = 100
"""A longer list or dict holds rows, and not settings."""
_VALUES_SAMPLED = 32
_READING = ("__getitem__", "__getitems__", "__len__", "__getattr__", "__call__", "forward")


class DatasetSettings:
    """What the data set, its transforms and the data sets inside it hold at this moment."""

    def __init__(self, dataset: object) -> None:
        holders, left_alone = _holders_in(dataset)
        self._held = [_Held(holder, left_alone) for holder in holders]

    def restore(self) -> None:
        for held in self._held:
            held.restore()


def plain_settings(dataset: object) -> list[Any]:
    """Those that are quick to compare: flags, numbers, names and functions."""
    holders, left_alone = _holders_in(dataset)
    each = (_settings_of(holder, left_alone).items() for holder in holders)
    return [{name: value for name, value in items if _is_plain(value)} for items in each]


@contextmanager
def dataset_settings_restored(dataset: object) -> Iterator[None]:
    """All members read one data set, so one's hooks must not steer it for the next."""
    settings = DatasetSettings(dataset)
    try:
        yield
    finally:
        settings.restore()


@lru_cache(maxsize=32)
def _changed_by_reading(kinds: frozenset[type]) -> frozenset[str]:
    """The attributes and keys that the code which reads a row assigns."""
    functions = functions_reached(kinds, _READING)
    names = names_in(*functions)
    cached = {n for n in names for k in kinds if isinstance(getattr(k, n, None), cached_property)}
    return frozenset(attributes_assigned_by(*functions) | keys_assigned_by(*functions) | cached)


@lru_cache(maxsize=32)
def _guards_of(kind: type, name: str) -> set[str]:
    """The flags by which the class's methods know what they have done to that attribute."""
    methods = functions_reached([kind], set(dir(kind)) - {"__init__"})
    return {flag for method in methods if name in names_in(method) for flag in guards_in(method)}


class _Held:
    """One object's attributes, or one dict's entries."""

    def __init__(self, holder: Any, left_alone: frozenset[str]) -> None:
        self._holder, self._left_alone = holder, left_alone
        self.then = _settings_of(holder, left_alone)
        self._of_the_class = self.then.keys() - _entries_of(holder).keys()
        self._samples = {name: _sample(value) for name, value in self.then.items()}

    def restore(self) -> None:
        now, then = _settings_of(self._holder, self._left_alone), self.then
        changed = {name for name in {*now, *then} if now.get(name, ...) is not then.get(name, ...)}
        if isinstance(self._holder, dict):  # new entries and numbered ones are a cache's
            changed = {name for name in changed if isinstance(name, str) and name in then}
        # An array that was rewritten, or a file that was swapped, cannot be put back.
        swapped = {name for name in changed if hasattr(then.get(name), "close")}
        rewritten = {n for n, old in self._samples.items() if changed and _sample(then[n]) != old}
        kind: type = type(self._holder)
        changed -= swapped.union(*(_guards_of(kind, name) for name in swapped | rewritten))
        entries = _entries_of(self._holder)
        for name in changed:
            if name in self._of_the_class:
                entries.pop(name, None)
                setattr(kind, name, then[name])
            elif name in then:
                entries[name] = then[name]
            else:
                entries.pop(name, None)


def _entries_of(holder: Any) -> dict[Any, Any]:
    return holder if isinstance(holder, dict) else vars(holder)


def _settings_of(holder: Any, left_alone: frozenset[str]) -> dict[Any, Any]:
    defaults = vars(type(holder)).items()
    flags = {name: value for name, value in defaults if isinstance(value, bool | float)}
    return {n: v for n, v in (flags | _entries_of(holder)).items() if n not in left_alone}


def _holders_in(dataset: object) -> tuple[list[Any], frozenset[str]]:
    """With the names in them that are no settings."""
    package = type(dataset).__module__.partition(".")[0]
    holders = list(_holders(dataset, package, _DEPTH, set()))
    return holders, _changed_by_reading(frozenset(map(type, holders)))


def _holders(value: Any, package: str, depth: int, seen: set[int]) -> Iterator[Any]:
    """The objects and small dicts in which a setting may lie."""
    if depth == 0 or id(value) in seen:
        return
    if isinstance(value, list | tuple | dict):
        if len(value) > _MOST_PARTS:
            return
        parts = value
    elif hasattr(value, "__dict__") and (not seen or _may_hold_settings(value, package)):
        parts = vars(value)
    else:
        return
    seen.add(id(value))
    if isinstance(parts, dict):
        yield value
    for part in parts.values() if isinstance(parts, dict) else parts:
        yield from _holders(part, package, depth - 1, seen)


def _may_hold_settings(value: object, package: str) -> bool:
    """Other packages' objects, such as frames and readers, are left to themselves."""
    if inspect.isroutine(value) or inspect.isclass(value):
        return False
    if isinstance(value, nn.Module):
        return next(value.parameters(), None) is None
    if is_lightning(value, "Trainer", "Callback"):
        return False
    is_from_package = type(value).__module__.partition(".")[0] == package != "torch"
    return isinstance(value, Dataset | SimpleNamespace) or callable(value) or is_from_package


def _is_plain(value: object) -> bool:
    return isinstance(value, int | float | str | None) or callable(value)


def _sample(value: object) -> Any:
    """Changes when an array is written to in place."""
    if isinstance(value, Tensor):
        return None if torch.is_inference(value) else value._version
    if isinstance(value, np.ndarray) and value.size:
        return value.flat[:: max(1, value.size // _VALUES_SAMPLED)].tobytes()
    return None
