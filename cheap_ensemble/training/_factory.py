"""Checks that a factory gives independent members."""

import copy
from collections.abc import Iterator
from typing import Any

import lightning as L
import torch
from torch import nn
from torch.nn.parameter import is_lazy

from cheap_ensemble.plan import Member
from cheap_ensemble.training._batches import Schedule
from cheap_ensemble.training._job import Job, ModelFactory
from cheap_ensemble.training._stand_in import StandIn


def check_is_factory(make_model: Any) -> None:
    if isinstance(make_model, nn.Module):
        name = type(make_model).__name__
        raise TypeError(
            f"make_model must be a function that builds a fresh model, got a {name} instance: "
            f"pass a factory such as lambda: {name}(...)"
        )
    if not callable(make_model):
        raise TypeError(f"make_model must be a function that builds a model, got {make_model!r}")


def check_is_model(model: object) -> None:
    if not isinstance(model, nn.Module):
        raise TypeError(f"make_model must return an nn.Module, got {model!r}")
    # Taken for a plain module, it would silently train on another loss.
    if hasattr(model, "training_step") and not isinstance(model, L.LightningModule):
        raise TypeError(
            f"make_model returned a {type(model).__name__} that has a training_step but is no "
            "lightning.LightningModule: import lightning, not pytorch_lightning, and do not wrap "
            "the module in torch.compile"
        )


class Unshared:
    """The user's factory, with its own copy of each frozen part that the models would share.

    Training changes even a frozen part: its mode, dtype, device and running statistics.
    """

    def __init__(self, make_model: ModelFactory) -> None:
        first, second = make_model(), make_model()
        check_is_model(first)
        if first is second:
            raise ValueError(
                "make_model returns the same object every time: it must build a new model"
            )
        check_nothing_shared(first, second)
        others = {id(part) for _, part in _parts(second)}
        shared: dict[str, Any] = {}
        for name, part in _parts(first):
            if id(part) in others and not any(name.startswith(f"{outer}.") for outer in shared):
                shared[name] = part
        self._make, self._shared = make_model, copy.deepcopy(shared)

    def __call__(self) -> nn.Module:
        model = self._make()
        for path, part in copy.deepcopy(self._shared).items():
            parent, _, name = path.rpartition(".")
            setattr(model.get_submodule(parent), name, part)
        return model


def _parts(model: nn.Module) -> Iterator[tuple[str, Any]]:
    yield from model.named_modules(remove_duplicate=False)
    yield from model.named_parameters(remove_duplicate=False)
    yield from model.named_buffers(remove_duplicate=False)


def check_independent(job: Job) -> None:
    first, second = (job.build(Member(0, place)) for place in range(2))
    check_nothing_shared(with_layers(job, first), with_layers(job, second))
    pairs = [
        (one, other)
        for one, other in zip(first.parameters(), second.parameters(), strict=False)
        if one.requires_grad
    ]
    if not pairs:
        raise ValueError("make_model returns a model without trainable parameters")
    if all(not is_lazy(one) and torch.equal(one, other) for one, other in pairs):
        raise ValueError(
            "make_model returns the same weights every time, so the members would not be "
            "independent: it must not set a seed, copy one model or load all its weights"
        )


def check_nothing_shared(first: nn.Module, second: nn.Module) -> None:
    others = {p.data_ptr() for p in second.parameters() if not is_lazy(p) and p.numel()}
    for name, parameter in first.named_parameters():
        if parameter.requires_grad and not is_lazy(parameter) and parameter.data_ptr() in others:
            raise ValueError(
                f"make_model returns models that share {name.removeprefix('network.')!r}: it must "
                "build or copy.deepcopy each part anew, not use the same object every time"
            )


def with_layers(job: Job, module: L.LightningModule) -> L.LightningModule:
    """Run the hooks in which a LightningModule may build layers that `__init__` did not."""
    kind = type(module)
    base = L.LightningModule
    if kind.setup is base.setup and kind.configure_model is base.configure_model:
        return module
    stand_in = StandIn(module, job, len(Schedule(job.plan, job.source, [Member(0, 0)])))
    try:
        module.setup("fit")
        module.configure_model()
    except Exception:
        # The hook needs a real Trainer. That matters only if the layers are its work.
        if next(module.parameters(), None) is None:
            raise
    finally:
        stand_in.leave()
    return module
