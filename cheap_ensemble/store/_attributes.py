"""Which attributes of a layer, and which fields of the objects that it holds, are state."""

import sys
from collections.abc import Iterator
from functools import cache
from types import FunctionType, MemberDescriptorType
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.distributions import Distribution, Transform

from cheap_ensemble._torch import FRAMEWORKS, is_framework_class

_LIGHTNING_STATE = {"_dtype", "_hparams"}
_NOT_HELPERS = FRAMEWORKS | {"numpy", "pandas", "tqdm"} | set(sys.stdlib_module_names)
_MACHINERY = {"io", "_io", "logging", "threading", "_thread", "tqdm", "random", "cheap_ensemble"}


def join(path: str, name: str) -> str:
    return f"{path}.{name}" if path else name


@cache
def bookkeeping_names(cls: type) -> frozenset[str]:
    """The attributes that nn.Module or LightningModule gives every instance."""
    base = next((c for c in cls.__mro__ if c.__name__ == "LightningModule"), nn.Module)
    base = base if is_framework_class(base) else nn.Module
    extra = {"_hparams_initial", "_hparams_name", "_compiled_call_impl"}
    extra.add("distributed_available_fn")  # a metric's, which training replaces in the members
    return frozenset({*vars(base()), *extra} - _LIGHTNING_STATE)


def own_attributes(layer: nn.Module) -> Iterator[tuple[str, Any]]:
    cls: type = type(layer)
    bookkeeping = bookkeeping_names(cls)
    keep_private = not is_framework_class(cls)
    for name, value in vars(layer).items():
        if name not in bookkeeping and (keep_private or not name.startswith("_")):
            yield name, value


def package_of(cls: type) -> str:
    return cls.__module__.partition(".")[0]


def is_machinery(value: Any) -> bool:
    """A trainer, callback, logger, optimiser, data set, file or the like: no part of a model."""
    if isinstance(value, Distribution | Transform | Tensor | nn.Module | dict | torch.dtype):
        return False
    return (
        any(is_framework_class(c) or package_of(c) in _MACHINERY for c in type(value).__mro__)
        or isinstance(value, np.random.Generator | np.random.RandomState)
        or hasattr(type(value), "train_dataloader")
    )


def is_helper(value: Any) -> bool:
    """Whether this is an ordinary object, such as a scaler, whose fields may shape the output."""
    cls: type = type(value)
    if isinstance(value, Distribution | Transform) or cls.__name__.endswith("Namespace"):
        return hasattr(value, "__dict__")
    return (
        (hasattr(value, "__dict__") or bool(slots_of(cls)))
        and package_of(cls) not in _NOT_HELPERS
        and not isinstance(value, type | dict | list | tuple | nn.Module)
        and not hasattr(cls, "__del__")
        and not is_machinery(value)
    )


@cache
def slots_of(cls: type) -> dict[str, Any]:
    return {
        name: slot
        for base in cls.__mro__
        if "__slots__" in vars(base)
        for name, slot in vars(base).items()
        if isinstance(slot, MemberDescriptorType)
    }


def fields_of(helper: Any) -> dict[str, Any]:
    cls: type = type(helper)
    fields = dict(getattr(helper, "__dict__", {}))
    return fields | {n: getattr(helper, n) for n in slots_of(cls) if hasattr(helper, n)}


def set_field(helper: Any, name: str, value: Any) -> None:
    """Straight into the instance, so that no setter runs on a value from a file."""
    cls: type = type(helper)
    if slot := slots_of(cls).get(name):
        slot.__set__(helper, value)
    elif hasattr(helper, "__dict__"):
        vars(helper)[name] = value


def closure_of(function: Any) -> dict[str, Any]:
    """The variables that a user's function has taken along from where it was made."""
    if not isinstance(function, FunctionType) or hasattr(function, "__wrapped__"):
        return {}
    variables = {}
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        try:
            variables[name] = cell.cell_contents
        except ValueError:  # not assigned yet
            continue
    return variables
