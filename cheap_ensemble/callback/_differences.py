"""What the host was given after it was built: where it differs from fresh models that agree."""

import copy
import inspect
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import lru_cache
from typing import Any

import lightning as L
from torch import nn
from torch.utils.data import DataLoader, Dataset
from torchmetrics import Metric

from cheap_ensemble._torch import (
    attributes_assigned_by,
    functions_reached,
    guards_in,
    is_lightning,
    names_in,
)
from cheap_ensemble.training import MODULE_HOOKS, is_users, summary

Described = dict[tuple[str, str], Any]
"""By a submodule's path and a name in it."""
SETUP_HOOKS = ("setup", "prepare_data", "configure_model")
RUNNING_HOOKS = (
    *("forward", "configure_optimizers", "teardown"),
    *(name for name in dir(L.LightningModule) if name.startswith("on_") or name.endswith("_step")),
)
_RECORDS = {
    *(name for name in vars(L.LightningModule()) if name.startswith("_")),
    *("_hparams", "_hparams_initial", "_hparams_name", "_compiled_call_impl", "_is_hf_initialized"),
}


def differences(
    describe: Callable[[nn.Module], Described], host: nn.Module, first: nn.Module, second: nn.Module
) -> Described:
    one, other = describe(first), describe(second)
    return {
        key: value
        for key, value in describe(host).items()
        if (key in one or key[0] == "hparams")
        and summary(one.get(key, ...)) == summary(other.get(key, ...)) != summary(value)
    }


def settings(model: nn.Module) -> Described:
    """Hyperparameters, such as a tuned learning rate; numbers and flags; the tensors' dtypes."""
    found: Described = {
        (path, name): value
        for path, part in _layers(model)
        for name, value in _objects(part).items()
        if isinstance(value, int | float | str | None)
    }
    for name, value in getattr(model, "hparams", {}).items():
        if not str(name).startswith("_") and not isinstance(value, nn.Module):
            found["hparams", name] = value
    for name, parameter in model.named_parameters():
        found[plain_name(name), "requires_grad"] = parameter.requires_grad
    for name, tensor in (*model.named_parameters(), *model.named_buffers()):
        found[plain_name(name), "dtype"] = tensor.dtype
    return found


def structure(model: nn.Module) -> Described:
    """Classes, functions and hooks."""
    found: Described = {}
    for path, part in _layers(model):
        found[path, "class"] = type(part).__name__
        found[path, "hooks"] = sum(len(getattr(part, hooks)) for hooks in MODULE_HOOKS)
        for name, value in vars(part).items():
            if inspect.isroutine(value) and not name.startswith("_"):
                found[path, name] = value.__name__
    for path, parameter in model.named_parameters():
        found[plain_name(path), "hooks"] = len(parameter._backward_hooks or ())
    return found


def added_objects(host: nn.Module, first: nn.Module, second: nn.Module) -> Described:
    """Copies of the host's own losses, metrics, transforms and the like, which have no weights."""
    weighted = {id(part) for part in host.modules() if _has_weights(part)}
    weighted |= {id(parameter) for parameter in host.parameters()}
    firsts, seconds = dict(_layers(first)), dict(_layers(second))
    added: Described = {}
    for path, part in _layers(host):
        if (path and id(part) not in weighted) or path not in firsts or path not in seconds:
            continue
        one, other = _objects(firsts[path]), _objects(seconds[path])
        for name, value in _objects(part).items():
            if id(value) in weighted or _has_weights(one.get(name)) or _is_part_of_a_run(value):
                continue
            try:
                contents = [_contents(held[name]) if name in held else () for held in (one, other)]
                if contents[0] == contents[1] != _contents(value):
                    memo: dict[int, Any] = {}
                    own = own_copy(value, memo)
                    if not weighted & {*memo, *map(id, closed_over(value))}:
                        added[path, name] = own
            except Exception:  # such as an open file, which is for the host alone
                continue
    return added


def own_copy(value: Any, memo: dict[int, Any]) -> Any:
    is_data = isinstance(value, Dataset | DataLoader) or is_lightning(value, "LightningDataModule")
    return value if is_data else copy.deepcopy(value, memo)


def closed_over(function: Any) -> Iterator[Any]:
    """What a function refers to, which a deep copy does not follow."""
    if inspect.isfunction(function):
        for cell in function.__closure__ or ():
            with suppress(ValueError):  # not assigned yet
                yield cell.cell_contents
        yield from (
            function.__globals__[n] for n in names_in(function) & function.__globals__.keys()
        )


def plain_name(name: str) -> str:
    """Without the steps that `torch.compile` adds to it."""
    return ".".join(step for step in name.split(".") if step != "_orig_mod")


def _layers(model: nn.Module) -> Iterator[tuple[str, nn.Module]]:
    for path, part in model.named_modules():
        if "_orig_mod" not in part._modules:
            yield plain_name(path), part


def _objects(part: nn.Module) -> dict[str, Any]:
    """All that a layer holds outside its `state_dict`, but for the frameworks' own records."""
    unsaved = {name: part._buffers[name] for name in part._non_persistent_buffers_set}
    has_users_records = is_users(type(part).__module__) and not isinstance(part, Metric)
    kind: type = type(part)
    # Such a flag says that a hook has done its work, which a member's hook has yet to do.
    guards = _guards_of_setup(kind)
    return {
        name: value
        for name, value in (vars(part) | part._modules | unsaved).items()
        if not inspect.isfunction(getattr(kind, name, None))
        and not (name in guards and isinstance(value, bool))
        and (
            not name.startswith("_")
            or (has_users_records and name not in _RECORDS and name not in assigned_by_hooks(kind))
        )
    }


@lru_cache(maxsize=256)
def _guards_of_setup(kind: type) -> set[str]:
    return guards_in(*functions_reached([kind], SETUP_HOOKS))


@lru_cache(maxsize=256)
def assigned_by_hooks(
    kind: type, hooks: tuple[str, ...] = (*SETUP_HOOKS, *RUNNING_HOOKS)
) -> set[str]:
    """The attributes that a class sets as it runs, and not at its user's request."""
    return attributes_assigned_by(*functions_reached([kind], hooks))


def _has_weights(value: object) -> bool:
    return isinstance(value, nn.Module) and next(value.parameters(), None) is not None


def _is_part_of_a_run(value: object) -> bool:
    return is_lightning(value, "Trainer", "loggers.Logger", "Callback")


def _contents(value: Any) -> Any:
    if not isinstance(value, nn.Module):
        return [summary(value)]
    return [
        (path, type(part), summary(_objects(part)), summary(dict(part._buffers)))
        for path, part in _layers(value)
    ]
