"""The members as a collection: their names, their checks, their mode and their device."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn


def member_name(index: int, n_members: int, members_per_resample: int) -> str:
    """Name the member at `index`, counting the originals first."""
    if index < n_members:
        return f"member original[{index}]"
    resample, place = divmod(index - n_members, members_per_resample)
    return f"member resamples[{resample}][{place}]"


def checked_groups(original: Any, resamples: Any) -> list[list[nn.Module]]:
    """Return the original group, then the resamples' groups."""
    groups = [_group("original", original)]
    for b, group in enumerate(_as_list("resamples", resamples, "a list of lists of modules")):
        groups.append(_group(f"resamples[{b}]", group))
    sizes = [len(group) for group in groups[1:]]
    if len(set(sizes)) > 1:
        raise ValueError(f"resamples must all have the same number of members, got {sizes}")
    _check_independent([m for group in groups for m in group], len(groups[0]), sizes[0])
    return groups


def _as_list(name: str, value: Any, expected: str) -> list[Any]:
    one_model = isinstance(value, nn.Module) and not isinstance(value, nn.ModuleList)
    if one_model or not isinstance(value, Iterable):
        raise TypeError(f"{name} must be {expected}, got a single {type(value).__name__}")
    items = list(value)
    if not items:
        raise ValueError(f"{name} must be {expected}, got an empty one")
    return items


def _group(name: str, value: Any) -> list[nn.Module]:
    members = _as_list(name, value, "a list of modules")
    for i, member in enumerate(members):
        if not isinstance(member, nn.Module):
            raise TypeError(f"{name}[{i}] must be an nn.Module, got {type(member).__name__}")
    return members


def _check_independent(members: list[nn.Module], n_members: int, per_resample: int) -> None:
    owners: dict[int, int] = {}
    for index, member in enumerate(members):
        trained = [(key, p) for key, p in member.named_parameters() if p.requires_grad]
        for key, part in [("", member), *trained]:
            owner = owners.setdefault(id(part), index)
            if owner != index:
                pair = " and ".join(member_name(i, n_members, per_resample) for i in (owner, index))
                fault = (
                    f"share the parameter {key!r} (if it was frozen, set requires_grad=False)"
                    if key
                    else "are the same object"
                )
                raise ValueError(f"{pair} {fault}: each member must be trained on its own")


@contextmanager
def eval_mode(members: Sequence[nn.Module]) -> Iterator[None]:
    modes = [(layer, layer.training) for member in members for layer in member.modules()]
    if not any(training for _, training in modes):
        yield
        return
    try:
        for member in members:
            member.eval()
        yield
    finally:
        # Parents come first, so a layer that was frozen in eval mode gets that mode back.
        for layer, training in modes:
            if layer.training != training:
                layer.train(training)


def move_unregistered(layer: nn.Module, convert: Callable[[Tensor], Tensor]) -> None:
    """Finish what `.to()` leaves: plain tensor attributes, and Lightning's device and dtype."""
    attributes = vars(layer)
    for name, value in attributes.items():
        if isinstance(value, Tensor):
            attributes[name] = convert(value)
    dtype, device = attributes.get("_dtype"), attributes.get("_device")
    if isinstance(dtype, torch.dtype) and isinstance(device, torch.device):
        sample = convert(torch.empty(0, dtype=dtype, device=device))
        attributes.update(_dtype=sample.dtype, _device=sample.device)
