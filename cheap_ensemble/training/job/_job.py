"""All that is needed to train any member of a plan, in any process."""

import copy
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple, cast

import lightning as L
import torchmetrics
from lightning.pytorch.loggers import Logger
from torch import nn

from cheap_ensemble._torch import seed_globals
from cheap_ensemble.perceptron import Standardized
from cheap_ensemble.plan import Member, Plan, Stream
from cheap_ensemble.training.data import Source
from cheap_ensemble.training.job._supervised import Loss, OptimizerFactory, Supervised

ModelFactory = Callable[[], nn.Module]
Tick = Callable[[int], None]
"""Told of each finished epoch, with the number of member epochs that it stands for."""


@dataclass(frozen=True)
class Recipe:
    """How one member is trained. The names are those of Lightning's Trainer."""

    max_epochs: int = -1
    max_steps: int = -1
    patience: int | None = None
    precision: str = "32-true"
    gradient_clip_val: float | None = None
    gradient_clip_algorithm: str = "norm"
    accumulate_grad_batches: int = 1
    callbacks: tuple[L.Callback, ...] = ()
    loggers: tuple[Logger, ...] = ()
    scratch_dir: str | None = None
    """If set, all that members write goes here, to be thrown away."""
    sequential_options: dict[str, Any] = field(default_factory=dict)
    """Further Trainer arguments, which only a real Trainer can follow."""

    @property
    def can_stop_early(self) -> bool:
        return bool(self.patience or self.callbacks)

    def steps_per_epoch(self, n_batches: int) -> int:
        return -(-n_batches // self.accumulate_grad_batches)

    def total_steps(self, n_batches: int) -> float:
        limits = (self.max_epochs * self.steps_per_epoch(n_batches), self.max_steps)
        return min((limit for limit in limits if limit >= 0), default=float("inf"))


@dataclass(frozen=True)
class Job:
    make_model: ModelFactory
    plan: Plan
    source: Source
    recipe: Recipe
    validation: Any = None
    """What Lightning takes as val_dataloaders."""
    datamodule: L.LightningDataModule | None = None
    objective: tuple[Loss, OptimizerFactory] | None = None
    """Set where make_model returns a plain nn.Module."""

    def build(self, member: Member) -> L.LightningModule:
        """The member before training. This seeds the global generators."""
        seed_globals(self.plan.seed_for(Stream.WEIGHTS, member))
        model = self.make_model()
        for module in model.modules():
            if isinstance(module, torchmetrics.Metric):
                # Under DDP each process trains other members, so a metric must not wait for peers.
                module.distributed_available_fn = _not_distributed
        if isinstance(model, Standardized) and self.source.tensors is not None:
            indices = self.source.indices[self.plan.rows(member.group)]
            model.refit(*(tensor[indices] for tensor in self.source.tensors))
        if self.objective is None:
            return cast(L.LightningModule, model)
        loss, optimizer = self.objective
        own_loss = copy.deepcopy(loss) if isinstance(loss, nn.Module) else loss
        return Supervised(model, own_loss, optimizer)


class Trained(NamedTuple):
    member: Member
    model: nn.Module
    """The user's own module, on the CPU."""
    curve: dict[str, Any]


def users_model(module: nn.Module) -> nn.Module:
    return module.network if isinstance(module, Supervised) else module


def _not_distributed() -> bool:
    return False
