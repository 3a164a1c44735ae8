"""Tasks in this process, on one device."""

import threading
from collections.abc import Iterator, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor, as_completed
from dataclasses import dataclass

import torch

from cheap_ensemble.training.job import Job, Tick, Trained
from cheap_ensemble.training.stacked import Stacking
from cheap_ensemble.training.workers._sharing import run_sharing_cores
from cheap_ensemble.training.workers._tasks import Task, run_task


@dataclass(frozen=True)
class LocalWorkers:
    device: torch.device
    may_start_processes: bool = True
    """Whether a long run of small sequential members may be shared out over the cores."""

    def count(self, stacking: Stacking | None, n_members: int) -> int:
        return 1 if stacking is None else stacking.threads(n_members, self.device)

    def run(self, job: Job, tasks: Sequence[Task], tick: Tick) -> Iterator[list[Trained]]:
        n_members = sum(len(task.members) for task in tasks)
        n_threads = min(len(tasks), self.count(tasks[0].stacking, n_members))
        if n_threads > 1:
            yield from self._run_on_threads(job, tasks, tick, n_threads)
        elif self.may_start_processes and self.device.type == "cpu" and tasks[0].stacking is None:
            yield from run_sharing_cores(job, tasks, tick)
        else:
            yield from (run_task(job, task, self.device, tick) for task in tasks)

    def _run_on_threads(
        self, job: Job, tasks: Sequence[Task], tick: Tick, n_threads: int
    ) -> Iterator[list[Trained]]:
        cores = torch.get_num_threads()
        stopping, ticking = threading.Event(), threading.Lock()

        def tick_or_stop(member_epochs: int) -> None:
            if stopping.is_set():
                raise CancelledError
            with ticking:
                tick(member_epochs)

        def take_share_of_cores() -> None:
            torch.get_num_threads()  # a thread's first use of torch would undo the next line
            torch.set_num_threads(cores // n_threads)

        pool = ThreadPoolExecutor(n_threads, initializer=take_share_of_cores)
        try:
            futures = [pool.submit(run_task, job, t, self.device, tick_or_stop) for t in tasks]
            yield from (future.result() for future in as_completed(futures))
        finally:
            stopping.set()
            pool.shutdown(cancel_futures=True)
            torch.set_num_threads(cores)
