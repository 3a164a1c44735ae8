"""Lets members take a trial step on copies of their state."""

import weakref
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn

from cheap_ensemble.training.stacked.modules._holders import set_items, walk
from cheap_ensemble.training.stacked.modules._member import StackMember
from cheap_ensemble.training.stacked.modules._precision import widened
from cheap_ensemble.training.stacked.modules._values import tuple_like


@contextmanager
def state_copied(members: Sequence[StackMember], *, in_float64: bool) -> Iterator[None]:
    """Let members work on copies of all their state, which are thrown away afterwards."""
    progress, device = members[0].progress, members[0].device
    # Apple's GPUs have no float64.
    target = torch.device("cpu") if in_float64 and device.type == "mps" else device
    found = walk_all([each for member in members for each in member.step_objects()])
    holders = [
        (h, items) for _, h, items in found if items is not None and not isinstance(h, tuple)
    ]
    settings = [vars(progress), *(vars(member) for member in members)]
    for trainer in (member.trainer for member in members):
        settings += [group for optimizer in trainer.optimizers for group in optimizer.param_groups]
        settings += [vars(config.scheduler) for config in trainer.lr_scheduler_configs]
    saved = holders + [(each, dict(each)) for each in settings]
    convert = _Copier(in_float64, device, target)
    try:
        progress.is_trial = True
        for member in members:
            member.device = target
        for holder, items in holders:
            set_items(holder, {key: convert(item) for key, item in items.items()})
            if in_float64 and isinstance(holder, nn.MultiheadAttention | nn.RNNBase):
                holder.dropout = 0.0
        yield
    finally:
        for holder, items in saved:
            set_items(holder, items)
        for member in members:
            member.attach(member.trainer)


class _Copier:
    """Copies a tensor once, however many places hold it."""

    def __init__(self, in_float64: bool, device: torch.device, target: torch.device) -> None:
        self._in_float64, self._device, self._target = in_float64, device, target
        self._copies: dict[int, Tensor] = {}
        self._frozen: dict[Any, Tensor] = {}

    def __call__(self, value: Any) -> Any:
        if isinstance(value, Tensor):
            if id(value) not in self._copies:
                self._copies[id(value)] = self._tensor(value)
            return self._copies[id(value)]
        if isinstance(value, tuple) and any(isinstance(item, Tensor | tuple) for item in value):
            return tuple_like(value, [self(item) for item in value])
        if isinstance(value, weakref.ref) and isinstance(value(), Tensor):
            return weakref.ref(self(value()))
        if isinstance(value, torch.device) and value == self._device:
            return self._target
        return widened(value) if self._in_float64 and isinstance(value, torch.dtype) else value

    def _tensor(self, tensor: Tensor) -> Tensor:
        is_parameter = isinstance(tensor, nn.Parameter)
        key = (
            (tensor.data_ptr(), tensor.shape) if is_parameter and not tensor.requires_grad else None
        )
        if (made := self._frozen.get(key)) is None:
            device = self._target if tensor.device == self._device else tensor.device
            made = tensor.detach().to(device, copy=True)
            made = widened(made) if self._in_float64 else made
        if key is not None:  # frozen parameters on one memory stay on one
            self._frozen[key] = made
        if not is_parameter:
            return made.requires_grad_(tensor.requires_grad and tensor.is_leaf)
        parameter = nn.Parameter(made, tensor.requires_grad)
        vars(parameter).update(vars(tensor))
        return parameter


def walk_all(objects: Sequence[Any]) -> list[tuple[str, Any, dict[Any, Any] | None]]:
    seen: set[int] = set()
    names = ["" if isinstance(each, nn.Module) else type(each).__name__ for each in objects]
    return [
        found for each, name in zip(objects, names, strict=True) for found in walk(each, name, seen)
    ]
