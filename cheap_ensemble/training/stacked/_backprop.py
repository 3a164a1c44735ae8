"""A perceptron's forward and backward pass, by batched matrix products into reused buffers."""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

aten = torch.ops.aten
Tile = tuple[slice, slice]
"""Some of a stack's members, and their rows that are not padding."""

# Each takes (z, h) and writes the activation of z into h. For the first three, z and h are one
# buffer, since their derivatives follow from h.
_FORWARD = {
    "relu": lambda z, h: z.relu_(),
    "tanh": lambda z, h: z.tanh_(),
    "sigmoid": lambda z, h: z.sigmoid_(),
    "silu": lambda z, h: aten.silu.out(z, out=h),
    "gelu": lambda z, h: aten.gelu.out(z, out=h),
}
# Each takes (g, z) and multiplies g by the derivative, in place.
_BACKWARD = {
    "relu": lambda g, z: aten.threshold_backward.grad_input(g, z, 0, grad_input=g),
    "tanh": lambda g, z: aten.tanh_backward.grad_input(g, z, grad_input=g),
    "sigmoid": lambda g, z: aten.sigmoid_backward.grad_input(g, z, grad_input=g),
    "silu": lambda g, z: aten.silu_backward.grad_input(g, z, grad_input=g),
    "gelu": lambda g, z: aten.gelu_backward.grad_input(g, z, grad_input=g),
}


class BoundLayer(NamedTuple):
    """One layer's tensors. All have the members as their first axis."""

    weight: Tensor
    bias: Tensor | None
    weight_grad: Tensor
    bias_grad: Tensor | None
    activation: str | None
    z: Tensor
    h: Tensor
    g: Tensor
    """The loss's gradient by h, and then by z."""


def forward(layers: list[BoundLayer], x: Tensor) -> None:
    for layer in layers:
        if layer.bias is None:
            torch.bmm(x, layer.weight, out=layer.z)
        else:
            torch.baddbmm(layer.bias, x, layer.weight, out=layer.z)
        if layer.activation:
            _FORWARD[layer.activation](layer.z, layer.h)
        x = layer.h


def squared_error(last: BoundLayer, y: Tensor, share: Tensor | float) -> Tensor:
    """Each member's loss, a sum over rows of `share` times the row's loss. Sets `last.g`."""
    residuals = last.h.sub_(y)
    torch.mul(residuals, share * (2 / y.shape[2]), out=last.g)
    return residuals.mul_(last.g).sum((1, 2)).mul_(0.5)


def cross_entropy(last: BoundLayer, y: Tensor, share: Tensor | float) -> Tensor:
    """As `squared_error`, for class labels of shape (members, rows, 1)."""
    log_probabilities = last.h.log_softmax(2)
    losses = log_probabilities.gather(2, y).mul_(-share)
    torch.exp(log_probabilities, out=last.g).scatter_(2, y, -1.0, reduce="add").mul_(share)
    return losses.sum((1, 2))


def backward(layers: list[BoundLayer], x: Tensor) -> None:
    for layer, below in zip(layers[::-1], [*layers[-2::-1], None], strict=True):
        if layer.activation:
            _BACKWARD[layer.activation](layer.g, layer.z)
        _set_gradients(layer, x if below is None else below.h)
        if below is not None:
            multiply = torch.mul if layer.g.shape[2] == 1 else torch.bmm
            multiply(layer.g, layer.weight.mT, out=below.g)


def _set_gradients(layer: BoundLayer, inputs: Tensor) -> None:
    g = layer.g
    if layer.bias_grad is not None:
        torch.sum(g, 1, out=layer.bias_grad)
    if g.shape[2] == 1:  # BLAS is several times faster with the vector on the left
        torch.bmm(g.view(len(g), 1, -1), inputs, out=layer.weight_grad.view(len(g), 1, -1))
    else:
        torch.bmm(inputs.mT, g, out=layer.weight_grad)


def one_hidden_layer(
    parameters: list[Tensor], x: Tensor, y: Tensor, share: Tensor | float, tiles: list[Tile]
) -> Tensor:
    """Squared error and gradients for the paper's network: one ReLU layer, then one output.

    With a column of ones in x, the output is relu(x W) v + c. If g is the loss's gradient by it
    and `on` marks the active units, then both layers' gradients follow from S = (x * g)' on:
    S * v' for W, and the column sums of S * W for v. So the activations are the only large array.
    """
    weight, bias, v, c = (parameter.detach() for parameter in parameters)
    W, x = torch.cat([weight, bias[:, None]], 1), F.pad(x, (0, 1), value=1.0)
    target, weighted = y - c[:, None], x * (2 * share)
    residuals, S = torch.zeros_like(target), torch.empty_like(W)
    buffer = W.new_empty(len(W[tiles[0][0]]) * x.shape[1] * W.shape[2])
    for tile in tiles:
        members, inputs = tile[0], x[tile]
        h = buffer[: inputs.shape[0] * inputs.shape[1] * W.shape[2]].view(*inputs.shape[:2], -1)
        torch.bmm(inputs, W[members], out=h).relu_()
        residuals[tile] = residual = torch.baddbmm(target[tile], h, v[members], beta=-1)
        torch.bmm((weighted[tile] * residual).mT, h.sign_(), out=S[members])
    shared = residuals * share
    weight_grad, bias_grad, v_grad, c_grad = (parameter.grad for parameter in parameters)
    torch.mul(S[:, :-1], v.mT, out=weight_grad)
    torch.mul(S[:, -1], v[..., 0], out=bias_grad)
    torch.sum(S.mul_(W).mT, 2, keepdim=True, out=v_grad)
    torch.sum(shared, 1, out=c_grad).mul_(2)
    return shared.mul_(residuals).sum((1, 2))
