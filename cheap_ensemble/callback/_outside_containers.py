"""Keeping the members' outputs out of containers in which the user collects the host's."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from cheap_ensemble._torch import BATCH_HOOKS, functions_reached, names_in
from cheap_ensemble.callback._differences import closed_over

_MOST_ENTRIES_ENTERED = 100
_PREDICTING = ("predict_step", "forward", "on_predict_start", "on_predict_epoch_start")


class OutsideContainers:
    """Those that the host's predicting code names: globals, and the class's and the trainer's."""

    def __init__(self, host: Any, trainer: Any) -> None:
        self._functions = functions_reached([type(host)], (*_PREDICTING, *BATCH_HOOKS))
        self._names = names_in(*self._functions)
        self._owners = [*type(host).__mro__, trainer, trainer.datamodule]

    @contextmanager
    def kept(self) -> Iterator[None]:
        """Takes out what is added meanwhile. One may be an index of another, so all are undone."""
        containers = list(self._containers())
        lengths = [(each, len(each)) for each in containers if not isinstance(each, set)]
        sets = [(each, set(each)) for each in containers if isinstance(each, set)]
        try:
            yield
        finally:
            for each, length in lengths:
                while len(each) > length:
                    each.pop() if isinstance(each, list) else each.popitem()
            for each, old in sets:
                each &= old

    def _containers(self) -> Iterator[Any]:
        values = [value for function in self._functions for value in closed_over(function)]
        for owner in self._owners:
            attributes = getattr(owner, "__dict__", {})
            values += [attributes[name] for name in self._names if name in attributes]
        for value in values:
            is_entered = isinstance(value, dict) and len(value) <= _MOST_ENTRIES_ENTERED
            parts = (value, *value.values()) if is_entered else (value,)
            yield from (part for part in parts if isinstance(part, list | dict | set))
