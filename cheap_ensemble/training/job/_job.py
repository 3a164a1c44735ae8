"""All that is needed to train any member of a plan, in any process."""

import copy
import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple, cast

import lightning as L
import torchmetrics
from lightning.pytorch.loggers import Logger
from torch import nn

from cheap_ensemble._torch import is_lightning, seed_globals
from cheap_ensemble.perceptron import Standardized
from cheap_ensemble.plan import Member, Plan, Stream
from cheap_ensemble.training.data import Schedule, Source
from cheap_ensemble.training.job._files import FileGuard
from cheap_ensemble.training.job._supervised import Loss, OptimizerFactory, Supervised

ModelFactory = Callable[[], nn.Module]
Tick = Callable[[int], None]
"""Told of each finished epoch, with the number of member epochs that it stands for."""
_COUNTS = ("min_steps", "limit_train_batches", "val_check_interval")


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
    file_guard: FileGuard | None = None
    """If set, with `scratch_dir`, members cannot change the files that exist."""
    sequential_options: dict[str, Any] = field(default_factory=dict)
    """Further Trainer arguments, which only a real Trainer can follow."""
    idle_options: dict[str, Any] = field(default_factory=dict)
    """Trainer arguments that ask for what members do anyway. They only describe the job."""

    @property
    def can_stop_early(self) -> bool:
        return bool(self.patience or self.callbacks)

    def shortened(self, share: float) -> "Recipe":
        """With a share of each limit that counts steps or batches."""
        part = partial(_part_of, share)
        options = self.sequential_options
        options = options | {name: part(options[name]) for name in _COUNTS if name in options}
        return replace(self, max_steps=part(self.max_steps), sequential_options=options)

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
    shared_start: bool = False
    """Whether make_model is meant to return the same weights every time."""
    full_recipe: Recipe | None = None
    """The user's recipe, where `recipe` is one group's."""

    def n_batches(self, group: int) -> int:
        return len(Schedule(self.plan, self.source, [Member(group, 0)]))

    def batches_per_epoch(self, group: int) -> int:
        """Those that `limit_train_batches` leaves."""
        return _limited(self.n_batches(group), self.recipe.sequential_options)

    def for_group(self, group: int) -> "Job":
        """The job as one group does it: a budget shortens a run that steps or time limit."""
        recipe = full = self.full_recipe or self.recipe
        if (share := self.plan.share(group)) < 1:
            # Rows that do not fill one batch make each step cheaper already.
            batch = min(self.source.batch_size, self.plan.n_rows) / self.plan.n_rows
            steps = share if self.source.make_loader else max(share, batch)
            callbacks = tuple(_shortened(callback, share, steps) for callback in recipe.callbacks)
            recipe = replace(recipe.shortened(steps), callbacks=callbacks)
        options = recipe.sequential_options
        if options.keys() & {"limit_train_batches", "val_check_interval"}:
            recipe = replace(recipe, sequential_options=_fitting(options, self.n_batches(group)))
        return self if recipe is self.recipe else replace(self, recipe=recipe, full_recipe=full)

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


def _part_of(share: float, limit: Any) -> Any:
    counts = isinstance(limit, int) and limit > 0
    return math.ceil(limit * share * (1 - 1e-14)) if counts else limit


def _shortened(callback: Any, time_share: float, step_share: float) -> Any:
    if is_lightning(callback, "callbacks.Timer") and callback._duration is not None:
        callback = copy.copy(callback)
        callback._duration *= time_share
    elif is_lightning(callback, "callbacks.Checkpoint") and (
        period := getattr(callback, "_every_n_train_steps", 0)
    ):
        callback = copy.copy(callback)
        callback._every_n_train_steps = _part_of(step_share, period)
    return callback


def limited_batches(n_batches: int, limit: float) -> int:
    """As Lightning reads `limit_train_batches`: an integer is a count, and a float a share."""
    return min(n_batches, limit) if isinstance(limit, int) else int(n_batches * limit)


def _limited(n_batches: int, options: dict[str, Any]) -> int:
    return limited_batches(n_batches, options.get("limit_train_batches", 1.0))


def _fitting(options: dict[str, Any], n_batches: int) -> dict[str, Any]:
    """Lightning refuses a limit that leaves a resample no batch, and a period above its epoch."""
    if options.get("limit_train_batches") and not _limited(n_batches, options):
        options = options | {"limit_train_batches": 1}
    interval = options.get("val_check_interval")
    if isinstance(interval, int) and options.get("check_val_every_n_epoch", 1) is not None:
        interval = max(1, min(interval, _limited(n_batches, options)))
        options = options | {"val_check_interval": interval}
    return options


def _not_distributed() -> bool:
    return False
