"""Telling whether values that cannot be stored are alike in two models."""

import gc
import hashlib
from collections.abc import Iterator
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
    digest = hashlib.sha256()
    for piece in _pieces(values, with_labels, {}, 0):
        digest.update(piece.encode(errors="replace") if isinstance(piece, str) else piece)
    return digest.hexdigest()


def _pieces(value: Any, with_labels: bool, seen: dict[int, Any], depth: int) -> Iterator[Any]:
    if isinstance(value, str | bytes | int):
        yield repr(value) if with_labels else ""
    elif value is None or isinstance(value, float | complex | np.generic):
        yield repr(value)
    elif isinstance(value, type | ModuleType):
        yield value.__name__
    elif isinstance(value, CodeType):
        yield f"{value.co_qualname} {value.co_firstlineno}"
    elif isinstance(value, Tensor):
        if storage_address(value):
            yield as_bytes(torch.dequantize(value) if value.is_quantized else value)
    elif isinstance(value, np.ndarray) and value.dtype.kind not in "OUS":
        yield value.tobytes()
    elif id(value) not in seen and depth < _MAX_DEPTH:
        seen[id(value)] = value
        if not is_machinery(value) and not isinstance(value, nn.Module):
            yield type(value).__name__
            for part in _parts(value):
                yield from _pieces(part, with_labels, seen, depth + 1)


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
