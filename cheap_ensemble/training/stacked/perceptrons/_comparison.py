"""The written-out passes, held against autograd on the user's own module."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn
from torch.autograd.function import BackwardCFunction

from cheap_ensemble._torch import is_out_of_memory
from cheap_ensemble.perceptron import Network, WeightStack, has_kernel, kernel_for, whole_table
from cheap_ensemble.training.job import StackingError, Supervised
from cheap_ensemble.training.stacked.perceptrons._batches import read_table
from cheap_ensemble.training.stacked.perceptrons._torch_passes import TorchPasses

Results = dict[str, Tensor]
"""The loss, and the gradient of each parameter, in float64."""

_LOSS = "the loss"
_MOST_ROWS = 21
_CPU = torch.device("cpu")
# Relative differences that are always put down to rounding. Badly scaled data round worse, so a
# multiple of the error of torch's own float32 is allowed as well.
_FLOAT64_GAP, _FLOAT64_MULTIPLE = 1e-12, 1e-6
_KERNEL_GAP, _KERNEL_MULTIPLE = 3e-6, 20
# Rounding can flip a ReLU whose input is next to zero. That passes when the inputs move a little.
_INPUT_FACTORS = (1.0, 1.01, 0.99)


def compare(
    module: Supervised,
    network: Network,
    tensors: dict[str, Tensor],
    batch: Sequence[Tensor],
    with_kernel: bool,
) -> None:
    """Raise StackingError unless the module, given these tensors, trains as `network` does."""
    names = (*network.parameters, *network.buffers)
    tensors = {name: tensors[name].detach().cpu().double() for name in names}
    x, y = (tensor[:_MOST_ROWS].detach().cpu() for tensor in batch)
    x, y = x.double(), y.double() if y.is_floating_point() else y
    expected = _by_autograd(module, network, tensors, x, y)
    found = _written_out(network, tensors, x, y, torch.float64)
    name, gap = _largest_gap(expected, found)
    if gap > _FLOAT64_GAP:
        _, rounding = _largest_gap(found, _written_out(network, tensors, x, y, torch.float32))
        if math.isinf(gap) or gap > _FLOAT64_MULTIPLE * min(rounding, 1.0):
            raise StackingError(f"{name} is not that of a plain perceptron")
    if not with_kernel or not has_kernel():
        return
    for factor in _INPUT_FACTORS:
        rows = network, tensors, factor * x, y
        if factor != 1:
            expected = _by_autograd(module, *rows)
        name, gap = _largest_gap(expected, _written_out(*rows, torch.float32, in_kernel=True))
        if gap <= _KERNEL_GAP:
            return
        if gap <= _KERNEL_MULTIPLE * _largest_gap(expected, _written_out(*rows, torch.float32))[1]:
            return
    raise StackingError(f"{name} comes out differently in the compiled kernel")


def _by_autograd(
    module: Supervised, network: Network, tensors: dict[str, Tensor], x: Tensor, y: Tensor
) -> Results:
    own = {name: tensor.clone() for name, tensor in tensors.items()}
    own |= {name: nn.Parameter(own[name]) for name in network.parameters}
    try:
        with _holding(module, own), torch.enable_grad():
            loss = module.training_loss([x.clone(), y.clone()])
            # It could keep its difference for gradients or steps that no comparison sees.
            if any(isinstance(node, BackwardCFunction) for node in _graph(loss.grad_fn)):
                raise StackingError("the network has a backward pass of its own")
            gradients = torch.autograd.grad(loss, [own[name] for name in network.parameters])
    except Exception as error:
        if isinstance(error, StackingError) or is_out_of_memory(error):
            raise
        raise StackingError(f"the step raised {type(error).__name__} in float64") from error
    return {_LOSS: loss.detach(), **dict(zip(network.parameters, gradients, strict=True))}


def _written_out(
    network: Network,
    tensors: dict[str, Tensor],
    x: Tensor,
    y: Tensor,
    dtype: torch.dtype,
    in_kernel: bool = False,
) -> Results:
    stack = WeightStack(network, [{name: t.to(dtype) for name, t in tensors.items()}], _CPU)
    passes = (in_kernel and kernel_for(stack)) or TorchPasses(stack, 1)
    loss = passes.set_gradients(whole_table(read_table(network, dtype, (x, y)), 1))
    gradients = {name: stack.orient(name, stack.gradient(name)[0]) for name in network.parameters}
    return {name: value.double() for name, value in {_LOSS: loss[0, 0], **gradients}.items()}


def _largest_gap(expected: Results, found: Results) -> tuple[str, float]:
    """Gradients are measured against their joint norm, since one alone may be all rounding."""
    sizes = {name: float(torch.linalg.vector_norm(value)) for name, value in expected.items()}
    scales = dict.fromkeys(expected, math.hypot(*(sizes[n] for n in sizes if n != _LOSS)))
    scales[_LOSS] = sizes[_LOSS]
    gaps = {}
    for name, scale in scales.items():
        # Where the reference has broken down, the learning curve reports it.
        gap = float(torch.dist(expected[name], found[name])) if math.isfinite(scale) else 0.0
        gaps[name] = math.inf if math.isnan(gap) else gap and gap / max(scale, 1e-300)
    name = max(gaps, key=gaps.__getitem__)
    return name if name == _LOSS else f"the gradient of {name.removeprefix('network.')}", gaps[name]


@contextmanager
def _holding(module: nn.Module, tensors: dict[str, Tensor]) -> Iterator[None]:
    replaced = []
    for path, part in module.named_modules():
        for held in (part._parameters, part._buffers):
            replaced += [
                (held, n, held[n], f"{path}.{n}") for n in held if f"{path}.{n}" in tensors
            ]
    try:
        for held, name, _, full_name in replaced:
            held[name] = tensors[full_name]
        yield
    finally:
        for held, name, own, _ in replaced:
            held[name] = own


def _graph(root: Any) -> set[Any]:
    nodes, waiting = set(), [root]
    while waiting:
        if (node := waiting.pop()) is not None and node not in nodes:
            nodes.add(node)
            waiting += [earlier for earlier, _ in node.next_functions]
    return nodes
