"""Calling the host's constructor again, with the arguments that it was given."""

import inspect
import random
import re
from functools import partial
from importlib import import_module
from typing import Any

import lightning as L
import torch
from torch import nn
from torch.nn.modules.loss import _Loss
from torch.nn.parameter import is_lazy
from torch.utils._pytree import tree_leaves
from torchmetrics import Metric

from cheap_ensemble._torch import is_lightning, lightning_package
from cheap_ensemble.callback._differences import own_copy
from cheap_ensemble.training import ModelFactory, summary

_SEED = re.compile(r"(.*_)?seed|random_state")
_LONGEST_VALUE_SHOWN = 30


def from_hyperparameters(host: L.LightningModule) -> ModelFactory:
    """A factory from `save_hyperparameters`, and from attributes named like unsaved arguments."""
    kind, saved = type(host), dict(host.hparams_initial)
    guessed: dict[str, Any] = {}
    try:
        if saved.pop("_instantiator", None) is not None:
            cli = import_module(f"{lightning_package(host).__name__}.cli")
            construct: Any = partial(_from_config, cli.instantiate_module, kind)
            arguments = saved
        else:
            construct, (arguments, guessed) = kind, _constructor_arguments(host, saved)
        arguments = arguments | guessed
        _check_no_trainable_modules(arguments)
        return _checked(partial(_build, construct, _copies(arguments)), arguments, guessed)
    except Exception as error:
        reason = (
            str(error) if isinstance(error, _Unbuildable) else f"{type(error).__name__}: {error}"
        )
        raise ValueError(
            f"{kind.__name__} cannot be rebuilt from save_hyperparameters(): {reason}. "
            f"{make_model_advice(host)}"
        ) from (None if isinstance(error, _Unbuildable) else error)


def make_model_advice(host: L.LightningModule) -> str:
    """With the line to write, as far as the host tells."""
    saved = dict(host.hparams_initial)
    shown = [
        f"{name}={_source_of(getattr(host, name, None), saved.get(name, ...))}"
        for name, parameter in _named_parameters(type(host)).items()
        if not _is_default(saved.get(name, getattr(host, name, ...)), parameter.default)
    ]
    call = f"{type(host).__name__}({', '.join(shown)})"
    return (
        "Pass make_model, a function that builds a fresh model as the host was built:\n"
        f"    CheapBootstrapCallback(make_model=lambda: {call})\n"
        "If the host starts from pretrained weights, pass shared_start=True instead"
    )


class _Unbuildable(Exception):
    pass


def _build(construct: Any, arguments: dict[str, Any], seeds: tuple[str, ...] = ()) -> nn.Module:
    drawn = {name: random.randrange(1, 2**31) for name in seeds}
    return construct(**_copies(arguments) | drawn)


def _copies(arguments: dict[str, Any]) -> dict[str, Any]:
    memo: dict[int, Any] = {}
    return {name: own_copy(value, memo) for name, value in arguments.items()}


def _from_config(instantiate: Any, kind: type, /, **config: Any) -> nn.Module:
    return instantiate(kind, config)


def _checked(build: Any, arguments: dict[str, Any], guessed: dict[str, Any]) -> ModelFactory:
    try:
        fresh = build()
    except Exception as error:
        if guessed:
            raise _Unbuildable(f"{', '.join(guessed)} was not saved") from error
        raise
    for name, value in guessed.items():
        # A constructor that changes the value on its way to the attribute would change it twice.
        if hasattr(fresh, name) and summary(getattr(fresh, name)) != summary(value):
            raise _Unbuildable(f"{name} was not saved")
    seeds = tuple(n for n, v in arguments.items() if _SEED.fullmatch(n) and isinstance(v, int))
    if seeds and _have_equal_weights(fresh, build()):
        return partial(build, seeds=seeds)  # the constructor seeds itself: each member gets its own
    return build


def _have_equal_weights(one: nn.Module, other: nn.Module) -> bool:
    pairs = zip(one.parameters(), other.parameters(), strict=True)
    return all(not is_lazy(a) and torch.equal(a, b) for a, b in pairs if a.requires_grad)


def _constructor_arguments(host: L.LightningModule, saved: dict[str, Any]) -> tuple[Any, Any]:
    """The saved arguments, and those that are taken from the host's attributes."""
    named = _named_parameters(type(host))
    if (holder := _holder_of_all(host, saved, named)) is not None:
        saved = {holder: host.hparams_initial}
    # A default would do for the call, but the host may have been given something else.
    attributes = vars(host) | host._modules
    unsaved = [name for name in named if name not in saved]
    if missing := [name for name in unsaved if name not in attributes]:
        raise _Unbuildable(f"{', '.join(missing)} was not saved")
    guessed = {name: attributes[name] for name in unsaved}
    for parameter in inspect.signature(type(host).__init__).parameters.values():
        if parameter.kind is parameter.VAR_KEYWORD:
            kept = attributes.get(parameter.name)
            return (kept if isinstance(kept, dict) and holder else {}) | saved, guessed
    return {name: value for name, value in saved.items() if name in named}, guessed


def _holder_of_all(host: L.LightningModule, saved: dict[str, Any], named: Any) -> str | None:
    """The one argument, such as `config`, whose entries were saved in its place."""
    holder = getattr(host, "_hparams_name", None)
    if not isinstance(host.hparams, dict):  # only an argument can have made them a DictConfig
        holder = holder if holder in named else next(iter(named), None)
    # Lightning finds the name with ==, to which a metric always says yes.
    is_metric = isinstance(getattr(host, str(holder), None), nn.Module)
    is_saved = isinstance(saved.get(str(holder)), nn.Module)
    return holder if holder in named and not (is_metric or is_saved) else None


def _named_parameters(kind: Any) -> dict[str, inspect.Parameter]:
    _, *parameters = inspect.signature(kind.__init__).parameters.values()
    return {p.name: p for p in parameters if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)}


def _check_no_trainable_modules(arguments: dict[str, Any]) -> None:
    for name, value in arguments.items():
        for leaf in tree_leaves(value):
            if is_lightning(leaf, "Trainer"):
                raise _Unbuildable(f"{name!r} holds a Trainer")
            # A loss's learned weights start from constants, as they do in the host.
            is_network = isinstance(leaf, nn.Module) and not isinstance(leaf, _Loss | Metric)
            if is_network and any(p.requires_grad for p in leaf.parameters()):
                raise _Unbuildable(f"every member would start from the same weights in {name!r}")


def _is_default(value: Any, default: Any) -> bool:
    is_plain = isinstance(value, int | float | str | None)
    return value is default or (is_plain and type(value) is type(default) and value == default)


def _source_of(attribute: Any, saved: Any) -> str:
    value = attribute if isinstance(attribute, nn.Module) else saved
    if isinstance(value, nn.Module):
        return f"{type(value).__name__}(...)"
    is_plain = all(isinstance(leaf, int | float | str | None) for leaf in tree_leaves(value))
    return repr(value) if is_plain and len(repr(value)) <= _LONGEST_VALUE_SHOWN else "..."
