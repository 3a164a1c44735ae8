"""Tasks on Ray: the user's cluster, or a local instance that lives as long as the fit."""

import logging
import os
import signal
import sys
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import islice

import torch

from cheap_ensemble._extras import needs_extra
from cheap_ensemble.training.job import Job, Tick, Trained
from cheap_ensemble.training.stacked import Stacking
from cheap_ensemble.training.workers._remote import (
    Outcome,
    deserialise,
    receive,
    run_remotely,
    serialise,
)
from cheap_ensemble.training.workers._tasks import Task

with needs_extra("ray"):
    import ray

_RETRIES_AFTER_WORKER_DEATH = 3
# Each wait costs time for every task handed out. This many still let an autoscaler see the demand.
_MOST_QUEUED_TASKS = 256


@dataclass(frozen=True)
class RayWorkers:
    """Each task asks for one CPU, and for one GPU if `uses_gpus`."""

    uses_gpus: bool
    slots: int
    device: torch.device = torch.device("cpu")

    def count(self, stacking: Stacking | None, n_members: int) -> int:
        return self.slots

    def run(self, job: Job, tasks: Sequence[Task], tick: Tick) -> Iterator[list[Trained]]:
        stored = ray.put(serialise(job))
        work = ray.remote(
            num_cpus=1, num_gpus=int(self.uses_gpus), max_retries=_RETRIES_AFTER_WORKER_DEATH
        )(_work)
        handed_out = ((work.remote(stored, task, self.uses_gpus), task) for task in tasks)
        running = dict(islice(handed_out, self.slots + _MOST_QUEUED_TASKS))
        try:
            while running:
                (done,), _ = ray.wait(list(running))
                task = running.pop(done)
                running.update(islice(handed_out, 1))
                try:
                    outcome = ray.get(done)
                except ray.exceptions.RayError as error:
                    raise RuntimeError(f"Ray could not train {task}: {error}") from error
                yield receive(job, outcome)
        finally:
            for reference in running:
                ray.cancel(reference, force=True)


@contextmanager
def ray_workers(address: str | None, accelerator: str, devices: object) -> Iterator[RayWorkers]:
    """A connection that the user has opened is used, and stays open."""
    with _connected(address, devices if isinstance(devices, int) and devices > 0 else None):
        resources = ray.cluster_resources()
        has_gpus = resources.get("GPU", 0) >= 1
        uses_gpus = accelerator in ("gpu", "cuda") or (accelerator == "auto" and has_gpus)
        if uses_gpus and not has_gpus and address is None:
            raise ValueError(f"accelerator={accelerator!r}, but Ray has no GPU")
        yield RayWorkers(uses_gpus, max(1, int(resources.get("GPU" if uses_gpus else "CPU", 1))))


@contextmanager
def _connected(address: str | None, n_cpus: int | None) -> Iterator[None]:
    if ray.is_initialized():
        if address not in (None, "auto", ray.get_runtime_context().gcs_address):
            raise ValueError(f"ray={address!r}, but Ray is connected already: pass ray=True")
        yield
        return
    excepthook, on_terminate = sys.excepthook, signal.getsignal(signal.SIGTERM)
    try:
        if address is None:
            start_local_instance(n_cpus)
        else:
            ray.init(address, logging_level=logging.ERROR)
        yield
    finally:
        ray.shutdown()
        sys.excepthook = excepthook
        if on_terminate is not None and threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGTERM, on_terminate)


def start_local_instance(n_cpus: int | None) -> None:
    """On the loopback address, and in touch with no other machine."""
    from ray._private import node, ray_constants

    switches = {"RAY_USAGE_STATS_ENABLED": "0", ray_constants.ENABLE_RAY_CLUSTERS_ENV_VAR: "0"}
    environment = dict(os.environ)
    before = ray_constants.ENABLE_RAY_CLUSTER, node.Node.start_api_server
    os.environ.update(switches)
    ray_constants.ENABLE_RAY_CLUSTER = False
    # Even with the dashboard and usage reports off, this server asks the cloud providers'
    # metadata addresses where it runs. Tasks do not need it, and no option leaves it out.
    node.Node.start_api_server = lambda *args, **kwargs: None  # type: ignore[method-assign]
    try:
        ray.init("local", num_cpus=n_cpus, include_dashboard=False, logging_level=logging.ERROR)
    finally:
        ray_constants.ENABLE_RAY_CLUSTER, node.Node.start_api_server = before  # type: ignore[method-assign]
        os.environ.clear()
        os.environ.update(environment)


def _work(payload: bytes, task: Task, on_gpu: bool) -> Outcome:
    # Ray shows a task only the GPU that it was given.
    device = torch.device("cuda", 0) if on_gpu else torch.device("cpu")
    return run_remotely(deserialise(payload), task, device)
