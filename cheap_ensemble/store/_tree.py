"""Nested containers of tensors and numbers as safetensors bytes, so that no pickle is needed."""

import json
import zlib
from collections import Counter
from typing import Any

import numpy as np
import safetensors.torch
import torch
from torch import Tensor

from cheap_ensemble._torch import as_bytes

_STRUCTURE, _CHECKSUM = "structure", "checksum"


def tree_to_bytes(tree: Any) -> bytes:
    """Raises TypeError for an object that is not plain data."""
    tensors: dict[str, Tensor] = {}

    def encode(node: Any) -> Any:
        if isinstance(node, Tensor):
            key = str(len(tensors))
            tensors[key] = node.detach().to("cpu", copy=True).contiguous()
            return {"tensor": key}
        if isinstance(node, dict):
            kind = "counter" if isinstance(node, Counter) else "dict"
            return {kind: [[encode(key), encode(value)] for key, value in node.items()]}
        if isinstance(node, tuple):
            return {"tuple": [encode(item) for item in node]}
        if isinstance(node, list):
            return [encode(item) for item in node]
        return node.item() if isinstance(node, np.generic) else node

    structure = json.dumps(encode(tree)).encode()
    tensors[_STRUCTURE] = torch.frombuffer(bytearray(structure), dtype=torch.uint8)
    tensors[_CHECKSUM] = torch.tensor(_checksum(tensors))
    return safetensors.torch.save(tensors)


def tree_from_bytes(data: bytes) -> Any:
    tensors = safetensors.torch.load(data)
    if int(tensors.pop(_CHECKSUM)) != _checksum(tensors):
        raise ValueError("its checksum does not match")

    def decode(node: Any) -> Any:
        if isinstance(node, list):
            return [decode(item) for item in node]
        if not isinstance(node, dict):
            return node
        ((kind, content),) = node.items()
        if kind == "tensor":
            return tensors[content]
        if kind == "tuple":
            return tuple(decode(content))
        mapping = dict(decode(content))
        return Counter(mapping) if kind == "counter" else mapping

    return decode(json.loads(tensors[_STRUCTURE].numpy().tobytes()))


def _checksum(tensors: dict[str, Tensor]) -> int:
    checksum = 0
    for key in sorted(tensors):
        checksum = zlib.crc32(as_bytes(tensors[key]), checksum)
    return checksum
