"""The tensors of several members, stacked along a new first axis."""

from collections.abc import Collection, Iterator, Sequence

import torch
from torch import Tensor, nn

from cheap_ensemble.training.job import StackingError, attributes, first_difference


class Stack:
    """Tied tensors are stacked once, under the first of their names.

    Matrices named in `transposed` are stored as (members, in, out), the faster layout for `bmm`.
    """

    def __init__(
        self, modules: Sequence[nn.Module], device: torch.device, transposed: Collection[str] = ()
    ) -> None:
        self.size, self.device, self._transposed = len(modules), device, transposed
        self.slots = _slots(modules[0])
        """For each place in the module that holds a tensor, that tensor's name in the stack."""
        layout = _layout(modules[0])
        for module in modules[1:]:
            if (name := first_difference(layout, _layout(module))) is not None:
                raise StackingError(f"{name.removeprefix('network.')} differs between members")
        held = [dict(named_tensors(module)) for module in modules]
        self.tensors = {
            name: self.pack(name, [tensors[name] for tensors in held]).requires_grad_(
                isinstance(held[0][name], nn.Parameter) and held[0][name].requires_grad
            )
            for name in dict.fromkeys(self.slots.values())
        }

    def pack(self, name: str, tensors: Sequence[Tensor]) -> Tensor:
        oriented = [self._orient(name, tensor.detach()) for tensor in tensors]
        return torch.stack(oriented).to(self.device).contiguous()

    @torch.no_grad()
    def unpack(self, tensors: dict[str, Tensor], position: int, module: nn.Module) -> None:
        for name, tensor in named_tensors(module):
            if name in tensors:
                tensor.data = torch.empty_like(tensor).copy_(
                    self._orient(name, tensors[name][position])
                )

    def keep(self, positions: list[int]) -> None:
        self.size = len(positions)
        self.tensors = {
            name: tensor.detach()[positions].requires_grad_(tensor.requires_grad)
            for name, tensor in self.tensors.items()
        }

    def finite(self) -> list[bool]:
        """For each member, whether all its trained weights are finite."""
        # A sum is NaN or infinite if any term is, and is far quicker than a mask.
        weights = [tensor.detach() for tensor in self.tensors.values() if tensor.requires_grad]
        sums = [weight.reshape(self.size, -1).sum(1) for weight in weights if weight.numel()]
        return torch.stack(sums).isfinite().all(0).tolist()

    def _orient(self, name: str, tensor: Tensor) -> Tensor:
        return tensor.mT if name in self._transposed else tensor


def named_tensors(module: nn.Module) -> Iterator[tuple[str, Tensor]]:
    """Parameters, buffers and plain tensor attributes, tied ones under each of their names."""
    for path, part in module.named_modules():
        for name, value in {**part._parameters, **part._buffers, **vars(part)}.items():
            if isinstance(value, Tensor) and name != "_example_input_array":
                yield f"{path}.{name}" if path else name, value


def _slots(module: nn.Module) -> dict[str, str]:
    first: dict[int, str] = {}
    return {name: first.setdefault(id(tensor), name) for name, tensor in named_tensors(module)}


def _layout(module: nn.Module) -> dict[str, object]:
    slots = _slots(module)
    return attributes(module) | {
        name: (slots[name], tensor.shape, tensor.dtype, tensor.requires_grad)
        for name, tensor in named_tensors(module)
    }
