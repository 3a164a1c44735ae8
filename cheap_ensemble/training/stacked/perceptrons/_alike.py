"""Making sure that the member that was traced and compared stands for all the others."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from cheap_ensemble.training.job import (
    MODULE_HOOKS,
    StackingError,
    Supervised,
    first_difference,
    summary,
)
from cheap_ensemble.training.stacked.perceptrons._optimizer import MemberOptimizer

_TORCHS_OWN = vars(nn.Module()).keys() - {"training"}


class AlikeMembers(NamedTuple):
    tensors: list[dict[str, Tensor]]
    """Each member's parameters and buffers, by name."""
    optimizers: tuple[MemberOptimizer, MemberOptimizer]
    """Two for the first member."""


def read_alike(modules: Sequence[Supervised]) -> AlikeMembers:
    """Raises StackingError for hooks, or if members differ in more than their tensors' values."""
    if any(getattr(torch.nn.modules.module, f"_global{name}") for name in MODULE_HOOKS):
        raise StackingError("torch has a global forward or backward hook")
    held: list[dict[str, Tensor]] = []
    optimizers: list[MemberOptimizer] = []
    for module in (modules[0], *modules):
        parts = list(module.network.named_modules(prefix="network"))
        tensors = {
            f"{path}.{name}": tensor
            for path, part in parts
            for name, tensor in (*part._parameters.items(), *part._buffers.items())
            if tensor is not None
        }
        versions = [(tensor._version, tensor.data_ptr()) for tensor in tensors.values()]
        optimizer = MemberOptimizer(module, tensors)
        if versions != [(tensor._version, tensor.data_ptr()) for tensor in tensors.values()]:
            raise StackingError("the optimiser factory changes weights")
        layout = _layout([*parts, *_loss_parts(module)]) | optimizer.description()
        if not held:
            first = layout
        elif layout != first:
            name = str(first_difference(first, layout)).removeprefix("network.")
            raise StackingError(f"{name} differs between members")
        held.append(tensors)
        optimizers = [*optimizers, optimizer][:2]
    return AlikeMembers(held[1:], (optimizers[0], optimizers[1]))


def _loss_parts(module: Supervised) -> list[tuple[str, nn.Module]]:
    return [("loss", module.loss)] if isinstance(module.loss, nn.Module) else []


def _layout(parts: list[tuple[str, nn.Module]]) -> dict[str, Any]:
    layout: dict[str, Any] = {}
    for path, part in parts:
        held = vars(part)
        if any(map(held.get, MODULE_HOOKS)):
            raise StackingError(f"{path} has a forward or backward hook")
        layout[path] = type(part).__qualname__
        for name in held.keys() - _TORCHS_OWN:
            value = held[name]
            layout[f"{path}.{name}"] = value if type(value) in (int, bool) else summary(value)
        for name, tensor in (*part._parameters.items(), *part._buffers.items()):
            layout[f"{path}.{name}"] = None if tensor is None else (tensor.shape, tensor.dtype)
        for name, p in part._parameters.items():
            if p is not None and (type(p) is not nn.Parameter or not p.requires_grad):
                raise StackingError(f"{path}.{name} is frozen, or no plain parameter")
            if p is not None and (p._backward_hooks or p._post_accumulate_grad_hooks):
                raise StackingError(f"{path}.{name} has a gradient hook")
    return layout
