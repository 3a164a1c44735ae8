"""Tensors that are equal in all members, such as a frozen backbone's: stored and held once."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from cheap_ensemble._torch import storage_address, uncompiled_modules
from cheap_ensemble.store._attributes import join
from cheap_ensemble.store._state import ModuleState

# Below this, a tensor that only happens to be equal, such as a counter, stays with its member.
_LARGE_BYTES = 2**16


def find_shared(
    members: Sequence[nn.Module], states: Sequence[ModuleState]
) -> tuple[dict[str, Tensor], list[str]]:
    """The shared tensors, and the keys of those that are frozen parameters in every member."""
    frozen = set.intersection(
        *({key for key, (_, _, p) in _places(m).items() if not p.requires_grad} for m in members)
    )
    shared = {
        key: tensor
        for key, tensor in states[0].tensors.items()
        if (key in frozen or tensor.nbytes >= _LARGE_BYTES)
        and all(_equal(tensor, state.tensors.get(key)) for state in states[1:])
    }
    return shared, sorted(frozen & shared.keys())


def share_frozen(first: nn.Module, member: nn.Module, keys: Sequence[str]) -> None:
    """Give `member` the very parameters of `first`, which hold the same values."""
    held, places = _places(first), _places(member)
    for key in keys:
        parameter = held[key][2].requires_grad_(False)
        layer, name, own = places[key]
        if own is not parameter and own.device == parameter.device:
            setattr(layer, name, parameter)


def _places(member: nn.Module) -> dict[str, tuple[nn.Module, str, nn.Parameter]]:
    return {
        join(path, name): (layer, name, parameter)
        for path, layer in uncompiled_modules(member).items()
        for name, parameter in layer._parameters.items()
        if parameter is not None
    }


def _equal(first: Tensor, other: Tensor | None) -> bool:
    if other is None or (first.shape, first.dtype) != (other.shape, other.dtype):
        return False
    is_same_memory = storage_address(first) and first.data_ptr() == other.data_ptr()
    if is_same_memory and first.stride() == other.stride():
        return True
    return torch.equal(first, other.to(first.device))
