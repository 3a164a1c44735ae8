"""A factory for models that are the host's equals, apart from their random weights."""

import copy
import inspect
from functools import partial, update_wrapper
from types import MethodType
from typing import Any

import lightning as L
from torch import Tensor, nn

from cheap_ensemble._torch import is_lightning
from cheap_ensemble._warn import warn
from cheap_ensemble.callback._differences import (
    Described,
    added_objects,
    assigned_by_hooks,
    differences,
    own_copy,
    settings,
    structure,
)
from cheap_ensemble.callback._hyperparameters import from_hyperparameters, make_model_advice
from cheap_ensemble.callback._warm_start import loaded_tensor
from cheap_ensemble.store import ArchitectureError, capture, restore
from cheap_ensemble.training import ModelFactory, copy_of_model, read_factory


class HostFactory:
    """Builds by `make_model` or saved hyperparameters, and adds what the host was given later.

    Differences that it cannot carry over are an error, or a warning if the user gave `make_model`.
    """

    def __init__(
        self,
        host: L.LightningModule,
        make_model: ModelFactory | None,
        shared_start: bool,
        known_fresh: bool,
    ) -> None:
        make = make_model or (copies_of(host) if shared_start else from_hyperparameters(host))
        self._make, first, second = read_factory(make, shared_start)
        if not is_lightning(first, "LightningModule"):
            raise TypeError(
                "make_model must return a LightningModule like the host, "
                f"got {type(first).__name__}"
            )
        self._methods = _patched_methods(host, first)
        self._host_parameters = dict(host.named_parameters()) if self._methods else {}
        self._changes: Described = {}
        self.starts_afresh = False
        """Whether the host's weights look like those of a fresh model."""
        if host.global_step and not shared_start:
            _warn(
                f"it has taken {host.global_step} steps already, and they start afresh in one fit"
            )
            return
        self._carry_over_changes(host, first, second, make_model is not None)
        if shared_start:
            if getattr(make, "func", None) is not copy_of_model:  # copies have its weights already
                self._start_from(host)
        elif not known_fresh and (loaded := loaded_tensor(host, first, second)):
            _warn(
                f"the host's {loaded} is not what a fresh model starts with, as after loading "
                "weights. If this model was fitted already, build a new one. To fine-tune it, "
                "pass shared_start=True, which starts every member from its weights, or a "
                "make_model that loads or initialises each member's in the same way"
            )
        else:
            self.starts_afresh = True

    def __call__(self) -> nn.Module:
        model: Any = self._make()
        memo: dict[int, Any] = {}
        for (path, name), value in self._changes.items():
            if name == "requires_grad":
                model.get_parameter(path).requires_grad_(value)
            elif path == "hparams":
                model.hparams[name] = own_copy(value, memo)
            elif name == "dtype" and path in (tensors := _named_tensors(model)):
                tensors[path].data = tensors[path].data.to(value)
            else:
                setattr(model.get_submodule(path), name, own_copy(value, memo))
        for name, function in self._methods.items():
            own = dict(model.named_parameters())
            memo = {id(p): own[key] for key, p in self._host_parameters.items() if key in own}
            vars(model)[name] = MethodType(_with_own_arguments(function, memo), model)
        return model

    def _carry_over_changes(
        self, host: L.LightningModule, first: nn.Module, second: nn.Module, is_users: bool
    ) -> None:
        models = host, first, second
        left, added = differences(structure, *models), added_objects(*models)
        if is_users:
            left |= differences(settings, *models)
            left |= {
                (path, name): value
                for (path, name), value in added.items()
                if _is_a_setting_of(first.get_submodule(path), name)
                and not isinstance(value, nn.Module)
            }
        else:
            changes = differences(settings, *models)
            self._changes = added | {
                key: own_copy(value, {}) for key, value in changes.items() if not _is_in(key, added)
            }
            if host.dtype != first.dtype:  # as the module reports it
                self._changes["", "_dtype"] = host.dtype
            left = {key: value for key, value in left.items() if not _is_in(key, added)}
        for (path, name), value in list(left.items())[:1]:
            difference = f"the host has {_joined(path, name)}={value!r:.80}, unlike a fresh model"
            if not is_users:
                raise ValueError(f"{difference}. {make_model_advice(host)}")
            _warn(difference)

    def _start_from(self, host: L.LightningModule) -> None:
        state = capture(host)
        try:
            restore(self._make(), state)
        except ArchitectureError as error:
            raise ValueError(f"make_model does not build the host's model: {error}") from None
        self._make.start = state


def copies_of(host: L.LightningModule) -> ModelFactory:
    """For where the weights that a model is built with do not matter."""
    try:
        return partial(copy_of_model, copy_of_model(host))
    except Exception:  # it holds a tensor from a graph, or an open file
        return from_hyperparameters(host)


def _is_a_setting_of(layer: nn.Module, name: str) -> bool:
    kind: type = type(layer)
    return hasattr(layer, name) and name not in assigned_by_hooks(kind)


def _named_tensors(model: nn.Module) -> dict[str, Tensor]:
    return dict([*model.named_parameters(), *model.named_buffers()])


def _joined(path: str, name: str) -> str:
    return f"{path}.{name}".lstrip(".")


def _is_in(key: tuple[str, str], objects: Described) -> bool:
    return any(f"{_joined(*key)}.".startswith(f"{_joined(*outer)}.") for outer in objects)


def _patched_methods(host: L.LightningModule, fresh: nn.Module) -> dict[str, Any]:
    """Methods set on the instance, as LightningCLI sets configure_optimizers."""
    methods = {}
    compiled = host._compiler_ctx is not None
    for name, value in vars(host).items():
        # A copy of the host has the method, but with the host's optimiser among its arguments.
        is_copied = getattr(vars(fresh).get(name), "__func__", 0) is getattr(value, "__func__", 1)
        is_built = name in vars(fresh) and not is_copied
        if is_built or not inspect.isfunction(getattr(type(host), name, None)):
            continue
        if isinstance(value, MethodType) and value.__self__ is host:
            # Copied now, since an optimiser among its arguments is about to gain state.
            memo = {id(parameter): parameter for parameter in host.parameters()}
            methods[name] = _with_own_arguments(value.__func__, memo)
        elif not compiled:
            raise ValueError(
                f"the host's {name} was replaced after it was built. {make_model_advice(host)}"
            )
    return methods


def _with_own_arguments(function: Any, memo: dict[int, Any]) -> Any:
    if not isinstance(function, partial):
        return function
    args, keywords = copy.deepcopy((function.args, function.keywords), memo)
    return update_wrapper(partial(function.func, *args, **keywords), function.func)


def _warn(difference: str) -> None:
    warn(f"The members may not train as the host does: {difference}")
