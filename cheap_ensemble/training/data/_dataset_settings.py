"""The attributes by which hooks steer a data set that all members read."""

import inspect
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from types import SimpleNamespace
from typing import Any, NamedTuple

from torch import nn
from torch.utils.data import Dataset

from cheap_ensemble._torch import is_lightning

_DEPTH = 6
_MOST_PARTS = 100
"""A longer list or dict holds rows, and not settings."""
_CONTAINERS = (list, dict, set)


class DatasetSettings:
    """What the data set, its transforms and the data sets inside it hold at this moment."""

    def __init__(self, dataset: object) -> None:
        package = type(dataset).__module__.partition(".")[0]
        self._dataset = dataset
        self._class_flags = {
            name: value
            for name, value in vars(type(dataset)).items()
            if isinstance(value, bool | float)
        }
        self._held = [
            _Held(holder, dict(holder), _lengths(holder), is_dict)
            for holder, is_dict in _holders(dataset, package, _DEPTH, set())
        ]

    def values(self) -> list[Any]:
        """Those that are quick to compare: flags, numbers, names and functions."""
        plain = ({n: v for n, v in held.then.items() if _is_plain(v)} for held in self._held)
        return [self._class_flags, *plain]

    def restore(self) -> None:
        for held in self._held:
            held.restore()
        for name, value in self._class_flags.items():
            is_own = self._held and name in self._held[0].then
            if not is_own and getattr(self._dataset, name) is not value:
                setattr(self._dataset, name, value)


class _Held(NamedTuple):
    """One object's attributes, or one dict's entries."""

    now: dict[Any, Any]
    then: dict[Any, Any]
    lengths: dict[Any, int]
    is_dict: bool

    def restore(self) -> None:
        now, then = self.now, self.then
        changed = [name for name in {*now, *then} if now.get(name, ...) is not then.get(name, ...)]
        if self._has_loaded(changed):
            changed = [name for name in changed if name in now and _is_switch(then.get(name))]
        for name in changed:
            if name in then:
                now[name] = then[name]
            else:
                del now[name]

    def _has_loaded(self, changed: list[Any]) -> bool:
        """What reading has cached or opened stays, and so do the counts that may go with it."""
        now, then = self.now, self.then
        return (
            (self.is_dict and now.keys() != then.keys())
            or any(len(then[name]) != length for name, length in self.lengths.items())
            or any(hasattr(then.get(name), "close") for name in changed)
            or any(then.get(name) is None and not _is_plain(now.get(name)) for name in changed)
        )


@contextmanager
def dataset_settings_restored(dataset: object) -> Iterator[None]:
    """All members read one data set, so one's hooks must not steer it for the next."""
    settings = DatasetSettings(dataset)
    try:
        yield
    finally:
        settings.restore()


def _holders(value: Any, package: str, depth: int, seen: set[int]) -> Iterator[tuple[Any, bool]]:
    """The attributes of each object in which a setting may lie, and small dicts."""
    if depth == 0 or id(value) in seen:
        return
    if isinstance(value, list | tuple | dict):
        if len(value) > _MOST_PARTS:
            return
        holder = value
    elif _may_hold_settings(value, package) or not seen:
        holder = getattr(value, "__dict__", ())
    else:
        return
    seen.add(id(value))
    if isinstance(holder, dict):
        yield holder, holder is value
    for part in holder.values() if isinstance(holder, dict) else holder:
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


def _is_switch(value: object) -> bool:
    return isinstance(value, bool | float | str) or callable(value)


def _is_plain(value: object) -> bool:
    return _is_switch(value) or isinstance(value, int | None)


def _lengths(holder: Mapping[Any, Any]) -> dict[Any, int]:
    return {name: len(value) for name, value in holder.items() if isinstance(value, _CONTAINERS)}
