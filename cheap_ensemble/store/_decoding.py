"""From encoded values back to Python's. Nothing is imported, and no code comes from a file."""

import copy
import sys
from collections import OrderedDict, deque
from enum import Enum
from functools import partial
from types import CellType, FunctionType, SimpleNamespace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.distributions.utils import lazy_property

from cheap_ensemble._torch import is_framework_class
from cheap_ensemble.store._attributes import (
    bookkeeping_names,
    closure_of,
    fields_of,
    is_helper,
    package_of,
    set_field,
)

_LIBRARY_CLASSES = ("torch.distributions.", "sklearn.preprocessing.")


class ValueDecoder:
    """`current`, the factory's value, supplies classes and what was not stored.

    It is replaced and not written to, since the factory may hand one object to every member, and
    stays where it equals the stored value. `n_missing` counts the objects that it lacked.
    """

    def __init__(self, module: nn.Module, tensors: dict[str, Tensor]) -> None:
        self._module, self._tensors = module, tensors
        self.n_missing = 0
        self._text_is_allowed = True

    def decode(self, encoded: Any, current: Any) -> Any:
        if isinstance(encoded, str) and not self._text_is_allowed:
            raise ValueError(f"cannot read the stored text {encoded!r:.40} inside an object")
        if not isinstance(encoded, dict):
            return current if type(current) is type(encoded) and current == encoded else encoded
        ((kind, content),) = encoded.items()
        match kind:
            case "kept":
                return current
            case "float":
                return float(content)
            case "complex":
                return complex(*(self.decode(part, None) for part in content))
            case "slice" | "range":
                ends = [self.decode(end, None) for end in content]
                return slice(*ends) if kind == "slice" else range(*ends)
            case "dtype" if isinstance(vars(torch).get(content), torch.dtype):
                return vars(torch)[content]
            case "enum":
                return type(current)[content] if isinstance(current, Enum) else self._lack(current)
            case "tensor" | "sparse":
                return self._tensor(kind, self._tensors[content], current)
            case "array" | "array_scalar":
                array = self._tensors[content].numpy().copy()
                value = array if kind == "array" else array[()]
                is_alike = type(current) is type(value) and current.dtype == value.dtype
                return current if is_alike and np.array_equal(current, value) else value
            case "list" | "tuple" | "deque" | "set" | "frozenset":
                return self._sequence(kind, content, current)
            case "dict":
                return self._mapping([(_key(key), item) for key, item in content], current)
            case "values":
                if not isinstance(current, dict) or len(current) != len(content):
                    return self._lack(current)
                return self._mapping(list(zip(current, content, strict=True)), current)
            case "module":
                return self._network(content, {}, current)
            case "network":
                return self._network(content[0], content[1], current)
            case "partial":
                return self._partial(content, current)
            case "closure":
                return self._closure(content, current)
            case "object":
                return self._helper(content, current)
            case "instance":
                return self._instance(content[0], content[1], current)
        raise ValueError(f"cannot read the stored value {encoded!r}")

    def set_attribute(self, layer: nn.Module, name: str, encoded: Any) -> None:
        cls: type = type(layer)
        registered = name in layer._parameters or name in layer._modules or name in layer._buffers
        if not registered and name not in bookkeeping_names(cls):
            n_missing = self.n_missing
            value = self.decode(encoded, vars(layer).get(name))
            if value is not None or self.n_missing == n_missing:
                set_field(layer, name, value)

    def _lack(self, current: Any) -> Any:
        self.n_missing += 1
        return current

    def _changes(self, encoded: dict[str, Any], old: dict[str, Any]) -> dict[str, Any]:
        new = {name: self.decode(item, old.get(name)) for name, item in encoded.items()}
        return {name: v for name, v in new.items() if name not in old or v is not old[name]}

    def _tensor(self, kind: str, stored: Tensor, current: Any) -> Tensor:
        device = current.device if isinstance(current, Tensor) else "cpu"
        tensor = stored.to(device, copy=True)
        if kind == "sparse":
            return tensor.to_sparse(layout=getattr(current, "layout", torch.sparse_coo))
        is_alike = type(current) is Tensor and current.layout is torch.strided
        if is_alike and current.dtype == tensor.dtype and not current.is_meta:
            return current if torch.equal(current, tensor) else tensor
        return tensor

    def _sequence(self, kind: str, items: list[Any], current: Any) -> Any:
        old = list(current) if isinstance(current, list | tuple | deque) else []
        new = [self.decode(item, old[i] if i < len(old) else None) for i, item in enumerate(items)]
        if kind in ("set", "frozenset"):
            return set(new) if kind == "set" else frozenset(new)
        is_same = len(new) == len(old) and all(a is b for a, b in zip(new, old, strict=True))
        if kind == "list":
            return new
        if kind == "deque":
            return deque(new, current.maxlen if isinstance(current, deque) else None)
        if is_same and isinstance(current, tuple):
            return current
        if hasattr(current, "_make"):
            return current._make(new)
        return torch.Size(new) if isinstance(current, torch.Size) else tuple(new)

    def _mapping(self, pairs: list[tuple[Any, Any]], current: Any) -> Any:
        old = current if isinstance(current, dict) else {}
        new = copy.copy(old)
        if not hasattr(type(old), "__getattr__"):  # Later code may add hyperparameters.
            new.clear()
        for key, item in pairs:
            new[key] = self.decode(item, old.get(key))
        return new

    def _network(self, weights: dict[str, Any], others: dict[str, Any], current: Any) -> Any:
        if not isinstance(current, nn.Module):
            return self._lack(current)
        # In place, as registered layers are: an optimiser may hold its parameters.
        current.load_state_dict(OrderedDict((k, self.decode(v, None)) for k, v in weights.items()))
        layers = dict(current.named_modules())
        for key, item in others.items():
            path, _, name = key.rpartition(".")
            if path in layers and name in layers[path]._buffers:
                layers[path]._buffers[name] = self.decode(item, layers[path]._buffers[name])
            elif path in layers:
                self.set_attribute(layers[path], name, item)
        return current

    def _partial(self, encoded: dict[str, Any], current: Any) -> Any:
        if not isinstance(current, partial):
            return self._lack(current)
        old: dict[str, Any] = {"args": current.args, "keywords": current.keywords}
        new = old | self._changes(encoded, old)
        return partial(current.func, *new["args"], **new["keywords"])

    def _closure(self, encoded: dict[str, Any], current: Any) -> Any:
        old = closure_of(current)
        if not encoded.keys() <= old.keys():
            return self._lack(current)
        if not (changes := self._changes(encoded, old)):
            return current
        cells = tuple(
            CellType(changes[name]) if name in changes else cell
            for name, cell in zip(current.__code__.co_freevars, current.__closure__, strict=True)
        )
        function = FunctionType(
            current.__code__, current.__globals__, current.__name__, current.__defaults__, cells
        )
        function.__kwdefaults__ = current.__kwdefaults__
        return function

    def _helper(self, encoded: dict[str, Any], current: Any) -> Any:
        if not is_helper(current):
            return self._lack(current)
        if not (changes := self._changes(encoded, fields_of(current))):
            return current
        helper = copy.copy(current)
        for name in fields_of(helper).keys() - encoded.keys():
            # A distribution keeps what it has derived from its earlier parameters.
            if isinstance(getattr(type(helper), name, None), lazy_property):
                del vars(helper)[name]
        for name, value in changes.items():
            set_field(helper, name, value)
        return helper

    def _instance(self, class_name: str, encoded: dict[str, Any], current: Any) -> Any:
        """A helper all of whose fields were stored, so the factory need not have made one."""
        cls = self._known_class(class_name)
        if cls is None or type(current) is cls:
            return self._helper(encoded, current)
        helper = cls.__new__(cls)
        if not is_helper(helper):
            return self._lack(current)
        allowed, self._text_is_allowed = self._text_is_allowed, False
        for name, value in self._changes(encoded, {}).items():
            set_field(helper, name, value)
        self._text_is_allowed = allowed
        return helper

    def _known_class(self, class_name: str) -> Any:
        """A class beside the model's own, a distribution or a scaler, if it is imported already."""
        if class_name == "types:SimpleNamespace":
            return SimpleNamespace
        home, _, path = class_name.partition(":")
        classes = {type(layer) for layer in self._module.modules()}
        own_packages = {package_of(cls) for cls in classes if not is_framework_class(cls)}
        if home.partition(".")[0] not in own_packages and not home.startswith(_LIBRARY_CLASSES):
            return None
        found: Any = sys.modules.get(home)
        for name in path.split("."):
            found = getattr(found, "__dict__", {}).get(name)
        is_plain = isinstance(found, type) and found.__new__ is object.__new__
        if not is_plain or found.__module__ != home or hasattr(found, "__del__"):
            return None
        return None if getattr(found, "__abstractmethods__", None) else found


def _key(key: Any) -> Any:
    return tuple(map(_key, key)) if isinstance(key, list) else key
