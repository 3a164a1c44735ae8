"""Surviving libraries that copy or pickle their callbacks, alone or as a part of a model."""

import copy
import weakref
from typing import Any, ClassVar, Self

import cloudpickle


class Copyable:
    """A copy is independent, leaves out what belongs to one fit, and reports back when it runs.

    Some libraries run a deep copy of the callback, and leave the user with the original.
    """

    _PER_FIT: ClassVar[tuple[str, ...]]
    """Attributes that the class itself sets to None."""
    _FUNCTIONS: ClassVar[tuple[str, ...]]
    _originals: tuple[weakref.ref[Any], ...] = ()
    _running_copy: Any = None
    _is_being_pickled = False

    def _report_to_originals(self) -> None:
        self._running_copy = None
        for reference in self._originals:
            if (original := reference()) is not None:
                original._running_copy = self

    def _lasting_state(self) -> dict[str, Any]:
        # Lightning lends a callback the host's logging methods.
        passing = (*self._PER_FIT, "log", "log_dict", "_originals", "_running_copy")
        return {name: value for name, value in vars(self).items() if name not in passing}

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        own = memo[id(self)] = object.__new__(type(self))
        vars(own).update(copy.deepcopy(self._lasting_state(), memo))
        own._originals = (*self._originals, weakref.ref(self))
        return own

    def __getstate__(self) -> dict[str, Any]:
        """`pickle` takes no lambda, so functions go as cloudpickle's bytes."""
        state = self._lasting_state()
        functions = {name: state.pop(name) for name in self._FUNCTIONS}
        if state.pop("_is_being_pickled", False):  # one of its own functions refers to it
            return state | dict.fromkeys(functions)
        self._is_being_pickled = True
        try:
            return state | {"_functions": cloudpickle.dumps(functions)}
        except Exception:  # they hold something that only the caller's own pickler can send
            return state | functions
        finally:
            del self._is_being_pickled

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if (functions := vars(self).pop("_functions", None)) is not None:
            vars(self).update(cloudpickle.loads(functions))
