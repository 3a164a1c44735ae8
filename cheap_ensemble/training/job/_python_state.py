"""A comparable summary of the state that a module keeps outside its tensors.

A stack runs one module's Python code for all members. That is right only while this state is the
same in every member and no step changes it.
"""

import functools
import random
import types
import zlib
from collections import deque
from collections.abc import Iterator, Mapping
from typing import Any

import lightning as L
import numpy as np
import torch
from torch import Tensor, nn

from cheap_ensemble._torch import as_bytes

_BOOKKEEPING = {*vars(L.LightningModule()), "log", "log_dict", "_hparams_initial"}
_LIBRARIES = ("torch", "lightning", "lightning_utilities", "cheap_ensemble", "builtins", "abc")
_SCALARS = (type(None), bool, int, float, complex, str, bytes, torch.dtype, np.generic)
_CONTAINERS = (list, tuple, set, frozenset, deque)
_DEPTH = 5
_SAMPLE = 1000


def attributes(module: nn.Module) -> dict[str, Any]:
    """What each submodule holds. Tensor attributes count by shape: they are stacked."""
    state: dict[str, Any] = {}
    for path, part in module.named_modules():
        prefix = f"{path}." if path else ""
        state[f"{prefix}__class__"] = type(part).__qualname__
        state[f"{prefix}training"] = part.training
        for name, value in vars(part).items():
            if name not in _BOOKKEEPING:
                state[prefix + name] = value.shape if isinstance(value, Tensor) else summary(value)
    return state


def shared_state(module: nn.Module) -> dict[str, Any]:
    """What the user's code can reach beside its attributes: class attributes and globals."""
    state: dict[str, Any] = {}
    functions = [value for part in module.modules() for value in vars(part).values()]
    for kind in {kind for part in module.modules() for kind in type(part).__mro__}:
        if _is_users(kind):
            for name, value in vars(kind).items():
                functions.append(value)
                if not name.startswith(("__", "_abc")):
                    state[f"{kind.__name__}.{name}"] = summary(value)
    for function in functions:
        if isinstance(function, types.FunctionType) and _is_users(function):
            state.update((name, summary(value)) for name, value in _globals_read(function))
    return state


def first_difference(before: Mapping[str, Any], after: Mapping[str, Any]) -> str | None:
    return next((name for name in {**before, **after} if before.get(name) != after.get(name)), None)


def python_random_state() -> tuple[Any, ...]:
    """Changes whenever `random` or `numpy.random` is drawn from."""
    return random.getstate(), summary(np.random.get_state())


def summary(value: Any, depth: int = _DEPTH) -> Any:
    if isinstance(value, _SCALARS):
        return repr(value)
    if isinstance(value, nn.Parameter):  # reached past the stack, it would be one member's for all
        return id(value)
    if isinstance(value, Tensor | np.ndarray):
        return _sampled_checksum(value)
    if depth == 0 or isinstance(value, nn.Module | L.Trainer | type | types.ModuleType):
        return type(value).__qualname__
    if isinstance(value, (Mapping, *_CONTAINERS)):
        items = value.items() if isinstance(value, Mapping) else value
        sample = zip(range(_SAMPLE), items, strict=False)
        return [len(value), *(summary(item, depth - 1) for _, item in sample)]
    return [type(value).__qualname__, summary(_contents(value), depth - 1)]


def _contents(value: Any) -> Any:
    if isinstance(value, np.random.Generator):
        return repr(value.bit_generator.state)
    if isinstance(value, np.random.RandomState | torch.Generator):
        return value.get_state()
    if isinstance(value, random.Random):
        return hash(value.getstate()[1])
    if isinstance(value, functools.partial):
        return value.func, value.args, value.keywords
    if isinstance(value, types.MethodType):
        return value.__func__, value.__self__
    if isinstance(value, types.FunctionType):
        cells = [_cell_value(cell) for cell in value.__closure__ or ()]
        return value.__qualname__, value.__code__.co_firstlineno, value.__defaults__, *cells
    if isinstance(value, types.BuiltinFunctionType):
        return value.__name__
    if isinstance(value, types.GeneratorType):
        return value.gi_frame and (value.gi_frame.f_lasti, dict(value.gi_frame.f_locals))
    if type(value).__module__ == "itertools":
        return repr(value).partition(" at 0x")[0]
    return getattr(value, "__dict__", None)


def _cell_value(cell: types.CellType) -> Any:
    try:
        return cell.cell_contents
    except ValueError:  # not assigned yet
        return None


def _sampled_checksum(values: Tensor | np.ndarray) -> Any:
    flat = values.reshape(-1)
    sample = flat[:: max(1, len(flat) // (10 * _SAMPLE))]
    data = as_bytes(sample) if isinstance(sample, Tensor) else sample.tobytes()
    return [*values.shape, zlib.crc32(data)]


def _is_users(thing: Any) -> bool:
    return (thing.__module__ or "").partition(".")[0] not in _LIBRARIES


def _globals_read(function: types.FunctionType) -> Iterator[tuple[str, Any]]:
    for name in function.__code__.co_names:
        if name in function.__globals__:
            yield name, function.__globals__[name]
