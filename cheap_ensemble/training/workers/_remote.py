"""What runs in a worker process, local or on Ray, and how its outcome travels back."""

import copy
import pickle
import traceback
from dataclasses import replace
from typing import NamedTuple

import cloudpickle
import torch

from cheap_ensemble._torch import TorchSettings, global_state_restored
from cheap_ensemble.training.job import DivergenceError, Job, StackingError, Trained
from cheap_ensemble.training.resume import Packed, pack, unpack
from cheap_ensemble.training.workers._tasks import Task, run_task


class Outcome(NamedTuple):
    """An error is returned, not raised, so that only a worker's death leads to a retry."""

    members: list[Packed]
    error: Exception | None = None


def serialise(job: Job) -> bytes:
    """The job, with the settings of this process that change what torch computes."""
    if job.datamodule is not None:
        datamodule = copy.copy(job.datamodule)
        datamodule.trainer = None  # the user's own, with all that it holds
        job = replace(job, datamodule=datamodule)
    try:
        return pickle.dumps((TorchSettings.read(), cloudpickle.dumps(job)))
    except Exception as error:
        raise TypeError(
            f"make_model, the data and the callbacks must be picklable to reach workers: {error}"
        ) from error


def deserialise(payload: bytes) -> Job:
    """For workers alone: this takes over the sender's settings."""
    settings, job = pickle.loads(payload)
    settings.apply()  # first, as the modules that the job imports may make tensors
    return cloudpickle.loads(job)


def run_remotely(job: Job, task: Task, device: torch.device) -> Outcome:
    try:
        if device.type == "cuda":
            torch.cuda.set_device(device)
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
