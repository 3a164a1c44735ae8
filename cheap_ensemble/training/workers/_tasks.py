"""The one unit of work, wherever it runs: train these entries of the plan."""

import gc
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol

import torch

from cheap_ensemble._torch import is_out_of_memory, move_unregistered
from cheap_ensemble.plan import Member
from cheap_ensemble.training.job import DivergenceError, Job, Tick, Trained, own_files
from cheap_ensemble.training.resume import Checkpoint
from cheap_ensemble.training.sequential import train_member
from cheap_ensemble.training.stacked import Stacking, train_stack

_SECONDS_WORTH_A_COLLECTION = 1.0


@dataclass(frozen=True)
class Task:
    """A stack of members, or one member for the sequential engine."""

    members: tuple[Member, ...]
    stacking: Stacking | None
    run_dir: Path | None
    expected_seconds: float | None = None

    def __str__(self) -> str:
        others = len(self.members) - 1
        return (
            f"{self.members[0]} and {others} more in its stack" if others else str(self.members[0])
        )

    @property
    def engine(self) -> str:
        return "sequential" if self.stacking is None else "stacked"


class Workers(Protocol):
    """A place where tasks run."""

    @property
    def device(self) -> torch.device:
        """The kind of device for which stacks are sized."""

    def count(self, stacking: Stacking | None, n_members: int) -> int:
        """How many tasks run at once."""

    def run(self, job: Job, tasks: Sequence[Task], tick: Tick) -> Iterator[list[Trained]]:
        """Each task's members as they finish. Closing the iterator stops the rest."""


def run_task(job: Job, task: Task, device: torch.device, tick: Tick) -> list[Trained]:
    """The task's members, wholly on the CPU."""
    started = time.monotonic()
    job = job.for_group(task.members[0].group)
    with own_files(job.recipe, task.members[0]):
        trained = _train(job, task, device, tick)
    if device.type != "cpu":
        for entry in trained:
            for layer in entry.model.modules():
                move_unregistered(layer, torch.Tensor.cpu)
        if task.stacking is not None or time.monotonic() - started > _SECONDS_WORTH_A_COLLECTION:
            free_device_memory(device)
    return trained


def free_device_memory(device: torch.device) -> None:
    """Trainers sit in reference cycles, and the collector does not see a device fill up."""
    if device.type != "cpu":
        gc.collect()


def _train(job: Job, task: Task, device: torch.device, tick: Tick) -> list[Trained]:
    checkpoint = Checkpoint(task.run_dir, task.engine, task.members)
    try:
        if task.stacking is None:
            return [train_member(job, task.members[0], device, checkpoint, tick)]
        return train_stack(job, task.stacking, task.members, device, checkpoint, tick)
    except DivergenceError:
        raise
    except Exception as error:
        if len(task.members) == 1 or not is_out_of_memory(error):
            error.add_note(f"Raised while training {task}.")
            raise
    # Outside the handler, whose traceback would keep the failed stack's memory.
    gc.collect()
    if device.type == "cuda":
        torch.cuda.empty_cache()
    half = len(task.members) // 2
    halves = [
        Task(m, task.stacking, task.run_dir) for m in (task.members[:half], task.members[half:])
    ]
    return [trained for part in halves for trained in run_task(job, part, device, tick)]
