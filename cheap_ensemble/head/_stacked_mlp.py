"""Small, plain MLPs evaluated all at once, by batched matrix products in reused buffers."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.modules import module as torch_module

# Wider layers keep the processor busy on their own, and stacking would only copy their weights.
_MAX_WIDTH = 128
_NUMBERS_PER_BUFFER = 3 * 2**18
_MIN_ROWS = 64

_IN_PLACE: dict[type, Callable[[Tensor], Tensor]] = {
    nn.ReLU: torch.relu_,
    nn.Tanh: torch.tanh_,
    nn.Sigmoid: torch.sigmoid_,
    nn.SiLU: lambda h: nn.functional.silu(h, inplace=True),
    nn.Dropout: lambda h: h,
    nn.Identity: lambda h: h,
}


class StackedMLP:
    """Rows lie along the last axis, where a layer of few units still fills the vector registers."""

    def __init__(self, members: Sequence[Any]) -> None:
        first, *later = zip(*members, strict=True)
        widest = max(layer.out_features for layer in members[0] if isinstance(layer, nn.Linear))
        self._rows = max(_NUMBERS_PER_BUFFER // (len(members) * widest), _MIN_ROWS)
        # The first bias rides on a row of ones, which saves a pass over the largest buffer.
        self._first = torch.cat(_stacked_weight_and_bias(first), dim=2)
        self._hidden = self._buffer(self._first)
        self._steps = [self._step(layers) for layers in later]

    def _buffer(self, weight: Tensor) -> Tensor:
        return weight.new_empty(*weight.shape[:2], self._rows)

    def _step(self, layers: Sequence[Any]) -> Callable[[Tensor], Tensor]:
        if not isinstance(layers[0], nn.Linear):
            return _IN_PLACE[type(layers[0])]
        weight, bias = _stacked_weight_and_bias(layers)
        buffer = self._buffer(weight)
        return lambda h: torch.baddbmm(bias, weight, h, out=buffer)

    def accepts(self, inputs: list[Tensor]) -> bool:
        return [tuple(x.shape[1:]) for x in inputs] == [(self._first.shape[2] - 1,)]

    def write_outputs(self, x: Tensor, outputs: Tensor) -> None:
        """From x of shape (n, features), fill `outputs` of shape (members, n, out)."""
        columns = self._first.new_ones(x.shape[1] + 1, self._rows)
        for start in range(0, len(x), self._rows):
            part = x[start : start + self._rows]
            columns[:-1, : len(part)] = part.T
            h = torch.bmm(self._first, columns.expand(len(outputs), -1, -1), out=self._hidden)
            for step in self._steps:
                h = step(h)
            outputs[:, start : start + len(part)] = h[..., : len(part)].mT


def stack_if_plain(members: Sequence[Any]) -> StackedMLP | None:
    hooked = torch_module._global_forward_hooks or torch_module._global_forward_pre_hooks
    if hooked or torch.is_autocast_enabled("cpu") or not all(map(_is_plain, members)):
        return None
    builds = {
        tuple((type(layer), *((p.shape, p.dtype) for p in layer.parameters())) for layer in member)
        for member in members
    }
    return StackedMLP(members) if len(builds) == 1 else None


def _is_plain(member: nn.Module) -> bool:
    if type(member) is not nn.Sequential or not len(member) or type(member[0]) is not nn.Linear:
        return False
    return (
        all(type(layer) is nn.Linear or type(layer) in _IN_PLACE for layer in member)
        and not any(
            m.training or m._forward_hooks or m._forward_pre_hooks or "forward" in vars(m)
            for m in member.modules()
        )
        and all(
            type(p) is nn.Parameter
            and p.is_cpu
            and p.dtype in (torch.float32, torch.float64)
            and max(p.shape) <= _MAX_WIDTH
            for p in member.parameters()
        )
    )


def _stacked_weight_and_bias(layers: Sequence[nn.Linear]) -> tuple[Tensor, Tensor]:
    weight = torch.stack([layer.weight for layer in layers])
    if layers[0].bias is None:
        return weight, weight.new_zeros(*weight.shape[:2], 1)
    return weight, torch.stack([layer.bias[:, None] for layer in layers])
