"""Tasks in local processes, one for each device. They exchange no gradients."""

import os
import threading
import time
from collections import deque
from collections.abc import Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, wait
from dataclasses import dataclass
from typing import Any

import cloudpickle
import torch

from cheap_ensemble.training.job import Job, Tick, Trained
from cheap_ensemble.training.stacked import Stacking
from cheap_ensemble.training.workers._remote import Outcome, receive, run_remotely
from cheap_ensemble.training.workers._tasks import Task

_received: dict[str, Job] = {}


@dataclass(frozen=True)
class ProcessWorkers:
    devices: Sequence[torch.device]

    @property
    def device(self) -> torch.device:
        return self.devices[0]

    def count(self, stacking: Stacking | None, n_members: int) -> int:
        return len(self.devices)

    def run(self, job: Job, tasks: Sequence[Task], tick: Tick) -> Iterator[list[Trained]]:
        # loky sends lambdas and notebook classes by value, and needs no __main__ guard.
        from loky import BrokenProcessPool, ProcessPoolExecutor

        payload = serialise(job)
        devices = self.devices[: len(tasks)]
        threads = max(1, torch.get_num_threads() // len(devices))
        start = {"initializer": _exit_with_parent, "initargs": (os.getpid(),)}
        pools = [ProcessPoolExecutor(1, **start) for _ in devices]
        waiting, running = deque(tasks), {}

        def submit(worker: int) -> None:
            if waiting:
                task = waiting.popleft()
                running[pools[worker].submit(_work, task, devices[worker])] = worker, task

        try:
            arrivals = [pool.submit(_receive_job, payload, threads) for pool in pools]
            for worker, arrival in enumerate(arrivals):
                arrival.result()
                submit(worker)
            while running:
                for future in wait(running, return_when=FIRST_COMPLETED).done:
                    worker, task = running.pop(future)
                    try:
                        trained = receive(job, future.result())
                    except BrokenProcessPool as error:
                        raise RuntimeError(f"the process training {task} died") from error
                    submit(worker)
                    yield trained
        finally:
            for pool in pools:
                pool.shutdown(kill_workers=True)


def serialise(job: Job) -> bytes:
    try:
        return bytes(cloudpickle.dumps(job))
    except Exception as error:
        raise TypeError(
            f"make_model, the data and the callbacks must be picklable to reach workers: {error}"
        ) from error


def _receive_job(payload: bytes, threads: int) -> None:
    torch.set_num_threads(threads)
    _received["job"] = cloudpickle.loads(payload)


def _work(task: Task, device: torch.device) -> Outcome:
    if device.type == "cuda":
        torch.cuda.set_device(device)
    return run_remotely(_received["job"], task, device)


def _exit_with_parent(parent: int) -> None:
    """After kill -9 of the parent, a worker must not train on and write to its run_dir."""

    def watch() -> Any:
        while os.getppid() == parent:
            time.sleep(0.2)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()
