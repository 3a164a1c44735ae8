"""The choice between the two ways to stack, and the way into each."""

from collections.abc import Sequence

import torch
from lightning.pytorch.callbacks import EarlyStopping, ProgressBar

from cheap_ensemble.plan import Member
from cheap_ensemble.training.data import Schedule, fetch
from cheap_ensemble.training.job import Job, Tick, Trained
from cheap_ensemble.training.resume import Checkpoint
from cheap_ensemble.training.stacked.modules import ModuleStacking, check_modules, train_modules
from cheap_ensemble.training.stacked.perceptrons import (
    PerceptronStacking,
    check_perceptron,
    train_perceptrons,
)

Stacking = ModuleStacking | PerceptronStacking
_TRIAL_MEMBERS = (Member(0, 0), Member(0, 1))


def check_stacking(job: Job, device: torch.device) -> Stacking:
    """Raise StackingError, with the reasons, unless the job may be stacked."""
    recipe = job.recipe
    only_stops = all(
        type(callback) is EarlyStopping or isinstance(callback, ProgressBar)
        for callback in recipe.callbacks
    )
    if job.objective and only_stops and not recipe.loggers and not recipe.sequential_options:
        requests = Schedule(job.plan, job.source, _TRIAL_MEMBERS).requests(_TRIAL_MEMBERS, epoch=0)
        batches = [fetch(job.source, next(requests)) for _ in _TRIAL_MEMBERS]
        found = check_perceptron(job, [job.build(m) for m in _TRIAL_MEMBERS], batches, device)
        if found is not None:
            return found
    return check_modules(job, _TRIAL_MEMBERS, device)


def train_stack(
    job: Job,
    stacking: Stacking,
    members: Sequence[Member],
    device: torch.device,
    checkpoint: Checkpoint,
    tick: Tick,
) -> list[Trained]:
    if isinstance(stacking, PerceptronStacking):
        return train_perceptrons(job, stacking, members, device, checkpoint, tick)
    return train_modules(job, stacking, members, device, checkpoint, tick)
