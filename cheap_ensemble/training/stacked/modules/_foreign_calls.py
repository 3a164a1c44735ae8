"""Calls from a step into code that takes one number or array, such as `float` or scikit-learn.

Such code cannot be taught about a value for each member. So, during a step, the globals by which
the user's methods reach it are replaced by versions that call it member by member.
"""

import builtins
import dis
import types
from collections.abc import Callable, Iterable
from functools import lru_cache, partial
from typing import Any

import numpy as np
from torch import Tensor
from torch.utils._pytree import tree_leaves

from cheap_ensemble.training.job import is_users
from cheap_ensemble.training.stacked.modules._values import PerMember, is_batched, member_by_member

_BUILTINS = ("float", "int", "min", "max")
_PACKAGES = ("math", "statistics", "numpy", "scipy", "sklearn")
_UNSET = object()


class ForeignCalls:
    def __init__(self, owners: Iterable[object], size: int) -> None:
        kinds = {
            kind for owner in owners for kind in type(owner).__mro__ if is_users(kind.__module__)
        }
        methods = (
            m for kind in kinds for m in vars(kind).values() if isinstance(m, types.FunctionType)
        )
        places = {
            (id(method.__globals__), name): (method.__globals__, name)
            for method in methods
            for name, is_called in _globals_loaded(method.__code__)
            if _is_foreign(method.__globals__.get(name))
            or (is_called and name in _BUILTINS and name not in method.__globals__)
        }
        self._swaps = [
            (
                scope,
                name,
                scope.get(name, _UNSET),
                _by_member(scope.get(name) or getattr(builtins, name), size),
            )
            for scope, name in places.values()
        ]

    def __enter__(self) -> None:
        for scope, name, _, replacement in self._swaps:
            scope[name] = replacement

    def __exit__(self, *error: object) -> None:
        for scope, name, original, _ in self._swaps:
            if original is _UNSET:
                del scope[name]
            else:
                scope[name] = original


@lru_cache(maxsize=4096)
def _globals_loaded(code: types.CodeType) -> set[tuple[str, bool]]:
    inner = [_globals_loaded(each) for each in code.co_consts if isinstance(each, types.CodeType)]
    loads = (each for each in dis.get_instructions(code) if each.opname == "LOAD_GLOBAL")
    # The lowest bit of the argument marks a name that is loaded in order to be called.
    return {(load.argval, bool((load.arg or 0) & 1)) for load in loads}.union(*inner)


def _is_foreign(value: Any) -> bool:
    """A module or function of those packages. Classes and ufuncs are left as they are."""
    if isinstance(value, types.ModuleType):
        return value.__name__.partition(".")[0] in _PACKAGES
    is_function = (
        callable(value) and not isinstance(value, type | np.ufunc) and hasattr(value, "__name__")
    )
    return is_function and (getattr(value, "__module__", None) or "").partition(".")[0] in _PACKAGES


def _by_member(value: Any, size: int) -> Any:
    if isinstance(value, types.ModuleType):
        return _ForeignModule(value, size)
    if isinstance(value, type):
        return _Conversion(value.__name__, (value,), {"_size": size, "_builtin": value})
    return partial(_call, value, size)


def _call(function: Callable[..., Any], size: int, /, *args: Any, **kwargs: Any) -> Any:
    leaves = tree_leaves((args, kwargs))
    if any(isinstance(v, PerMember) or (isinstance(v, Tensor) and is_batched(v)) for v in leaves):
        return member_by_member(size, function, *args, **kwargs)
    return function(*args, **kwargs)


class _ForeignModule:
    def __init__(self, module: types.ModuleType, size: int) -> None:
        self._module, self._size = module, size

    def __getattr__(self, name: str) -> Any:
        value = getattr(self._module, name)
        return _by_member(value, self._size) if _is_foreign(value) else value


class _Conversion(type):
    """Stands for `float` or `int`, in `isinstance` too."""

    _size: int
    _builtin: type

    def __call__(cls, *args: Any, **kwargs: Any) -> Any:
        if len(args) == 1 and isinstance(args[0], Tensor) and is_batched(args[0]):
            args = (args[0].item(),)
        return _call(cls._builtin, cls._size, *args, **kwargs)

    def __instancecheck__(cls, instance: Any) -> bool:
        return isinstance(instance, cls._builtin)
