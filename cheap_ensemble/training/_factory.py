"""Checks that a factory gives independent members."""

from typing import Any

import lightning as L
import torch
from torch import nn
from torch.nn.parameter import is_lazy

from cheap_ensemble.plan import Member
from cheap_ensemble.training._batches import Schedule
from cheap_ensemble.training._job import Job, users_model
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


def check_independent(job: Job) -> None:
    first, second = (job.build(Member(0, place)) for place in range(2))
    if users_model(first) is users_model(second):
        raise ValueError("make_model returns the same object every time: it must build a new model")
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
    """Frozen parameters may be shared. Whatever training changes may not."""
    changing: list[tuple[str, torch.Tensor]]
    changing = [(name, p) for name, p in first.named_parameters() if p.requires_grad]
    changing += [(n, b) for n, b in first.named_buffers() if n.endswith("running_mean")]
    others = {t.data_ptr() for t in (*second.parameters(), *second.buffers()) if not is_lazy(t)}
    for name, tensor in changing:
        if not is_lazy(tensor) and tensor.numel() and tensor.data_ptr() in others:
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
