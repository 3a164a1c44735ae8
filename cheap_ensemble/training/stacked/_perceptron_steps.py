"""The steps of a stack of recognised perceptrons, a cache-sized tile of members at a time."""

from collections.abc import Iterator, Sequence
from contextlib import nullcontext
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from cheap_ensemble.perceptron import standardize
from cheap_ensemble.plan import Member
from cheap_ensemble.training.data import Schedule
from cheap_ensemble.training.job import Logged, StackingError
from cheap_ensemble.training.stacked import _backprop as backprop
from cheap_ensemble.training.stacked._backprop import BoundLayer, Tile
from cheap_ensemble.training.stacked._batching import gather
from cheap_ensemble.training.stacked._sizing import Perceptron
from cheap_ensemble.training.stacked._stack import Stack
from cheap_ensemble.training.stacked._vmapped import StepResult, failures_as_stacking_errors


class Batch(NamedTuple):
    x: Tensor
    y: Tensor
    shares: Tensor | None = None
    """Each row's weight in the loss, where that is not even."""
    lengths: Sequence[int] | None = None
    """For each member, how many of its rows are not padding."""


class PerceptronSteps:
    def __init__(self, perceptron: Perceptron, stack: Stack, tile_size: int) -> None:
        self._perceptron, self._stack, self._tile_size = perceptron, stack, tile_size
        self._loss = backprop.cross_entropy if perceptron.classifies else backprop.squared_error
        self._buffers: dict[tuple[str, str], Tensor] = {}
        self._bound: dict[tuple[int, int], list[BoundLayer]] = {}
        layers = perceptron.layers
        self._names = [name for layer in layers for name in (layer.weight, layer.bias) if name]
        self._n_outputs = stack.tensors[layers[-1].weight].shape[2]
        self._has_one_hidden_layer = (
            [layer.activation for layer in layers] == ["relu", None]
            and all(layer.bias for layer in layers)
            and self._n_outputs == 1
            and not perceptron.classifies
        )

    def watching(self) -> Any:
        """None of the user's code runs here, so there is nothing to watch."""
        return nullcontext()

    def train(self, batch: Sequence[Any], index: int) -> StepResult:
        """Set the stack's gradients."""
        with failures_as_stacking_errors():
            loss = self._losses(Batch(*batch), with_gradients=True)
        return StepResult(loss, {"train_loss": Logged(loss, False, True, True, None)})

    def zero_grad(self) -> None:
        """Each step overwrites the gradients."""

    def validate(self, batch: Sequence[Tensor], index: int) -> StepResult:
        with failures_as_stacking_errors():
            x, y = (t.to(self._stack.device).expand(self._stack.size, *t.shape) for t in batch)
            loss = self._losses(Batch(x, y), with_gradients=False)
        return StepResult(loss, {"val_loss": Logged(loss, False, True, True, None)})

    def _losses(self, batch: Batch, with_gradients: bool) -> Tensor:
        x, y = self._prepare(batch.x, batch.y)
        tiles = self._tiles(batch)
        shares = 1 / x.shape[1] if batch.shares is None else batch.shares
        parameters = self._parameters()
        if not self._perceptron.classifies and y.shape[2] != self._n_outputs:
            raise StackingError("the targets do not have the output's shape")
        if with_gradients and self._has_one_hidden_layer:
            return backprop.one_hidden_layer(parameters, x, y, shares, tiles)
        losses = []
        for tile in tiles:
            layers, inputs = self._layers(tile[0].start, tile[1].stop), x[tile]
            backprop.forward(layers, inputs)
            share = shares[tile] if isinstance(shares, Tensor) else shares
            losses.append(self._loss(layers[-1], y[tile], share))
            if with_gradients:
                backprop.backward(layers, inputs)
        return losses[0] if len(losses) == 1 else torch.cat(losses)

    def _tiles(self, batch: Batch) -> list[Tile]:
        lengths = batch.lengths or [batch.x.shape[1]] * len(batch.x)
        starts = range(0, len(lengths), self._tile_size)
        groups = [slice(start, start + self._tile_size) for start in starts]
        return [(members, slice(max(lengths[members]))) for members in groups]

    def _parameters(self) -> list[Tensor]:
        """Layer by layer, each with a gradient to write into."""
        tensors = self._stack.tensors
        parameters = [tensors[name] for name in self._names]
        if parameters[0].grad is None:  # at the start, and after the stack has dropped members
            self._bound.clear()
            for parameter in parameters:
                parameter.grad = torch.zeros_like(parameter)
        return parameters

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

    def _layers(self, start: int, n_rows: int) -> list[BoundLayer]:
        if (start, n_rows) not in self._bound:
            members = slice(start, start + self._tile_size)
            layers = [self._bind(*layer, members, n_rows) for layer in self._perceptron.layers]
            self._bound[start, n_rows] = layers
        return self._bound[start, n_rows]

    def _bind(
        self, weight: str, bias: str | None, activation: str | None, members: slice, n_rows: int
    ) -> BoundLayer:
        def value_and_gradient(name: str) -> tuple[Tensor, Tensor]:
            tensor = self._stack.tensors[name]
            assert tensor.grad is not None
            return tensor.detach()[members], tensor.grad[members]

        def buffer(role: str) -> Tensor:
            size = len(w) * n_rows * w.shape[2]
            if len(self._buffers.get((weight, role), ())) < size:
                self._buffers[weight, role] = w.new_empty(size)
            return self._buffers[weight, role][:size].view(len(w), n_rows, -1)

        w, w_grad = value_and_gradient(weight)
        b, b_grad = (None, None) if bias is None else value_and_gradient(bias)
        z = buffer("z")
        h = buffer("h") if activation in ("silu", "gelu") else z
        b = None if b is None else b[:, None]
        return BoundLayer(w, b, w_grad, b_grad, activation, z, h, buffer("g"))


class DistinctRows:
    """Full batches in which a repeated row appears once, with its count as its weight.

    That is the same mean loss, on about 63% of a bootstrap resample's rows.
    """

    def __init__(self, schedule: Schedule, device: torch.device, dtype: torch.dtype) -> None:
        self._schedule, self._device, self._dtype = schedule, device, dtype
        self._members: list[Member] = []

    def epoch(self, members: Sequence[Member], epoch: int) -> Iterator[Batch]:
        if self._members != members:
            self._members, self._batch = list(members), self._build(members)
        yield self._batch

    def _build(self, members: Sequence[Member]) -> Batch:
        counted = [np.unique(self._schedule.indices[m.group], return_counts=True) for m in members]
        lengths = [len(rows) for rows, _ in counted]
        width = max(lengths)
        # Padding repeats one of the member's own rows, with no weight.
        rows = np.stack([np.pad(rows, (0, width - len(rows)), "edge") for rows, _ in counted])
        shares = np.stack([np.pad(n / n.sum(), (0, width - len(n))) for _, n in counted])
        x, y = gather(self._schedule.source.tensors or (), torch.from_numpy(rows), self._device)
        return Batch(
            x, y, torch.from_numpy(shares[..., None]).to(self._dtype).to(self._device), lengths
        )
