"""Keeping the members' outputs out of lists in which the user collects the host's."""

from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from cheap_ensemble._torch import BATCH_HOOKS, functions_reached, names_in
from cheap_ensemble.callback._differences import closed_over

_MOST_ENTRIES = 100
_PREDICTING = ("predict_step", "forward", "on_predict_start", "on_predict_epoch_start")


class OutsideLists:
    """Those that the host's predicting code names: globals, and the class's and the trainer's."""

    def __init__(self, host: Any, trainer: Any) -> None:
        self._functions = functions_reached([type(host)], (*_PREDICTING, *BATCH_HOOKS))
        self._names = names_in(*self._functions)
        self._owners = [*type(host).__mro__, trainer, trainer.datamodule]

    @contextmanager
    def kept(self) -> Iterator[None]:
        """Takes off what is appended meanwhile."""
        lengths = {id(each): len(each) for each, _ in self._lists()}
        try:
            yield
        finally:
            for each, is_made_on_demand in self._lists():
                del each[lengths.get(id(each), 0 if is_made_on_demand else len(each)) :]

    def _lists(self) -> Iterator[tuple[list[Any], bool]]:
        values = [value for function in self._functions for value in closed_over(function)]
        for owner in self._owners:
            attributes = getattr(owner, "__dict__", {})
            values += [attributes[name] for name in self._names if name in attributes]
        for value in values:
            is_small_dict = isinstance(value, dict) and len(value) <= _MOST_ENTRIES
            for part in value.values() if is_small_dict else [value]:
                if type(part) is list:
                    yield part, isinstance(value, defaultdict)
