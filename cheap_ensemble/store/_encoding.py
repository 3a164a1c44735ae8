"""Python values as JSON plus named tensors, without pickle.

A JSON scalar stands for itself. Anything else is an object with one key, which names its kind.
"""

import math
import re
from collections import deque
from collections.abc import Callable
from enum import Enum
from functools import partial
from types import MethodType
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from cheap_ensemble._torch import storage_address
from cheap_ensemble.store._attributes import (
    closure_of,
    fields_of,
    is_helper,
    is_machinery,
    join,
    own_attributes,
)

# Stands for a value that is not stored: the factory's own stays in place.
KEPT = {"kept": None}

_MAX_DEPTH = 8
_DEVICE_NAME = re.compile(r"(cpu|cuda|mps|xpu)(:\d+)?")
_SEQUENCES = {list: "list", tuple: "tuple", deque: "deque", set: "set", frozenset: "frozenset"}


class ValueEncoder:
    """Encodes the values that a module holds.

    Their tensors go into `tensors`, through `take`. What may shape the output and cannot be
    stored goes into `left_out`.
    """

    def __init__(
        self, module: nn.Module, tensors: dict[str, Tensor], take: Callable[[Tensor], Tensor]
    ) -> None:
        self.tensors, self._take = tensors, take
        self.left_out: list[Any] = []
        self._layers = {id(layer) for layer in module.modules()}
        self._registered_memory = {
            storage_address(tensor) for tensor in (*module.parameters(), *module.buffers())
        } - {0}
        self._open: list[Any] = []

    def encode(self, value: Any, name: str) -> Any:
        if isinstance(value, np.ndarray | np.generic):
            return self._array(value, name)
        if isinstance(value, Enum):
            self._leave_out(type(value))
            return {"enum": value.name}
        if isinstance(value, str):
            if _DEVICE_NAME.fullmatch(value):
                return KEPT
            # Text inside another object, such as a tracking client, may well be a secret.
            is_foreign = any(is_helper(outer) or callable(outer) for outer in self._open)
            return self._leave_out(value) if is_foreign else value
        if isinstance(value, float) and not math.isfinite(value):
            return {"float": repr(value)}
        if value is None or isinstance(value, int | float):
            return value
        if isinstance(value, torch.dtype):
            return {"dtype": str(value).removeprefix("torch.")}
        if isinstance(value, Tensor):
            return self._tensor(value, name)
        if any(value is outer for outer in self._open) or id(value) in self._layers:
            return KEPT
        if len(self._open) >= _MAX_DEPTH:
            return self._leave_out(value)
        self._open.append(value)
        encoded = self._container(value, name)
        self._open.pop()
        return encoded

    def _leave_out(self, value: Any) -> Any:
        self.left_out.append(value)
        return KEPT

    def _tensor(self, tensor: Tensor, name: str) -> Any:
        if tensor.layout is not torch.strided:
            return {"sparse": self._store(tensor.to_dense(), name)}
        memory = storage_address(tensor)
        # A view of a weight follows that weight, and a copy would cut the tie.
        if memory in self._registered_memory:
            return self._leave_out(Tensor)
        if memory == 0 and _is_placeholder(tensor):
            return KEPT
        if tensor.is_quantized or tensor.dtype is torch.complex128:  # safetensors has neither
            return self._leave_out(tensor)
        return {"tensor": self._store(tensor, name)}

    def _array(self, array: Any, name: str) -> Any:
        if array.dtype.kind == "U" and not array.ndim:
            return self.encode(str(array), name)
        if array.dtype.kind not in "biufc" or array.dtype.itemsize > 8 or np.ma.is_masked(array):
            return self._leave_out(array)
        native = np.array(array, dtype=array.dtype.newbyteorder("="), order="C")
        kind = "array" if isinstance(array, np.ndarray) else "array_scalar"
        return {kind: self._store(torch.from_numpy(native), name)}

    def _store(self, tensor: Tensor, name: str) -> str:
        while name in self.tensors:
            name += "'"
        self.tensors[name] = self._take(tensor)
        return name

    def _container(self, value: Any, name: str) -> Any:
        if isinstance(value, list | tuple | deque | set | frozenset):
            return self._sequence(value, name)
        if isinstance(value, dict):
            return self._mapping(value, name)
        if isinstance(value, slice | range):
            ends = value.start, value.stop, value.step
            return {type(value).__name__: [self.encode(end, name) for end in ends]}
        if isinstance(value, complex):
            return {"complex": [self.encode(part, name) for part in (value.real, value.imag)]}
        if isinstance(value, nn.Module):
            return self._network(value, name)
        if isinstance(value, partial):
            self._leave_out(value.func)
            return {"partial": self._named({"args": value.args, "keywords": value.keywords}, name)}
        if variables := closure_of(value):
            return self._closure(value, variables, name)
        if is_helper(value):
            return self._helper(value, name)
        is_own_method = isinstance(value, MethodType) and id(value.__self__) in self._layers
        if is_own_method:
            return self._leave_out(value.__func__)
        return KEPT if is_machinery(value) else self._leave_out(value)

    def _named(self, values: dict[str, Any], name: str) -> dict[str, Any]:
        encoded = {key: self.encode(value, f"{name}.{key}") for key, value in values.items()}
        return {key: item for key, item in encoded.items() if item is not KEPT}

    def _sequence(self, value: Any, name: str) -> Any:
        kind = next(kind for cls, kind in _SEQUENCES.items() if isinstance(value, cls))
        if hasattr(value, "_fields"):
            self._leave_out(type(value))
        is_set = isinstance(value, set | frozenset)
        if is_set and not all(map(_is_plain_key, value)):
            return self._leave_out(value)
        ordered = sorted(value, key=repr) if is_set else value
        items = [self.encode(item, f"{name}.{i}") for i, item in enumerate(ordered)]
        if is_set and any(item is KEPT for item in items):
            return KEPT
        return KEPT if items and all(item is KEPT for item in items) else {kind: items}

    def _mapping(self, value: dict[Any, Any], name: str) -> Any:
        if all(map(_is_plain_key, value)):
            pairs = [(_key(key), item) for key, item in value.items()]
            return {"dict": [[key, self.encode(item, f"{name}.{key}")] for key, item in pairs]}
        # The keys are the factory's, such as enums or classes, and the values go by their order.
        self._leave_out(list(value))
        return {"values": [self.encode(v, f"{name}.{i}") for i, v in enumerate(value.values())]}

    def _network(self, network: nn.Module, name: str) -> Any:
        """One that is hidden from its holder's `state_dict`, as in a plain list."""
        self._leave_out(type(network))
        weights = network.state_dict()
        others = {k: v for k, v in network.named_buffers() if k not in weights}
        for path, layer in network.named_modules():
            others |= {join(path, key): value for key, value in own_attributes(layer)}
        stored = {key: self.encode(value, f"{name}.{key}") for key, value in weights.items()}
        return {"network": [stored, self._named(others, name)]}

    def _closure(self, function: Any, variables: dict[str, Any], name: str) -> Any:
        stored = {
            key: value
            for key, value in variables.items()
            if isinstance(value, Tensor | np.ndarray | np.generic | int | float | nn.Module)
        }
        others = [value for key, value in variables.items() if key not in stored]
        self.left_out += [function.__code__, *others]
        encoded = self._named(stored, name)
        return {"closure": encoded} if encoded else KEPT

    def _helper(self, helper: Any, name: str) -> Any:
        fields, n_left_out = fields_of(helper), len(self.left_out)
        # scikit-learn checks these names if it has them, and computes nothing from them.
        fields.pop("feature_names_in_", None)
        encoded = self._named(fields, name)
        cls = type(helper)
        is_whole = len(encoded) == len(fields) and len(self.left_out) == n_left_out
        if is_whole:
            return {"instance": [f"{cls.__module__}:{cls.__qualname__}", encoded]}
        self._leave_out(cls)
        return {"object": encoded}


def _is_plain_key(key: Any) -> bool:
    if type(key) is tuple:
        return all(map(_is_plain_key, key))
    if isinstance(key, float | np.floating):
        return math.isfinite(key)
    return key is None or (isinstance(key, str | int | np.integer) and not isinstance(key, Enum))


def _key(key: Any) -> Any:
    if isinstance(key, tuple):
        return [_key(part) for part in key]
    return key.item() if isinstance(key, np.generic) else key


def _is_placeholder(tensor: Tensor) -> bool:
    """For a tensor without storage: is it lazy, on `meta`, or left over from `vmap`?"""
    return nn.parameter.is_lazy(tensor) or tensor.numel() > 0
