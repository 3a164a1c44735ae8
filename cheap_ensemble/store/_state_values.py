"""Python values as JSON plus named tensors, without pickle.

A JSON scalar stands for itself. Anything else is an object with one key, which names its kind.
"""

import copy
import math
import re
import sys
from collections import OrderedDict
from enum import Enum
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils.data import Dataset

from cheap_ensemble._torch import FRAMEWORKS, cpu_copy, storage_address

# Stands for a value that is not stored: the factory's own stays in place.
KEPT = {"kept": None}

_MAX_DEPTH = 8
_DEVICE_NAME = re.compile(r"(cpu|cuda|mps|xpu)(:\d+)?")
_NOT_HELPERS = FRAMEWORKS | {"numpy", "pandas", "tqdm"} | set(sys.stdlib_module_names)


class ValueEncoder:
    """Encodes the values that a module holds, and collects their tensors in `tensors`."""

    def __init__(self, module: nn.Module, tensors: dict[str, Tensor]) -> None:
        self.tensors = tensors
        self._layers = {id(layer) for layer in module.modules()}
        self._registered_memory = {
            storage_address(tensor) for tensor in (*module.parameters(), *module.buffers())
        } - {0}
        self._open: list[Any] = []

    def encode(self, value: Any, name: str) -> Any:
        if isinstance(value, np.ndarray | np.generic):
            return self._array(value, name)
        if isinstance(value, Enum):
            return {"enum": value.name}
        if isinstance(value, str):
            # Text inside another object, such as a tracking client, may well be a secret.
            is_foreign = any(map(_is_helper, self._open))
            return KEPT if is_foreign or _DEVICE_NAME.fullmatch(value) else value
        if isinstance(value, float) and not math.isfinite(value):
            return {"float": repr(value)}
        if value is None or isinstance(value, int | float):
            return value
        if isinstance(value, torch.dtype):
            return {"dtype": str(value).removeprefix("torch.")}
        if isinstance(value, Tensor):
            return self._tensor(value, name)
        if any(value is outer for outer in self._open) or len(self._open) >= _MAX_DEPTH:
            return KEPT
        self._open.append(value)
        encoded = self._container(value, name)
        self._open.pop()
        return encoded

    def _tensor(self, tensor: Tensor, name: str) -> Any:
        if tensor.layout is not torch.strided:
            return {"sparse": self._store(tensor.to_dense(), name)}
        memory = storage_address(tensor)
        # A view of a weight follows that weight, and a copy would cut the tie.
        if memory in self._registered_memory or (memory == 0 and _is_placeholder(tensor)):
            return KEPT
        return {"tensor": self._store(tensor, name)}

    def _array(self, array: Any, name: str) -> Any:
        if array.dtype.kind in "US":
            return KEPT if array.ndim or array.dtype.kind == "S" else str(array)
        if array.dtype.kind not in "biufc":
            return KEPT
        native = np.array(array, dtype=array.dtype.newbyteorder("="), order="C")
        kind = "array" if isinstance(array, np.ndarray) else "array_scalar"
        return {kind: self._store(torch.from_numpy(native), name)}

    def _store(self, tensor: Tensor, name: str) -> str:
        while name in self.tensors:
            name += "'"
        self.tensors[name] = cpu_copy(tensor)
        return name

    def _container(self, value: Any, name: str) -> Any:
        if isinstance(value, list | tuple):
            items = [self.encode(item, f"{name}.{i}") for i, item in enumerate(value)]
            if items and all(item is KEPT for item in items):
                return KEPT
            return {"list" if isinstance(value, list) else "tuple": items}
        if isinstance(value, dict):
            if not all(isinstance(key, str | int) and not isinstance(key, Enum) for key in value):
                return KEPT
            return {"dict": [[k, self.encode(item, f"{name}.{k}")] for k, item in value.items()]}
        if isinstance(value, nn.Module):
            if id(value) in self._layers:
                return KEPT
            weights = value.state_dict().items()
            return {"module": {k: self.encode(item, f"{name}.{k}") for k, item in weights}}
        if _is_helper(value):
            fields = {k: self.encode(item, f"{name}.{k}") for k, item in vars(value).items()}
            return {"object": {k: item for k, item in fields.items() if item is not KEPT}}
        return KEPT


def decode(encoded: Any, current: Any, tensors: dict[str, Tensor]) -> Any:
    """Rebuild a value. `current`, the factory's value, supplies classes and what was not stored."""
    if not isinstance(encoded, dict):
        return encoded
    ((kind, content),) = encoded.items()
    match kind:
        case "kept":
            return current
        case "float":
            return float(content)
        case "dtype" if isinstance(vars(torch).get(content), torch.dtype):
            return vars(torch)[content]
        case "enum":
            return type(current)[content] if isinstance(current, Enum) else current
        case "tensor" | "sparse":
            device = current.device if isinstance(current, Tensor) else "cpu"
            tensor = tensors[content].to(device, copy=True)
            layout = getattr(current, "layout", torch.sparse_coo)
            return tensor.to_sparse(layout=layout) if kind == "sparse" else tensor
        case "array":
            return tensors[content].numpy().copy()
        case "array_scalar":
            return tensors[content].numpy()[()]
        case "list" | "tuple":
            return _decode_sequence(kind, content, current, tensors)
        case "dict":
            old = current if isinstance(current, dict) else {}
            new = copy.copy(old)
            if not hasattr(type(old), "__getattr__"):  # Later code may add hyperparameters.
                new.clear()
            for key, item in content:
                new[key] = decode(item, old.get(key), tensors)
            return new
        case "module":
            if isinstance(current, nn.Module):
                weights = ((k, decode(item, None, tensors)) for k, item in content.items())
                current.load_state_dict(OrderedDict(weights))
            return current
        case "object":
            return _decode_helper(content, current, tensors)
    raise ValueError(f"cannot read the stored value {encoded!r}")


def _decode_sequence(kind: str, items: list[Any], current: Any, tensors: dict[str, Tensor]) -> Any:
    old = dict(enumerate(current)) if isinstance(current, list | tuple) else {}
    new = [decode(item, old.get(i), tensors) for i, item in enumerate(items)]
    if kind == "list":
        return new
    if hasattr(current, "_make"):
        return current._make(new)
    return torch.Size(new) if isinstance(current, torch.Size) else tuple(new)


def _decode_helper(fields: dict[str, Any], current: Any, tensors: dict[str, Tensor]) -> Any:
    if not _is_helper(current):
        return current
    # The factory may hand one helper to every member, so each gets a copy.
    helper = copy.copy(current)
    for name, item in fields.items():
        vars(helper)[name] = decode(item, vars(helper).get(name), tensors)
    return helper


def _is_helper(value: Any) -> bool:
    """Whether this is an ordinary object, such as a scaler, whose fields may shape the output."""
    package = type(value).__module__.partition(".")[0]
    return (
        hasattr(value, "__dict__")
        and (
            package not in _NOT_HELPERS or type(value).__name__ in ("SimpleNamespace", "Namespace")
        )
        and not isinstance(value, type | dict | list | tuple | Dataset | nn.Module)
        and not any(hasattr(type(value), name) for name in ("train_dataloader", "__del__"))
    )


def _is_placeholder(tensor: Tensor) -> bool:
    """For a tensor without storage: is it lazy, on `meta`, or left over from `vmap`?"""
    return nn.parameter.is_lazy(tensor) or tensor.numel() > 0
