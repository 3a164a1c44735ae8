"""Tasks in local processes, one for each device. They exchange no gradients."""

import os
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import BrokenExecutor, Future, ThreadPoolExecutor, as_completed
from contextlib import suppress
from dataclasses import dataclass
from queue import SimpleQueue
from typing import Any, TypeVar

import psutil
import torch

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

Result = TypeVar("Result")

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
        payload = serialise(job)
        devices = self.devices[: len(tasks)]
        threads = max(1, torch.get_num_threads() // len(devices))
        processes = [WorkerProcess(payload, threads) for _ in devices]
        idle: SimpleQueue[tuple[WorkerProcess, torch.device]] = SimpleQueue()
        for pair in zip(processes, devices, strict=True):
            idle.put(pair)

        def train(task: Task) -> Outcome:
            process, device = idle.get()
            try:
                return process.call_with_job(run_remotely, task, device)
            except BrokenExecutor as error:
                raise RuntimeError(f"the process training {task} died") from error
            finally:
                idle.put((process, device))

        callers = ThreadPoolExecutor(len(devices))
        try:
            for future in as_completed([callers.submit(train, task) for task in tasks]):
                yield receive(job, future.result())
        finally:
            callers.shutdown(wait=False, cancel_futures=True)
            for process in processes:
                process.kill()
            callers.shutdown()


class WorkerProcess:
    """One process, which keeps the job between calls. One thread at a time may call it."""

    def __init__(self, payload: bytes, threads: int) -> None:
        # loky sends lambdas and notebook classes by value, and needs no __main__ guard.
        from loky import ProcessPoolExecutor

        self._payload, self._sent = payload, False
        self._pool = ProcessPoolExecutor(1, initializer=_start, initargs=(os.getpid(), threads))
        self._submitting = threading.Lock()

    def call(self, function: Callable[..., Result], *arguments: Any) -> Result:
        with self._submitting:
            future: Future[Result] = self._pool.submit(function, *arguments)
        return future.result()

    def call_with_job(self, function: Callable[..., Result], *arguments: Any) -> Result:
        """`function(job, *arguments)`."""
        if self._sent:
            # loky replaces a process whose memory has grown, and the new one lacks the job.
            with suppress(_JobMissing):
                return self.call(_with_job, None, function, *arguments)
        self._sent = True
        return self.call(_with_job, self._payload, function, *arguments)

    def kill(self) -> None:
        """Calls that are waiting, and later ones, raise."""
        with self._submitting:
            self._pool.shutdown(kill_workers=True)


class _JobMissing(Exception):
    pass


def _with_job(payload: bytes | None, function: Callable[..., Result], *arguments: Any) -> Result:
    if payload is not None:
        _received["job"] = deserialise(payload)
    if not _received:
        raise _JobMissing
    return function(_received["job"], *arguments)


def _start(parent: int, threads: int) -> None:
    torch.set_num_threads(threads)
    threading.Thread(target=_exit_with, args=(parent,), daemon=True).start()


def _exit_with(parent: int) -> None:
    """After kill -9 of the parent, a worker must not train on and write to its run_dir."""
    # Not by getppid(), which on Windows goes on giving the dead parent's number.
    with suppress(psutil.NoSuchProcess):
        process = psutil.Process(parent)
        while process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
            time.sleep(0.2)
    os._exit(1)
