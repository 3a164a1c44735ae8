"""Telling whether values that cannot be stored are alike in two models."""

import gc
import hashlib
from types import BuiltinFunctionType, CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from cheap_ensemble._torch import as_bytes, storage_address
from cheap_ensemble.store._attributes import closure_of, is_machinery

_MAX_DEPTH = 12


def fingerprint(values: list[Any], *, with_labels: bool) -> str:
    """Text and integers may only label a member, as its folder or its run's number do."""
    known: dict[int, tuple[Any, bytes]] = {}

    def digest(value: Any, depth: int) -> bytes:
        """Empty for a value that holds nothing of weight, however it is built."""
        if (content := _content(value, with_labels)) is not None:
            return hashlib.sha256(content).digest() if len(content) else b""
        if depth >= _MAX_DEPTH or is_machinery(value) or isinstance(value, nn.Module):
            return b""
        if id(value) not in known:
            known[id(value)] = value, b""  # what a cycle finds
            joined = b"".join(digest(part, depth + 1) for part in _parts(value))
            known[id(value)] = value, hashlib.sha256(joined).digest() if joined else b""
        return known[id(value)][1]

    return digest(values, 0).hex()


def _content(value: Any, with_labels: bool) -> Any:
    """The bytes of a value without parts. None for any other."""
    if value is None or isinstance(value, str | bytes | int):
        return ascii(value).encode() if with_labels else b""
    if isinstance(value, float | complex | np.generic):
        return ascii(value).encode()
    if isinstance(value, type | ModuleType):
        return value.__name__.encode() if with_labels else b""
    if isinstance(value, CodeType):
        return f"{value.co_qualname} {value.co_firstlineno}".encode()
    if isinstance(value, Tensor):
        dense = torch.dequantize(value) if value.is_quantized else value
        return as_bytes(dense) if storage_address(dense) else b""
    if isinstance(value, np.ndarray) and value.dtype.kind not in "OUS":
        return value.tobytes()
    return None


def _parts(value: Any) -> list[Any]:
    if isinstance(value, FunctionType):
        return [value.__code__, value.__defaults__, *closure_of(value).values()]
    if isinstance(value, BuiltinFunctionType):
        return [value.__name__, value.__self__]
    if isinstance(value, MethodType):
        return [value.__func__, value.__self__]
    if isinstance(value, np.ndarray):
        return value.ravel().tolist()
    if hasattr(type(value), "to_numpy"):  # a data frame or series
        return [value.to_numpy(), np.asarray(getattr(value, "index", ()))]
    if isinstance(value, dict):
        return [part for pair in value.items() for part in pair]
    if isinstance(value, list | tuple):
        return list(value)
    if isinstance(value, set | frozenset):
        return sorted(value, key=repr)
    return [vars(value)] if hasattr(value, "__dict__") else gc.get_referents(value)
