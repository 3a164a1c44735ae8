"""A recognised perceptron's gradients, by batched matrix products into reused buffers."""

from collections.abc import Iterator, Sequence
from contextlib import nullcontext
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from cheap_ensemble.plan import Member
from cheap_ensemble.training._batches import Schedule
from cheap_ensemble.training._stacked.batching import gather
from cheap_ensemble.training._stacked.recognise import Perceptron
from cheap_ensemble.training._stacked.stack import Stack
from cheap_ensemble.training._stacked.vmapped import StepResult, failures_unstackable
from cheap_ensemble.training._stand_in import Logged, Unstackable
from cheap_ensemble.training._standardized import standardize

aten = torch.ops.aten

# Each takes (z, h) and writes the activation of z into h. For ReLU and tanh the two are one buffer,
# since their derivatives follow from h.
_FORWARD = {
    "relu": lambda z, h: z.relu_(),
    "tanh": lambda z, h: z.tanh_(),
    "silu": lambda z, h: aten.silu.out(z, out=h),
    "gelu": lambda z, h: aten.gelu.out(z, out=h),
}
# Each takes (g, z) and multiplies g by the derivative, in place.
_BACKWARD = {
    "relu": lambda g, z: aten.threshold_backward.grad_input(g, z, 0, grad_input=g),
    "tanh": lambda g, z: aten.tanh_backward.grad_input(g, z, grad_input=g),
    "silu": lambda g, z: aten.silu_backward.grad_input(g, z, grad_input=g),
    "gelu": lambda g, z: aten.gelu_backward.grad_input(g, z, grad_input=g),
}


class _Bound(NamedTuple):
    """One layer's tensors for one batch size. All have the members as their first axis."""

    weight: Tensor
    bias: Tensor | None
    weight_grad: Tensor
    bias_grad: Tensor | None
    activation: str | None
    z: Tensor
    h: Tensor
    g: Tensor


class PerceptronSteps:
    def __init__(self, perceptron: Perceptron, stack: Stack) -> None:
        self._perceptron, self._stack = perceptron, stack
        self._bound: dict[int, list[_Bound]] = {}
        self._bound_to: object = None

    def watching(self) -> Any:
        """None of the user's code runs here, so there is nothing to watch."""
        return nullcontext()

    def train(self, batch: Sequence[Tensor], index: int) -> StepResult:
        """Set the stack's gradients. A third part of the batch gives each row's share."""
        with failures_unstackable():
            x, y = self._prepare(batch[0], batch[1])
            layers = self._layers(x.shape[1])
            loss = self._loss(layers, x, y, batch[2] if len(batch) > 2 else None)
            _backward(layers, x)
        return StepResult(loss, {"train_loss": Logged(loss, False, True, True, x.shape[1])})

    def zero_grad(self) -> None:
        """Each step overwrites the gradients."""

    def validate(self, batch: Sequence[Tensor], index: int) -> StepResult:
        with failures_unstackable():
            size, device = self._stack.size, self._stack.device
            x, y = self._prepare(*(t.to(device).expand(size, *t.shape) for t in batch))
            loss = self._loss(self._layers(x.shape[1]), x, y, None)
        return StepResult(loss, {"val_loss": Logged(loss, False, True, True, x.shape[1])})

    def _prepare(self, x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        tensors, perceptron = self._stack.tensors, self._perceptron
        dtype = tensors[perceptron.layers[0].weight].dtype
        x = x.to(dtype).flatten(2)
        y = y.reshape(*x.shape[:2], -1).to(torch.int64 if perceptron.classifies else dtype)
        if perceptron.standardized:
            fill, shift, scale, target_shift, target_scale = (
                tensors[f"network.{name}"][:, None]
                for name in ("fill", "shift", "scale", "target_shift", "target_scale")
            )
            x = standardize(x, fill, shift, scale)
            if target_shift.numel():
                y = (y - target_shift) / target_scale
        return x, y

    def _loss(self, layers: list[_Bound], x: Tensor, y: Tensor, shares: Tensor | None) -> Tensor:
        """Each member's mean loss. Its gradient by the output is left in the last layer's `g`."""
        h = x
        for layer in layers:
            if layer.bias is None:
                torch.bmm(h, layer.weight, out=layer.z)
            else:
                torch.baddbmm(layer.bias, h, layer.weight, out=layer.z)
            if layer.activation:
                _FORWARD[layer.activation](layer.z, layer.h)
            h = layer.h
        gradient = layers[-1].g
        share = 1 / x.shape[1] if shares is None else shares.to(h.dtype)
        if self._perceptron.classifies:
            log_probabilities = h.log_softmax(2)
            losses = log_probabilities.gather(2, y).mul_(-share)
            torch.exp(log_probabilities, out=gradient).scatter_(2, y, -1.0, reduce="add").mul_(
                share
            )
            return losses.sum((1, 2))
        if h.shape != y.shape:
            raise Unstackable("the targets do not have the output's shape")
        residuals = h.sub_(y)
        torch.mul(residuals, share * (2 / h.shape[2]), out=gradient)
        return residuals.mul_(gradient).sum((1, 2)).mul_(0.5)

    def _layers(self, n_rows: int) -> list[_Bound]:
        tensors = self._stack.tensors
        if self._bound_to is not tensors:  # the stack has dropped members
            self._bound, self._bound_to = {}, tensors
            for tensor in tensors.values():
                if tensor.requires_grad:
                    tensor.grad = torch.zeros_like(tensor)
        if n_rows not in self._bound:
            self._bound[n_rows] = [self._bind(*layer, n_rows) for layer in self._perceptron.layers]
        return self._bound[n_rows]

    def _bind(self, weight: str, bias: str | None, activation: str | None, n_rows: int) -> _Bound:
        w = self._stack.tensors[weight]
        b = None if bias is None else self._stack.tensors[bias]
        z = w.new_empty(len(w), n_rows, w.shape[2])
        h = torch.empty_like(z) if activation in ("silu", "gelu") else z
        assert w.grad is not None
        biases = (None, None) if b is None else (b.detach()[:, None], b.grad)
        return _Bound(
            w.detach(), biases[0], w.grad, biases[1], activation, z, h, torch.empty_like(z)
        )


def _backward(layers: list[_Bound], x: Tensor) -> None:
    for layer, below in zip(layers[::-1], [*layers[-2::-1], None], strict=True):
        g, inputs = layer.g, x if below is None else below.h
        if layer.activation:
            _BACKWARD[layer.activation](g, layer.z)
        if layer.bias_grad is not None:
            torch.sum(g, 1, out=layer.bias_grad)
        # With one output a matrix product degenerates, and BLAS is slow at it in these layouts.
        single = g.shape[2] == 1
        if single:
            torch.bmm(g.view(len(g), 1, -1), inputs, out=layer.weight_grad.view(len(g), 1, -1))
        else:
            torch.bmm(inputs.mT, g, out=layer.weight_grad)
        if below is not None:
            (torch.mul if single else torch.bmm)(g, layer.weight.mT, out=below.g)


class DistinctRows:
    """Full batches in which a repeated row appears once, with its count as its weight.

    That is the same mean loss, on about 63% of a bootstrap resample's rows.
    """

    def __init__(self, schedule: Schedule, device: torch.device) -> None:
        self._schedule, self._device = schedule, device
        self._members: list[Member] = []
        self._batch: list[Tensor] = []

    def epoch(self, members: Sequence[Member], epoch: int) -> Iterator[list[Tensor]]:
        if self._members != members:
            self._members, self._batch = list(members), self._build(members)
        yield self._batch

    def _build(self, members: Sequence[Member]) -> list[Tensor]:
        counted = [np.unique(self._schedule.indices[m.group], return_counts=True) for m in members]
        width = max(len(rows) for rows, _ in counted)
        # Padding repeats one of the member's own rows, with no weight.
        rows = np.stack([np.pad(rows, (0, width - len(rows)), "edge") for rows, _ in counted])
        shares = np.stack([np.pad(n / n.sum(), (0, width - len(n))) for _, n in counted])
        x, y = gather(self._schedule.source.tensors or (), torch.from_numpy(rows), self._device)
        dtype = torch.promote_types(x.dtype, torch.float32)
        return [x, y, torch.from_numpy(shares[..., None]).to(dtype).to(self._device)]
