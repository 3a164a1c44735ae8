"""A member with a shorter run builds its schedulers as for the full one, and steps them faster."""

import math
from dataclasses import replace
from functools import wraps
from typing import Any, NamedTuple, Self

from cheap_ensemble._torch import is_lightning, lightning_classes, overrides
from cheap_ensemble.training.job import Job, Recipe

BUILDING_HOOKS = ("setup", "configure_optimizers")

Place = int | str
"""A scheduler's position among those that `configure_optimizers` returns, or its attribute."""


class Length(NamedTuple):
    """What a Trainer answers when a schedule asks it for the length of the run."""

    max_steps: int
    num_training_batches: int
    estimated_stepping_batches: float

    @classmethod
    def of(cls, job: Job) -> Self:
        n_batches = job.batches_per_epoch(0)
        return cls(job.recipe.max_steps, n_batches, job.recipe.total_steps(n_batches))


class Counting(NamedTuple):
    """How to tell how often a scheduler has been stepped."""

    frequency: int | None
    """How many steps lie between Lightning's calls. None where the module steps it by hand."""
    has_own_count: bool


class FasterSchedulers(*lightning_classes("Callback")):  # type: ignore[misc]
    def __init__(self, schedulers: dict[Place, Counting], job: Job, shown: Length | None) -> None:
        """`shown` is the length that the module is told as it builds them. None means its own."""
        self.schedulers, self.shown = schedulers, shown
        accumulating = "callbacks.GradientAccumulationScheduler"
        self.recipe = Recipe(
            job.recipe.max_epochs,
            job.recipe.max_steps,
            accumulate_grad_batches=job.recipe.accumulate_grad_batches,
            callbacks=tuple(c for c in job.recipe.callbacks if is_lightning(c, accumulating)),
        )
        self.full_steps = _n_steps(self.recipe, job.batches_per_epoch(0))

    def setup(self, trainer: Any, module: Any, stage: str) -> None:
        for hook in BUILDING_HOOKS:
            if overrides(module, hook):
                _show_length_once(self.shown, module, hook)

    def on_train_batch_start(self, trainer: Any, module: Any, batch: Any, index: int) -> None:
        recipe = replace(self.recipe, max_steps=trainer.max_steps)
        speed = self.full_steps / _n_steps(recipe, trainer.num_training_batches)
        for place, (frequency, has_own_count) in self.schedulers.items() if speed > 1 else ():
            if isinstance(place, str):
                scheduler = getattr(module, place)
            else:
                config = trainer.lr_scheduler_configs[place]
                if frequency and config.interval != "step":  # weight averaging has put in its own
                    continue
                scheduler = config.scheduler
            # It is kept on the scheduler, which puts it into checkpoints.
            ahead = getattr(scheduler, "steps_ahead", 0)
            if frequency and not has_own_count:
                own = trainer.global_step // frequency
            else:
                own = scheduler.last_epoch - ahead
            if frequency or own > trainer.current_epoch + 1:  # else it may count epochs
                scheduler.steps_ahead = max(ahead, int(own * speed) - own)
                for _ in range(scheduler.steps_ahead - ahead):
                    scheduler.step()


class _TrainerWithLength:
    def __init__(self, trainer: Any, length: Length) -> None:
        vars(self).update(length._asdict(), _actual=trainer)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        return getattr(self._actual, name)

    def __setattr__(self, name: str, value: Any) -> None:
        setattr(self._actual, name, value)


def called_with_length(
    length: Length | None, module: Any, hook: str, *args: Any, **kwargs: Any
) -> Any:
    trainer = module._trainer
    vars(module)["_trainer"] = trainer if length is None else _TrainerWithLength(trainer, length)
    try:
        return getattr(module, hook)(*args, **kwargs)
    finally:
        vars(module)["_trainer"] = trainer


def _show_length_once(length: Length | None, module: Any, hook: str) -> None:
    patched = vars(module).get(hook)

    @wraps(getattr(module, hook))
    def once(*args: Any, **kwargs: Any) -> Any:
        del vars(module)[hook]
        vars(module).update({hook: patched} if patched else {})
        return called_with_length(length, module, hook, *args, **kwargs)

    vars(module)[hook] = once


def _n_steps(recipe: Recipe, n_batches: int) -> float:
    """Of the whole run, or of one epoch where it has no end. Its callbacks set the accumulation."""
    steps = recipe.total_steps(n_batches)
    accumulating: Any
    for accumulating in recipe.callbacks if recipe.max_epochs > 0 else ():
        sizes = map(accumulating.get_accumulate_grad_batches, range(recipe.max_epochs))
        steps = min(steps, sum(math.ceil(n_batches / size) for size in sizes))
    return max(1, recipe.steps_per_epoch(n_batches) if steps == math.inf else steps)
