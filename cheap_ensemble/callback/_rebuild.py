"""A factory for models that are the host's equals, apart from their random weights."""

import copy
import inspect
import warnings
from functools import partial, update_wrapper
from importlib import import_module
from types import MethodType
from typing import Any

import lightning as L
import torch
from torch import nn
from torch.nn.parameter import is_lazy
from torch.utils._pytree import tree_leaves

from cheap_ensemble._torch import is_lightning, lightning_package
from cheap_ensemble.training import MODULE_HOOKS, ModelFactory, read_factory

_ADVICE = "Pass make_model, a function that builds a fresh model as the host was built"


class HostFactory:
    """Builds by `make_model` or saved hyperparameters, and adds what the host was given later.

    Differences that it cannot carry over are an error, or a warning if the user gave `make_model`.
    """

    def __init__(self, host: L.LightningModule, make_model: ModelFactory | None) -> None:
        self._make, first, second = read_factory(make_model or from_hyperparameters(host))
        if not is_lightning(first, "LightningModule"):
            raise TypeError(
                "make_model must return a LightningModule like the host, "
                f"got {type(first).__name__}"
            )
        self._host_parameters = dict(host.named_parameters())
        self._methods = _patched_methods(host, first)
        self._changes: dict[tuple[str, str], Any] = {}
        if host.global_step:
            _warn(
                f"it has taken {host.global_step} steps already, and they start afresh in one fit"
            )
            return
        changes = _differences(_settings, host, first, second)
        structural = _differences(_structure, host, first, second)
        if make_model is None:
            self._changes, changes = changes, {}
        for (path, name), value in list((structural | changes).items())[:1]:
            difference = (
                f"the host has {f'{path}.{name}'.lstrip('.')}={value!r}, unlike a fresh model"
            )
            if make_model is None:
                raise ValueError(f"{difference}. {_ADVICE}")
            _warn(difference)
        if loaded := _loaded_tensor(host, first, second):
            _warn(f"the host's {loaded} is not what a fresh model starts with. {_ADVICE}")

    def __call__(self) -> nn.Module:
        model = self._make()
        for (path, name), value in self._changes.items():
            if name == "requires_grad":
                model.get_parameter(path).requires_grad_(value)
            else:
                setattr(
                    model.hparams if path == "hparams" else model.get_submodule(path), name, value
                )
        for name, function in self._methods.items():
            own = dict(model.named_parameters())
            memo = {id(p): own[key] for key, p in self._host_parameters.items() if key in own}
            vars(model)[name] = MethodType(_with_own_arguments(function, memo), model)
        return model


def from_hyperparameters(host: L.LightningModule) -> ModelFactory:
    kind, saved = type(host), dict(host.hparams_initial)
    problem = f"{kind.__name__} cannot be rebuilt from save_hyperparameters()"
    if saved.pop("_instantiator", None) is not None:
        instantiate_module = import_module(
            f"{lightning_package(host).__name__}.cli"
        ).instantiate_module
        build: ModelFactory = lambda: instantiate_module(kind, copy.deepcopy(saved))  # noqa: E731
    else:
        arguments = _constructor_arguments(host, saved, problem)
        build = lambda: kind(**copy.deepcopy(arguments))  # noqa: E731
    for name, value in saved.items():
        modules = [leaf for leaf in tree_leaves(value) if isinstance(leaf, nn.Module)]
        if any(p.requires_grad for module in modules for p in module.parameters()):
            raise ValueError(
                f"{problem}: every member would start from the same weights in {name!r}. {_ADVICE}"
            )
    try:
        build()
    except Exception as error:
        raise ValueError(f"{problem}: {type(error).__name__}: {error}. {_ADVICE}") from error
    return build


def _constructor_arguments(host: L.LightningModule, saved: dict[str, Any], problem: str) -> Any:
    parameters = inspect.signature(type(host)).parameters
    holder = getattr(host, "_hparams_name", None)
    if holder in parameters and holder != "kwargs":
        saved = {str(holder): host.hparams_initial}  # one argument held them all
    named = [n for n, p in parameters.items() if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)]
    # A default would do for the call, but the host may have been given something else.
    if missing := [name for name in named if name not in saved]:
        raise ValueError(f"{problem}: {', '.join(missing)} was not saved. {_ADVICE}")
    takes_any = any(p.kind is p.VAR_KEYWORD for p in parameters.values())
    return {name: value for name, value in saved.items() if takes_any or name in named}


def _patched_methods(host: L.LightningModule, fresh: nn.Module) -> dict[str, Any]:
    """Methods set on the instance, as LightningCLI sets configure_optimizers."""
    methods = {}
    compiled = host._compiler_ctx is not None
    for name, value in vars(host).items():
        if name in vars(fresh) or not inspect.isfunction(getattr(type(host), name, None)):
            continue
        if isinstance(value, MethodType) and value.__self__ is host:
            # Copied now, since an optimiser among its arguments is about to gain state.
            memo = {id(parameter): parameter for parameter in host.parameters()}
            methods[name] = _with_own_arguments(value.__func__, memo)
        elif not compiled:
            raise ValueError(f"the host's {name} was replaced after it was built. {_ADVICE}")
    return methods


def _with_own_arguments(function: Any, memo: dict[int, Any]) -> Any:
    if not isinstance(function, partial):
        return function
    args, keywords = copy.deepcopy((function.args, function.keywords), memo)
    return update_wrapper(partial(function.func, *args, **keywords), function.func)


def _settings(model: nn.Module) -> dict[tuple[str, str], Any]:
    holders = {path: vars(part) for path, part in model.named_modules()}
    holders["hparams"] = getattr(model, "hparams", {})
    settings = {
        (path, name): value
        for path, holder in holders.items()
        for name, value in holder.items()
        if isinstance(value, int | float | str | None) and not name.startswith("_")
    }
    return settings | {(n, "requires_grad"): p.requires_grad for n, p in model.named_parameters()}


def _structure(model: nn.Module) -> dict[tuple[str, str], Any]:
    """Classes, functions and hooks: what cannot be copied from the host to a member."""
    structure: dict[tuple[str, str], Any] = {}
    for path, part in model.named_modules():
        structure[path, "class"] = type(part).__name__
        structure[path, "hooks"] = sum(len(getattr(part, hooks)) for hooks in MODULE_HOOKS)
        for name, value in vars(part).items():
            if inspect.isroutine(value) and not name.startswith("_"):
                structure[path, name] = value.__name__
    for path, parameter in model.named_parameters():
        structure[path, "hooks"] = len(parameter._backward_hooks or ())
    return structure


def _differences(describe: Any, host: nn.Module, first: nn.Module, second: nn.Module) -> Any:
    """Where the host differs from fresh models that agree, as by a tuned learning rate."""
    one, other = describe(first), describe(second)
    return {
        key: value
        for key, value in describe(host).items()
        if key in one and one[key] == other.get(key) != value
    }


def _loaded_tensor(host: nn.Module, first: nn.Module, second: nn.Module) -> str | None:
    """A sign of a warm start: the host differs where fresh models agree."""
    one, other = first.state_dict(), second.state_dict()
    for name, value in host.state_dict().items():
        trio = (value, one.get(name), other.get(name))
        if all(isinstance(t, torch.Tensor) and not is_lazy(t) for t in trio):
            fixed = torch.equal(one[name], other[name]) and value.shape == one[name].shape
            if fixed and not torch.allclose(value.to(one[name]), one[name], rtol=1e-2):
                return name
    return None


def _warn(difference: str) -> None:
    warnings.warn(f"The members may not train as the host does: {difference}", stacklevel=2)
