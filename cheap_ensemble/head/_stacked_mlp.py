"""Small, plain MLPs evaluated all at once, by batched matrix products in reused buffers."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor, nn
from torch.nn.modules import module as torch_module

from cheap_ensemble._torch import Layer, trace_perceptron, uncompiled

# Wider layers keep the processor busy on their own, and stacking would only copy their weights.
_MAX_WIDTH = 128
_NUMBERS_PER_BUFFER = 3 * 2**18
_MIN_ROWS = 64

_IN_PLACE: dict[str | None, Callable[[Tensor], Tensor]] = {
    "relu": torch.relu_,
    "tanh": torch.tanh_,
    "sigmoid": torch.sigmoid_,
    "silu": torch.ops.aten.silu_,
    "gelu": torch.ops.aten.gelu_,
    None: lambda h: h,
}


class StackedMLP:
    """Rows lie along the last axis, where a layer of few units still fills the vector registers."""

    def __init__(self, members: Sequence[nn.Module], layers: Sequence[Layer]) -> None:
        first, *self._later = stacked = [_stacked_weight_and_bias(members, each) for each in layers]
        widest = max(weight.shape[1] for weight, _ in stacked)
        self._rows = max(_NUMBERS_PER_BUFFER // (len(members) * widest), _MIN_ROWS)
        # The first bias rides on a row of ones, which saves a pass over the largest buffer.
        self._first = torch.cat(first, dim=2)
        self._buffers = [weight.new_empty(*weight.shape[:2], self._rows) for weight, _ in stacked]
        self._activations = [_IN_PLACE[layer.activation] for layer in layers]

    def accepts(self, inputs: list[Tensor]) -> bool:
        return [tuple(x.shape[1:]) for x in inputs] == [(self._first.shape[2] - 1,)]

    def write_outputs(self, x: Tensor, outputs: Tensor) -> None:
        """From x of shape (n, features), fill `outputs` of shape (members, n, *out)."""
        columns = self._first.new_ones(x.shape[1] + 1, self._rows)
        for start in range(0, len(x), self._rows):
            part = x[start : start + self._rows]
            columns[:-1, : len(part)] = part.T
            h = torch.bmm(self._first, columns.expand(len(outputs), -1, -1), out=self._buffers[0])
            self._activations[0](h)
            for depth, (weight, bias) in enumerate(self._later, 1):
                h = self._activations[depth](
                    torch.baddbmm(bias, weight, h, out=self._buffers[depth])
                )
            block = outputs[:, start : start + len(part)]
            block.copy_(h[..., : len(part)].mT.reshape(block.shape))


def stack_if_plain(members: Sequence[nn.Module], inputs: list[Tensor]) -> StackedMLP | None:
    """`inputs` are what the members have just been called with."""
    hooked = torch_module._global_forward_hooks or torch_module._global_forward_pre_hooks
    if hooked or torch.is_autocast_enabled("cpu") or not all(map(_is_small_and_unhooked, members)):
        return None
    builds = {tuple((p.shape, p.dtype) for p in member.parameters()) for member in members}
    if len(builds) > 1 or not next(iter(builds)) or [x.ndim for x in inputs] != [2]:
        return None
    x = inputs[0][:2].to(next(members[0].parameters()))
    try:
        layers, *others = {trace_perceptron(member, x) for member in members}
    except Exception:  # they are not called on one tensor
        return None
    return StackedMLP(members, layers) if layers and not others else None


def _is_small_and_unhooked(member: nn.Module) -> bool:
    return not any(
        m._forward_hooks or m._forward_pre_hooks or uncompiled(m) is not m for m in member.modules()
    ) and all(
        type(p) is nn.Parameter
        and p.is_cpu
        and p.dtype in (torch.float32, torch.float64)
        and max(p.shape, default=1) <= _MAX_WIDTH
        for p in member.parameters()
    )


def _stacked_weight_and_bias(members: Sequence[nn.Module], layer: Layer) -> tuple[Tensor, Tensor]:
    weight = torch.stack([member.get_parameter(layer.weight) for member in members])
    if layer.bias is None:
        return weight, weight.new_zeros(*weight.shape[:2], 1)
    return weight, torch.stack([member.get_parameter(layer.bias)[:, None] for member in members])
