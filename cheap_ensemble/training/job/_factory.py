"""Making the user's factory give independent, complete models."""

import copy
from collections.abc import Iterator
from functools import partial
from typing import Any

import lightning as L
from torch import nn

from cheap_ensemble._torch import (
    build_late_layers,
    check_is_factory,
    is_lightning,
    overrides,
    shared_parameters,
    without_compilation,
)
from cheap_ensemble.plan import Member
from cheap_ensemble.store import ModuleState, restore
from cheap_ensemble.training.job._copying import copy_of_model
from cheap_ensemble.training.job._job import Job, ModelFactory
from cheap_ensemble.training.job._trainer_stub import TrainerStub

SHARED_START_ADVICE = "To fine-tune all members from the same weights, pass shared_start=True"


def check_is_model(model: object) -> None:
    if not isinstance(model, nn.Module):
        raise TypeError(f"make_model must return an nn.Module, got {model!r}")
    # Taken for a plain module, it would silently train on another loss.
    if hasattr(model, "training_step") and not is_lightning(model, "LightningModule"):
        raise TypeError(
            f"make_model returned a {type(model).__name__} that has a training_step but is no "
            "lightning.LightningModule or pytorch_lightning.LightningModule"
        )


class IndependentFactory:
    """The user's factory, with its own copy of each part that the models would share.

    Training changes even a frozen part: its mode, dtype, device and running statistics.
    """

    def __init__(self, make_model: ModelFactory, first: nn.Module, second: nn.Module) -> None:
        self.start: ModuleState | None = None
        """If set, every model is given this state."""
        shared: dict[str, Any] = {}
        if first is second:
            make_model = partial(copy_of_model, copy_of_model(first))
        else:
            others = {id(part) for _, part in _parts(second)}
            for name, part in _parts(first):
                if id(part) in others and not any(name.startswith(f"{s}.") for s in shared):
                    shared[name] = part
        self._make, self._shared = make_model, copy.deepcopy(shared)

    def __call__(self) -> nn.Module:
        model = without_compilation(self._make())
        for path, part in copy.deepcopy(self._shared).items():
            parent, _, name = path.rpartition(".")
            setattr(model.get_submodule(parent), name, part)
        if self.start is not None:
            restore(model, self.start)
        return model


def read_factory(
    make_model: ModelFactory, shared_start: bool = False
) -> tuple[IndependentFactory, nn.Module, nn.Module]:
    """The factory for members, and two of the user's models to look at but not to change."""
    check_is_factory(make_model)
    first, second = (without_compilation(make_model()) for _ in range(2))
    check_is_model(first)
    if not shared_start:
        if first is second:
            raise ValueError(
                "make_model returns the same object every time: it must build a new model. "
                f"{SHARED_START_ADVICE}"
            )
        check_nothing_shared(first, second)
    return IndependentFactory(make_model, first, second), first, second


def _parts(model: nn.Module) -> Iterator[tuple[str, Any]]:
    yield from model.named_modules(remove_duplicate=False)
    yield from model.named_parameters(remove_duplicate=False)
    yield from model.named_buffers(remove_duplicate=False)


def check_nothing_shared(first: nn.Module, second: nn.Module) -> None:
    for *_, name, parameter in shared_parameters([first, second]):
        if parameter.requires_grad:
            raise ValueError(
                f"make_model returns models that share {name.removeprefix('network.')!r}: it must "
                "build or copy.deepcopy each part anew, not use the same object every time"
            )


def build_complete(job: Job, member: Member) -> L.LightningModule:
    """The member before training, with the layers that its hooks add."""
    module = job.build(member)
    if overrides(module, "setup") or overrides(module, "configure_model"):
        stub = TrainerStub(module, job, job.batches_per_epoch(member.group))
        try:
            build_late_layers(module)
        finally:
            stub.leave()
    return module
