"""The tensors of several perceptrons, stacked along a new first axis."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from cheap_ensemble.perceptron._network import Network


class WeightStack:
    """Matrices are stored as (members, in, out), the faster layout for `bmm`."""

    def __init__(
        self, network: Network, held: Sequence[dict[str, Tensor]], device: torch.device
    ) -> None:
        """`held` has each member's tensors by name, as `held_tensors` gives them."""
        self.network, self.size, self.device = network, len(held), device
        self._transposed = {layer.weight for layer in network.all_layers}
        names = (*network.parameters, *network.buffers)
        self.tensors = {name: self.pack(name, [own[name] for own in held]) for name in names}
        self.dtype = self.tensors[names[0]].dtype

    def pack(self, name: str, tensors: Sequence[Tensor]) -> Tensor:
        with torch.no_grad():
            return self.orient(name, torch.stack(list(tensors))).contiguous().to(self.device)

    def orient(self, name: str, tensor: Tensor) -> Tensor:
        """From a module's layout to the stack's, or back."""
        return tensor.mT if name in self._transposed else tensor

    def member(self, position: int) -> dict[str, Tensor]:
        return {name: self.orient(name, tensor[position]) for name, tensor in self.tensors.items()}

    def gradient(self, name: str) -> Tensor:
        tensor = self.tensors[name]
        if tensor.grad is None:
            tensor.grad = torch.zeros_like(tensor)
        return tensor.grad

    def keep(self, positions: list[int]) -> None:
        self.size = len(positions)
        self.tensors = {name: tensor[positions] for name, tensor in self.tensors.items()}

    @torch.no_grad()
    def unpack(self, tensors: dict[str, Tensor], held: Sequence[dict[str, Tensor]]) -> None:
        """Write trained weights into the members' own parameters."""
        for name in self.network.parameters:
            for own, value in zip(held, self.orient(name, tensors[name].cpu()), strict=True):
                own[name].copy_(value)


def held_tensors(module: nn.Module, prefix: str = "") -> dict[str, Tensor]:
    return {
        f"{path}.{name}": tensor
        for path, part in module.named_modules(prefix=prefix)
        for name, tensor in (*part._parameters.items(), *part._buffers.items())
        if tensor is not None
    }
