"""Forward and backward passes by batched matrix products, for any device and without a compiler."""

from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from cheap_ensemble._torch import Layer
from cheap_ensemble.perceptron import (
    CENTRES,
    GATES,
    HEIGHTS,
    IGNORED_LABEL,
    LINEAR,
    SCALING,
    SLOPES,
    BatchRun,
    WeightStack,
    ramps,
    standardize,
)

aten = torch.ops.aten

# The first three work in place, since their derivatives follow from their outputs.
_ACTIVATE = {
    "relu": torch.relu_,
    "tanh": torch.tanh_,
    "sigmoid": torch.sigmoid_,
    "silu": F.silu,
    "gelu": F.gelu,
    None: lambda z: z,
}
# Each takes (g, z) and multiplies g by the derivative, in place.
_CHAIN = {
    "relu": lambda g, z: aten.threshold_backward.grad_input(g, z, 0, grad_input=g),
    "tanh": lambda g, z: aten.tanh_backward.grad_input(g, z, grad_input=g),
    "sigmoid": lambda g, z: aten.sigmoid_backward.grad_input(g, z, grad_input=g),
    "silu": lambda g, z: aten.silu_backward.grad_input(g, z, grad_input=g),
    "gelu": lambda g, z: aten.gelu_backward.grad_input(g, z, grad_input=g),
    None: lambda g, z: g,
}


class _WeightTile(NamedTuple):
    """The tensors of some of a stack's members."""

    values: dict[str, Tensor]
    gradients: dict[str, Tensor] | None

    def apply(self, layer: Layer, x: Tensor) -> Tensor:
        weight = self.values[layer.weight]
        if layer.bias is None:
            return torch.bmm(x, weight)
        return torch.baddbmm(self.values[layer.bias][:, None], x, weight)

    def set_gradients(self, layer: Layer, x: Tensor, g: Tensor) -> None:
        assert self.gradients is not None
        if layer.bias is not None:
            torch.sum(g, 1, out=self.gradients[layer.bias])
        if g.shape[2] == 1:  # BLAS is several times faster with the vector on the left
            torch.bmm(
                g.view(len(g), 1, -1), x, out=self.gradients[layer.weight].view(len(g), 1, -1)
            )
        else:
            torch.bmm(x.mT, g, out=self.gradients[layer.weight])

    def by_inputs(self, layer: Layer, g: Tensor) -> Tensor:
        return (torch.mul if g.shape[2] == 1 else torch.bmm)(g, self.values[layer.weight].mT)


class TorchPasses:
    """`tile_size` members at a time have their activations in memory."""

    def __init__(self, stack: WeightStack, tile_size: int) -> None:
        self._stack, self._network, self._tile_size = stack, stack.network, tile_size

    def losses(self, batches: BatchRun) -> Tensor:
        """Shape (members, batches), without the penalty."""
        return torch.cat([self._run(batch, False) for batch in batches.one_by_one()], 1)

    def set_gradients(self, batch: BatchRun) -> Tensor:
        """Overwrite the stack's gradients, and give the losses in shape (members, 1)."""
        losses, stack = self._run(batch, True), self._stack
        for name, size in (self._network.penalties or {}).items():
            losses += size * stack.tensors[name].abs().flatten(1).sum(1, keepdim=True)
            stack.gradient(name).add_(stack.tensors[name].sign(), alpha=size)
        return losses

    def all_finite(self) -> list[bool]:
        # A sum is NaN or infinite if any term is, and is far quicker than a mask.
        sums = [self._stack.tensors[name].flatten(1).sum(1) for name in self._network.parameters]
        return torch.stack(sums).isfinite().all(0).tolist()

    def _run(self, batch: BatchRun, with_gradients: bool) -> Tensor:
        stack = self._stack
        counts = None if batch.counts is None else batch.counts[batch.list_of]
        x, y, shares = self._gather(batch, counts)
        gradients = {n: stack.gradient(n) for n in self._network.parameters if with_gradients}
        if stack.size <= self._tile_size:
            return self._run_tile(_WeightTile(stack.tensors, gradients or None), x, y, shares)
        losses = []
        for start in range(0, stack.size, self._tile_size):
            part = slice(start, start + self._tile_size)
            rows = slice(None if counts is None else np.count_nonzero(counts[part], axis=1).max())
            values, own = ({n: t[part] for n, t in d.items()} for d in (stack.tensors, gradients))
            data = (tensor[part, rows] for tensor in (x, y, shares))
            losses.append(self._run_tile(_WeightTile(values, own or None), *data))
        return torch.cat(losses)

    def _gather(self, batch: BatchRun, counts: np.ndarray | None) -> tuple[Tensor, Tensor, Tensor]:
        """Scaled inputs and targets, and each row's share in the loss."""
        stack, loss = self._stack, self._network.loss
        rows = torch.from_numpy(batch.lists[batch.list_of].reshape(-1))
        x, y = (
            t.index_select(0, rows.to(t.device)).view(stack.size, -1, t.shape[1]).to(stack.device)
            for t in batch.table
        )
        if counts is None:
            shares = x.new_ones(*x.shape[:2], 1)
        else:
            shares = torch.from_numpy(counts[..., None]).to(x)
        if loss.class_counts:
            shares *= y[..., :1] != IGNORED_LABEL
        shares /= shares.sum(1, keepdim=True)
        if loss.weighted:
            y, shares = y[..., :-1], shares * y[..., -1:]
        if self._network.standardized:
            *scaling, target_shift, target_scale = (stack.tensors[n][:, None] for n in SCALING)
            x = standardize(x, *scaling)
            if target_shift.numel():
                y = (y - target_shift) / target_scale
        return x, y, shares

    def _run_tile(self, tile: _WeightTile, x: Tensor, y: Tensor, shares: Tensor) -> Tensor:
        network, values = self._network, tile.values
        if network.has_curves:
            risen = ramps(x, values[CENTRES][:, None], values[SLOPES][:, None])
            curves = (risen * values[HEIGHTS][:, None]).sum(3)
            shaped = x + F.pad(curves, (0, x.shape[2] - curves.shape[2]))
            x = shaped * values[GATES][:, None]
        passed, h = [], x
        for layer in network.layers:
            passed.append((layer, h, z := tile.apply(layer, h)))
            h = _ACTIVATE[layer.activation](z)
        if network.has_curves:
            h += tile.apply(LINEAR, x)
        counts = network.loss.class_counts
        loss, g = _cross_entropy(h, y, shares, counts) if counts else _squared_error(h, y, shares)
        if tile.gradients is None:
            return loss
        by_output = g
        while passed:
            layer, inputs, z = passed.pop()
            tile.set_gradients(layer, inputs, g := _CHAIN[layer.activation](g, z))
            if passed or network.has_curves:
                g = tile.by_inputs(layer, g)
        if network.has_curves:
            tile.set_gradients(LINEAR, x, by_output)
            g = g + tile.by_inputs(LINEAR, by_output)
            torch.sum(g * shaped, 1, out=tile.gradients[GATES])
            by_curve = (g * values[GATES][:, None])[..., : risen.shape[2], None]
            torch.sum(risen.mul_(by_curve), 1, out=tile.gradients[HEIGHTS])
        return loss


def _squared_error(output: Tensor, y: Tensor, shares: Tensor) -> tuple[Tensor, Tensor]:
    """Each member's loss, and its gradient by the output."""
    residuals = output.sub_(y)
    g = residuals * (shares * (2 / y.shape[2]))
    return residuals.mul_(g).flatten(1).sum(1, keepdim=True).mul_(0.5), g


def _cross_entropy(
    output: Tensor, y: Tensor, shares: Tensor, class_counts: tuple[int, ...]
) -> tuple[Tensor, Tensor]:
    shares = shares / len(class_counts)
    # An ignored label has no share, and must not reach `gather`.
    pairs = zip(output.split(class_counts, 2), y.long().clamp_(min=0).split(1, 2), strict=True)
    losses, gradients = [], []
    for logits, labels in pairs:
        log_probabilities = logits.log_softmax(2)
        losses.append(log_probabilities.gather(2, labels).mul_(-shares).sum(1))
        gradients.append(log_probabilities.exp_().scatter_(2, labels, -1.0, reduce="add"))
    # As in torch, a batch whose labels are all ignored has a NaN loss and no gradient.
    return torch.stack(losses).sum(0), torch.cat(gradients, 2).mul_(shares.nan_to_num(0.0))
