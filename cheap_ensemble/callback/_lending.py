"""Giving the members, for one `Trainer.predict`, the modes and settings that the host has now."""

import copy
from collections.abc import Collection
from enum import Enum
from typing import Any

import torch
from torch import Tensor, nn

from cheap_ensemble._torch import uncompiled_modules
from cheap_ensemble.callback._differences import RUNNING_HOOKS, SETUP_HOOKS, assigned_by_hooks

_ABSENT = object()
_LARGEST_SETTING = 10_000


def _matching_layers(host: nn.Module, members: list[nn.Module]) -> list[tuple[Any, list[Any]]]:
    """Each layer of the host, with the members' layers at its place."""
    each = [uncompiled_modules(member) for member in members]
    return [
        (layer, [layers[path] for layers in each])
        for path, layer in uncompiled_modules(host).items()
        if all(path in layers for layers in each)
    ]


def copy_modes(host: nn.Module, members: list[nn.Module]) -> None:
    for layer, others in _matching_layers(host, members):
        for other in others:
            other.training = layer.training


def lend_settings(host: nn.Module, members: list[nn.Module]) -> None:
    """Give the members what was set on the host since the fit, such as a forecast's horizon.

    A value on which the members differ is their own, learned from their rows, and stays.
    """
    for layer, others in _matching_layers(host, members):
        # Any other tensor may have been computed from the host's own weights.
        kind: type = type(layer)
        from_setup = assigned_by_hooks(kind, SETUP_HOOKS) - assigned_by_hooks(kind, RUNNING_HOOKS)
        _lend(vars(layer), [vars(other) for other in others], from_setup)
        if isinstance(hparams := vars(layer).get("_hparams"), dict):
            for other in others:
                vars(other)["_hparams"] = copy.copy(other.hparams)
            _lend(hparams, [other.hparams for other in others], ())


def _lend(settings: dict[str, Any], others: list[dict[str, Any]], tensors: Collection[str]) -> None:
    for name, value in settings.items():
        lends_tensor = name in tensors and _is_plain_tensor(value)
        if name == "training" or not (lends_tensor or _is_setting(value)):
            continue
        held = [other.get(name, _ABSENT) for other in others]
        if all(_are_one_setting(own, held[0], lends_tensor) for own in held):
            for other in others:
                other[name] = value.clone() if lends_tensor else copy.copy(value)


def _are_one_setting(one: Any, other: Any, may_be_tensors: bool) -> bool:
    if may_be_tensors and _is_plain_tensor(one) and _is_plain_tensor(other):
        return torch.equal(one, other)
    return all(each is _ABSENT or _is_setting(each) for each in (one, other)) and one == other


def _is_plain_tensor(value: Any) -> bool:
    return type(value) is Tensor and value.numel() <= _LARGEST_SETTING and not value.requires_grad


def _is_setting(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return all(map(_is_setting, value))
    return value is None or isinstance(value, int | float | str | Enum)
