"""The members as a collection: their names and their checks."""

from collections.abc import Iterable
from typing import Any

from torch import nn

from cheap_ensemble._torch import shared_parameters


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
    places: dict[int, int] = {}
    faults = [
        (places.setdefault(id(m), i), i, "are the same object") for i, m in enumerate(members)
    ]
    faults += [
        (first, later, f"share the parameter {name!r} (if it was frozen, set requires_grad=False)")
        for first, later, name, parameter in shared_parameters(members)
        if parameter.requires_grad
    ]
    for first, later, fault in faults:
        if first != later:
            pair = " and ".join(member_name(i, n_members, per_resample) for i in (first, later))
            raise ValueError(f"{pair} {fault}: each member must be trained on its own")
