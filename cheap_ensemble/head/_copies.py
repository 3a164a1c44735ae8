"""Copies of a batch, so that a member that works in place spoils nothing."""

import copy
from collections.abc import Callable
from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from cheap_ensemble.head._batches import holds_tensors, map_leaves


class InputCopies:
    """Members get a copy of each tensor, and share it for as long as none has written to it."""

    def __init__(self) -> None:
        self._copies: dict[Any, tuple[Tensor, Tensor, int]] = {}

    def of_tensor(
        self, tensor: Tensor, dtype: torch.dtype | None, device: torch.device | None
    ) -> Tensor:
        key = (id(tensor), dtype, device)
        _, own, version = self._copies.get(key, (None, None, 0))
        if own is None or own._version != version:
            own = tensor.to(device=device, dtype=dtype, copy=True)
            # Inference mode counts no writes, and with gradients on, outputs still need the copy.
            if not torch.is_grad_enabled() and not torch.is_inference_mode_enabled():
                self._copies[key] = tensor, own, own._version  # holding `tensor` reserves its id
        return own

    def of_batch(
        self, batch: Any, floats_as: torch.dtype | None = None, device: torch.device | None = None
    ) -> Any:
        def own(tensor: Tensor) -> Tensor:
            return self.of_tensor(tensor, floats_as if tensor.is_floating_point() else None, device)

        return map_leaves(
            lambda leaf: own(leaf) if isinstance(leaf, Tensor) else object_with(own, leaf), batch
        )


def object_with(
    function: Callable[[Tensor], Tensor], thing: Any, outer: tuple[int, ...] = ()
) -> Any:
    """A copy of an object such as a batch of graphs, with `function` applied to its tensors."""
    if id(thing) in outer or not holds_tensors(thing):
        return thing.copy() if isinstance(thing, np.ndarray) else thing

    def visit(leaf: Any) -> Any:
        if isinstance(leaf, Tensor):
            return function(leaf)
        return object_with(function, leaf, (*outer, id(thing)))

    own = copy.copy(thing)
    if is_dataclass(own):
        names = [field.name for field in fields(own) if hasattr(own, field.name)]
    elif hasattr(own, "apply") and hasattr(own, "stores"):  # PyTorch Geometric's graphs
        return own.apply(function)
    else:
        names = list(vars(own))
    for name in names:
        object.__setattr__(own, name, map_leaves(visit, getattr(own, name)))
    return own
