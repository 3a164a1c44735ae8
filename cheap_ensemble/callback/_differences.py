"""What the host was given after it was built: where it differs from fresh models that agree."""

import copy
import inspect
from collections.abc import Callable, Iterator
from typing import Any

from torch import nn
from torch.utils.data import DataLoader, Dataset

from cheap_ensemble._torch import is_lightning
from cheap_ensemble.training import MODULE_HOOKS, summary

Described = dict[tuple[str, str], Any]
"""By a submodule's path and a name in it."""


def differences(
    describe: Callable[[nn.Module], Described], host: nn.Module, first: nn.Module, second: nn.Module
) -> Described:
    one, other = describe(first), describe(second)
    return {
        key: value
        for key, value in describe(host).items()
        if key in one and one[key] == other.get(key) != value
    }


def settings(model: nn.Module) -> Described:
    """Numbers and flags, such as a tuned learning rate."""
    holders = {path: vars(part) for path, part in _layers(model)}
    holders["hparams"] = getattr(model, "hparams", {})
    plain = {
        (path, name): value
        for path, holder in holders.items()
        for name, value in holder.items()
        if isinstance(value, int | float | str | None) and not name.startswith("_")
    }
    flags = {(plain_name(n), "requires_grad"): p.requires_grad for n, p in model.named_parameters()}
    return plain | flags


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
        found = inspect.getclosurevars(function)
        yield from (*found.nonlocals.values(), *found.globals.values())


def plain_name(name: str) -> str:
    """Without the steps that `torch.compile` adds to it."""
    return ".".join(step for step in name.split(".") if step != "_orig_mod")


def _layers(model: nn.Module) -> Iterator[tuple[str, nn.Module]]:
    for path, part in model.named_modules():
        if "_orig_mod" not in part._modules:
            yield plain_name(path), part


def _objects(part: nn.Module) -> dict[str, Any]:
    return {
        name: value
        for name, value in (vars(part) | part._modules).items()
        if not name.startswith("_") and not inspect.isfunction(getattr(type(part), name, None))
    }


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
