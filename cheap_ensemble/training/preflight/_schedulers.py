"""Learning-rate schedules for members whose runs a budget has shortened.

A member builds its schedulers as for the full run, warm-up included, and steps them faster.
"""

import math
import warnings
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import wraps
from types import CodeType
from typing import Any, NamedTuple

from torch.optim.lr_scheduler import LRScheduler, ReduceLROnPlateau

from cheap_ensemble._torch import is_lightning, lightning_classes, overrides
from cheap_ensemble._warn import warn
from cheap_ensemble.plan import Member
from cheap_ensemble.training.job import (
    Job,
    LenientTrainerStub,
    Recipe,
    build_complete,
    read_optimizers,
)

_MOST_STEPS_COMPARED = 100_000
_STEPS_COMPARED_WITHOUT_END = 1000

_Place = int | str
"""A scheduler's position among those that `configure_optimizers` returns, or its attribute."""


class _Length(NamedTuple):
    """What a Trainer answers when a schedule asks it for the length of the run."""

    max_steps: int
    num_training_batches: int
    estimated_stepping_batches: float


class _TrainerWithLength:
    def __init__(self, trainer: Any, length: _Length) -> None:
        vars(self).update(length._asdict(), _actual=trainer)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        return getattr(self._actual, name)

    def __setattr__(self, name: str, value: Any) -> None:
        setattr(self._actual, name, value)


class FasterSchedulers(*lightning_classes("Callback")):  # type: ignore[misc]
    """Steps schedulers ahead, so that a shorter run goes through all of each."""

    def __init__(self, places: dict[_Place, bool], job: Job) -> None:
        """`places` says of each scheduler whether it is known to count steps."""
        self.places, self.full = places, _length_of(job)
        accumulating = "callbacks.GradientAccumulationScheduler"
        callbacks = tuple(c for c in job.recipe.callbacks if is_lightning(c, accumulating))
        self.recipe = Recipe(
            job.recipe.max_epochs,
            job.recipe.max_steps,
            accumulate_grad_batches=job.recipe.accumulate_grad_batches,
            callbacks=callbacks,
        )
        self.full_steps = _n_steps(self.recipe, self.full.num_training_batches)

    def setup(self, trainer: Any, module: Any, stage: str) -> None:
        configure, own = module.configure_optimizers, vars(module).get("configure_optimizers")

        @wraps(configure)
        def configure_once() -> Any:
            del vars(module)["configure_optimizers"]
            vars(module).update({"configure_optimizers": own} if own else {})
            return _configure_for(self.full, module)

        vars(module)["configure_optimizers"] = configure_once

    def on_train_batch_start(self, trainer: Any, module: Any, batch: Any, index: int) -> None:
        recipe = replace(self.recipe, max_steps=trainer.max_steps)
        speed = self.full_steps / _n_steps(recipe, trainer.num_training_batches)
        for place, counts_steps in self.places.items() if speed > 1 else ():
            if isinstance(place, str):
                whole = getattr(module, place)
            else:
                whole = trainer.lr_scheduler_configs[place].scheduler
            for scheduler in _parts(whole):
                # It is kept on the scheduler, which puts it into checkpoints.
                own_steps = scheduler.last_epoch - getattr(scheduler, "steps_ahead", 0)
                if counts_steps or own_steps > trainer.current_epoch + 1:
                    for _ in range(int(own_steps * speed) - scheduler.last_epoch):
                        scheduler.step()
                    scheduler.steps_ahead = scheduler.last_epoch - own_steps


def with_schedulers_for_budget(job: Job, trial: Any) -> Job:
    """Speed up the schedulers that count steps, but for those that follow the shorter run."""
    if job.plan.budget is None:
        return job
    _warn_of_rates_by_global_step(trial)
    if "global_step" in _names_in(trial.configure_optimizers):
        return job  # that count is the member's own, and so must the length be
    steps = _length_of(job.for_group(1), 1).estimated_stepping_batches
    n_steps = min(steps, _MOST_STEPS_COMPARED) if steps < math.inf else _STEPS_COMPARED_WITHOUT_END
    try:
        in_full, in_short = (_dry_run(job, group, int(n_steps)) for group in (0, 1))
    except Exception:  # configure_optimizers needs a real Trainer, and so can ask it the length
        return job
    fixed = {place: run.counts_steps for place, run in in_full.items() if run == in_short[place]}
    if not fixed:
        return job
    callbacks: Any = (FasterSchedulers(fixed, job), *job.recipe.callbacks)
    return replace(job, recipe=replace(job.recipe, callbacks=callbacks))


class _DryRun(NamedTuple):
    counts_steps: bool
    """False where the module steps it by hand, which it may do once an epoch."""
    rates: list[float]


def _dry_run(job: Job, group: int, n_steps: int) -> dict[_Place, _DryRun]:
    """The first learning rates in a run of the group, for each scheduler that may count steps."""
    own_job = job.for_group(group)
    module = build_complete(own_job, Member(group, 0))
    stub = LenientTrainerStub(module, own_job, own_job.batches_per_epoch(group))
    _, schedules = read_optimizers(_configure_for(_length_of(job), module))
    returned = [schedule.scheduler for schedule in schedules]
    found: list[tuple[_Place, Any, bool]] = [
        (position, scheduler, module.automatic_optimization)
        for position, (scheduler, interval, _) in enumerate(schedules)
        if interval == "step" or not module.automatic_optimization
    ]
    found += [
        (name, value, False)
        for name, value in vars(module).items()
        if isinstance(value, LRScheduler) and all(value is not other for other in returned)
    ]
    runs = {
        place: _DryRun(counts_steps, _rates(scheduler, n_steps - 1))
        for place, scheduler, counts_steps in found
        if _parts(scheduler)
    }
    # It took some number from the Trainer's insides, such as the length of the member's loader.
    return {} if stub.gave_a_number else runs


def _configure_for(length: _Length, module: Any) -> Any:
    trainer = module._trainer
    vars(module)["_trainer"] = _TrainerWithLength(trainer, length)
    try:
        return module.configure_optimizers()
    finally:
        vars(module)["_trainer"] = trainer


def _length_of(job: Job, group: int = 0) -> _Length:
    n_batches = job.batches_per_epoch(group)
    return _Length(job.recipe.max_steps, n_batches, job.recipe.total_steps(n_batches))


def _n_steps(recipe: Recipe, n_batches: int) -> float:
    """Of the whole run, or of one epoch where it has no end. Its callbacks set the accumulation."""
    steps = recipe.total_steps(n_batches)
    accumulating: Any
    for accumulating in recipe.callbacks if recipe.max_epochs > 0 else ():
        sizes = map(accumulating.get_accumulate_grad_batches, range(recipe.max_epochs))
        steps = min(steps, sum(math.ceil(n_batches / size) for size in sizes))
    return max(1, recipe.steps_per_epoch(n_batches) if steps == math.inf else steps)


def _warn_of_rates_by_global_step(module: Any) -> None:
    for hook in ("configure_optimizers", "optimizer_step", "lr_scheduler_step"):
        names = _names_in(getattr(module, hook)) if overrides(module, hook) else set()
        if "global_step" in names and not names & set(_Length._fields):
            warn(
                f"{hook} reads global_step, and under a budget the members take fewer steps, so "
                "they may end before their learning-rate schedule does. Use a torch scheduler "
                "that counts its own steps, or divide by trainer.estimated_stepping_batches"
            )


def _names_in(function: Any) -> set[str]:
    """The attributes and globals that it names, also in its inner functions."""
    code = getattr(function, "__code__", function)
    inner = (_names_in(c) for c in getattr(code, "co_consts", ()) if isinstance(c, CodeType))
    return set(getattr(code, "co_names", ())).union(*inner)


def _parts(scheduler: Any) -> Sequence[Any]:
    """Those that count their steps: a ChainedScheduler has no count of its own."""
    if isinstance(scheduler, ReduceLROnPlateau):
        return ()
    if hasattr(scheduler, "last_epoch"):
        return (scheduler,)
    return [part for inner in getattr(scheduler, "_schedulers", ()) for part in _parts(inner)]


def _rates(scheduler: Any, n_steps: int) -> list[float]:
    rates = []
    # OneCycleLR raises at its end, which comes early if it counts epochs.
    with warnings.catch_warnings(action="ignore"), suppress(ValueError):
        for _ in range(n_steps):
            scheduler.step()
            rates.append(sum(float(group["lr"]) for group in scheduler.optimizer.param_groups))
    return rates
