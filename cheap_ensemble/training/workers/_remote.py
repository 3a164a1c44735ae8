"""What runs in a worker process, local or on Ray, and how its outcome travels back."""

import traceback
from typing import NamedTuple

import torch

from cheap_ensemble._torch import global_state_restored
from cheap_ensemble.training.job import DivergenceError, Job, StackingError, Trained
from cheap_ensemble.training.resume import Packed, pack, unpack
from cheap_ensemble.training.workers._tasks import Task, run_task


class Outcome(NamedTuple):
    """An error is returned, not raised, so that only a worker's death leads to a retry."""

    members: list[Packed]
    error: Exception | None = None


def run_remotely(job: Job, task: Task, device: torch.device) -> Outcome:
    try:
        with global_state_restored():
            return Outcome(pack(run_task(job, task, device, lambda member_epochs: None)))
    except (StackingError, DivergenceError) as error:
        return Outcome([], error)
    except Exception as error:
        # The user's exception class may not survive the way back, and its traceback would not.
        failure = RuntimeError(f"{task} failed with {type(error).__name__}: {error}")
        failure.add_note(f"In the worker:\n{traceback.format_exc()}")
        return Outcome([], failure)


def receive(job: Job, outcome: Outcome) -> list[Trained]:
    if outcome.error is not None:
        raise outcome.error
    return unpack(job, outcome.members)
