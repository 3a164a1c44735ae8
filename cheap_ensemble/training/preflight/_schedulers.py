"""Learning-rate schedules for members whose runs a budget has shortened."""

import math
import warnings
from dataclasses import replace
from typing import Any

from torch.optim.lr_scheduler import ReduceLROnPlateau

from cheap_ensemble._torch import lightning_classes
from cheap_ensemble.plan import Member
from cheap_ensemble.training.job import Job, LenientTrainerStub, build_complete, read_optimizers

_MOST_STEPS_COMPARED = 100_000
_STEPS_COMPARED_WITHOUT_END = 1000


class FasterSchedulers(*lightning_classes("Callback")):  # type: ignore[misc]
    """Steps schedulers of a fixed length ahead, so that a shorter run goes through all of them."""

    def __init__(self, positions: list[int], full_steps: float, full_batches: int) -> None:
        self.positions, self.full_steps, self.full_batches = positions, full_steps, full_batches

    def on_train_batch_start(self, trainer: Any, module: Any, batch: Any, index: int) -> None:
        if math.isfinite(self.full_steps):
            speed = self.full_steps / trainer.estimated_stepping_batches
        else:
            speed = self.full_batches / trainer.num_training_batches
        for position in self.positions if speed > 1 else ():
            config = trainer.lr_scheduler_configs[position]
            due = int(trainer.global_step * speed) // config.frequency
            for _ in range(due - config.scheduler.last_epoch):
                config.scheduler.step()


def with_schedulers_for_budget(job: Job) -> Job:
    """Speed up the schedulers that count steps and do not take their length from the trainer."""
    if job.plan.budget is None:
        return job
    steps = job.for_group(1).recipe.total_steps(job.n_batches(1))
    n_steps = min(steps, _MOST_STEPS_COMPARED) if steps < math.inf else _STEPS_COMPARED_WITHOUT_END
    try:
        full, short = (_rates(job.for_group(group), group, int(n_steps)) for group in (0, 1))
    except Exception:  # configure_optimizers needs a real Trainer, and so can ask it the length
        return job
    if not (fixed := [position for position in full if full[position] == short.get(position)]):
        return job
    n_batches = job.n_batches(0)
    faster = FasterSchedulers(fixed, job.recipe.total_steps(n_batches), n_batches)
    return replace(job, recipe=replace(job.recipe, callbacks=(faster, *job.recipe.callbacks)))


def _rates(job: Job, group: int, n_steps: int) -> dict[int, list[float]]:
    """For each scheduler that counts steps, the first learning rates in a run of the group."""
    module = build_complete(job, Member(0, 0))
    stub = LenientTrainerStub(module, job, job.n_batches(group))
    _, schedules = read_optimizers(module.configure_optimizers())
    rates: dict[int, list[float]] = {}
    for position, (scheduler, interval, _) in enumerate(schedules):
        counts = hasattr(scheduler, "last_epoch") and not isinstance(scheduler, ReduceLROnPlateau)
        if interval == "step" and counts and not stub.was_asked:
            with warnings.catch_warnings(action="ignore"):
                rates[position] = [_next_rate(scheduler) for _ in range(n_steps - 1)]
    return rates


def _next_rate(scheduler: Any) -> float:
    scheduler.step()
    return sum(float(group["lr"]) for group in scheduler.optimizer.param_groups)
