"""A comparable summary of the state that a module keeps outside its tensors.

It shows whether two members are alike, whether a step has changed what members share, and whether a
resumed member has all its state back.
"""

import functools
import logging
import random
import sys
import types
import zlib
from collections import deque
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import lightning as L
import numpy as np
import torch
from torch import Tensor, nn

from cheap_ensemble._torch import as_bytes, seed_globals

_BOOKKEEPING = {*vars(L.LightningModule()), "log", "log_dict", "_hparams_initial"}
_LIBRARIES = {
    *("cheap_ensemble", "torch", "torchmetrics", "numpy", "lightning", "pytorch_lightning"),
    *("lightning_fabric", "lightning_utilities", *sys.stdlib_module_names),
}
MODULE_HOOKS = ("_forward_hooks", "_forward_pre_hooks", "_backward_hooks", "_backward_pre_hooks")
_SCALARS = (type(None), bool, int, float, complex, str, bytes, torch.dtype, np.generic)
_CONTAINERS = (list, tuple, set, frozenset, deque)
_NOT_ENTERED = (nn.Module, L.Trainer, type, types.ModuleType, logging.Logger)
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


def shared_state(module: nn.Module, *callbacks: object) -> dict[str, Any]:
    """What the user's code can reach beside its attributes: class attributes and globals."""
    state: dict[str, Any] = {}
    parts = [*module.modules(), *callbacks]
    functions = [value for part in parts for value in vars(part).values()]
    for kind in {kind for part in parts for kind in type(part).__mro__}:
        if is_users(kind.__module__):
            for name, value in vars(kind).items():
                functions.append(value)
                if not name.startswith(("__", "_abc")):
                    state[f"{kind.__name__}.{name}"] = summary(value)
    for function in functions:
        if isinstance(function, types.FunctionType) and is_users(function.__module__):
            state.update((name, summary(value)) for name, value in _globals_read(function))
    return state


def python_state(module: nn.Module, callbacks: Sequence[object]) -> str:
    """What must be back after a resume, or the member starts again instead."""
    unknown = [callback for callback in callbacks if is_users(type(callback).__module__)]
    fields = [{k: v for k, v in vars(c).items() if not callable(v)} for c in unknown]
    trainable = [parameter.requires_grad for parameter in module.parameters()]
    return repr([sorted(attributes(module).items()), summary(fields), trainable])


def first_difference(before: Mapping[str, Any], after: Mapping[str, Any]) -> str | None:
    return next((name for name in {**before, **after} if before.get(name) != after.get(name)), None)


def python_random_state() -> tuple[Any, ...]:
    """Changes whenever `random` or `numpy.random` is drawn from."""
    state: Any = np.random.get_state(legacy=False)
    parts = {**state.pop("state"), **state}.values()
    return random.getstate(), *(p.tobytes() if isinstance(p, np.ndarray) else p for p in parts)


def summary(value: Any, depth: int = _DEPTH) -> Any:
    if isinstance(value, _SCALARS):
        return repr(value)
    if isinstance(value, nn.Parameter):  # reached past the stack, it would be one member's for all
        return id(value)
    if isinstance(value, Tensor | np.ndarray):
        return _sampled_checksum(value)
    if depth == 0 or isinstance(value, _NOT_ENTERED) or type(value).__name__.endswith("Trainer"):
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
    if isinstance(values, Tensor) and values.layout is not torch.strided:
        values = values.to_sparse_coo().coalesce().values()
    flat = values.reshape(-1)
    sample = flat[:: max(1, len(flat) // (10 * _SAMPLE))]
    data = as_bytes(sample) if isinstance(sample, Tensor) else sample.tobytes()
    return [*values.shape, zlib.crc32(data)]


def _globals_read(function: types.FunctionType) -> Iterator[tuple[str, Any]]:
    for name in function.__code__.co_names:
        if name in function.__globals__:
            yield name, function.__globals__[name]


def is_users(module_name: str | None) -> bool:
    return (module_name or "").partition(".")[0] not in _LIBRARIES


def draws_rows_at_random(loader: Any) -> bool:
    """Whether a DataLoader's first row depends on the global generators, which this seeds."""
    draws = []
    for seed in range(4):
        seed_globals(seed)
        draws.append(summary(loader.collate_fn([loader.dataset[0]])))
    return any(draw != draws[0] for draw in draws)
