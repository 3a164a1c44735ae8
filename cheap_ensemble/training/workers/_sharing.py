"""Sharing a long run of small sequential members out over the cores, without being asked.

This process trains all along, and helper processes join in. Nobody asked for them, so nothing may
depend on them: a helper must first pass a trial, and what one fails at is trained here.
"""

import logging
import math
import multiprocessing
import sys
import threading
from collections import deque
from collections.abc import Iterator, Sequence
from concurrent.futures import Future
from contextlib import suppress
from queue import SimpleQueue
from time import monotonic

import psutil
import torch

from cheap_ensemble._torch import is_lightning
from cheap_ensemble.training.data import Schedule
from cheap_ensemble.training.job import Job, Tick, Trained
from cheap_ensemble.training.workers._processes import WorkerProcess
from cheap_ensemble.training.workers._remote import Outcome, receive, run_remotely, serialise
from cheap_ensemble.training.workers._tasks import Task, run_task
from cheap_ensemble.training.workers._transcript import Transcript
from cheap_ensemble.training.workers._trial import Evidence, evidence_of, run_trial, user_modules

_CPU = torch.device("cpu")
# A helper takes some seconds to import torch, and then one member's time for its trial.
_SECONDS_WORTH_HELPERS = 20.0
_FEWEST_MEMBERS = 4
# A longer step is mostly arithmetic, which torch's own threads spread over the cores.
_LONGEST_SMALL_STEP_SECONDS = 0.05

_log = logging.getLogger("cheap_ensemble")


def run_sharing_cores(job: Job, tasks: Sequence[Task], tick: Tick) -> Iterator[list[Trained]]:
    """Each task's member as it finishes. Those trained so far show whether helpers would pay."""
    waiting, started = deque(tasks), monotonic()
    seconds, n_epochs = tasks[0].expected_seconds, 0
    while waiting and not (seconds and _helpers_would_pay(job, waiting, seconds, n_epochs)):
        trained = run_task(job, waiting.popleft(), _CPU, tick)
        yield trained
        seconds = (monotonic() - started) / (len(tasks) - len(waiting))
        n_epochs = len(trained[0].curve["train"])
    if waiting:
        yield from _run_with_helpers(job, waiting, tick)
    yield from (run_task(job, task, _CPU, tick) for task in waiting)


def _helpers_would_pay(job: Job, waiting: deque[Task], seconds: float, n_epochs: int) -> bool:
    """`seconds` and `n_epochs` are a member's. Without a record of its epochs, the limits count."""
    if len(waiting) < _FEWEST_MEMBERS or seconds * (len(waiting) - 2) < _SECONDS_WORTH_HELPERS:
        return False
    n_batches, recipe = len(Schedule(job.plan, job.source, waiting[0].members)), job.recipe
    most_steps = recipe.total_steps(n_batches) * recipe.accumulate_grad_batches
    n_steps = n_batches * n_epochs or (most_steps if most_steps < math.inf else n_batches)
    return seconds <= _LONGEST_SMALL_STEP_SECONDS * n_steps


def _reason_to_stay(job: Job) -> str | None:
    """What is known to rule helpers out before any is started."""
    if multiprocessing.parent_process() or threading.current_thread() != threading.main_thread():
        return "this is a worker already"
    if torch.distributed.is_available() and torch.distributed.is_initialized():
        return "this is one of several processes already"
    if job.source.tensors is None and job.source.worker_options.get("num_workers"):
        return "the loader has workers of its own"
    if sys.gettrace() or sys.getprofile():
        return "a debugger or profiler is watching"
    if getattr(sys, "frozen", False):
        return "the program is frozen into an executable"
    if any(getattr(module.__spec__, "_initializing", False) for module in user_modules()):
        return "the fit runs inside an import, which a helper would repeat"
    own_folders = ("loggers.CSVLogger", "loggers.TensorBoardLogger", "loggers.logger.DummyLogger")
    if not all(is_lightning(logger, *own_folders) for logger in job.recipe.loggers):
        return "all members write to one logger"
    return None


def _count_processes(n_waiting: int) -> int:
    """This one included. Each helper is taken to grow as large as this process."""
    from loky import cpu_count

    room = psutil.virtual_memory().available // (2 * psutil.Process().memory_info().rss)
    return min(torch.get_num_threads(), cpu_count(), n_waiting // 2, 1 + room)


def _run_with_helpers(job: Job, waiting: deque[Task], tick: Tick) -> Iterator[list[Trained]]:
    """Trains from `waiting` for as long as there is a helper, and leaves the rest in it."""
    cores = torch.get_num_threads()
    try:
        reason, n_processes = _reason_to_stay(job), _count_processes(len(waiting))
        if reason is not None or n_processes < 2:
            _note_staying(reason or "no core or memory is free")
            return
        threads = cores // n_processes
        helpers = _Helpers(serialise(job), n_processes - 1, threads, waiting)
    except Exception as error:
        _note_staying(error)
        return
    try:
        # The same number of threads everywhere, so that the trial can ask for equal bits.
        torch.set_num_threads(threads)
        task = waiting.popleft()
        helpers.start(task)
        trained = run_task(job, task, _CPU, tick)
        helpers.expect(trained[0])
        yield trained
        while helpers.any_left():
            yield from helpers.finished(job)
            try:
                task = waiting.popleft()
            except IndexError:
                break
            yield run_task(job, task, _CPU, tick)
        yield from helpers.finished(job, wait=True)
    finally:
        helpers.stop()
        torch.set_num_threads(cores)


class _Helpers:
    """Helper processes, each fed from `waiting` by a thread of this process."""

    def __init__(self, payload: bytes, count: int, threads: int, waiting: deque[Task]) -> None:
        self._payload, self._waiting, self._blank = payload, waiting, Transcript()
        self._processes = [WorkerProcess(payload, threads) for _ in range(count)]
        self._feeders: list[threading.Thread] = []
        self._expected: Future[Evidence] = Future()
        self._taking, self._n_out = threading.Lock(), 0
        self._returned: SimpleQueue[tuple[Task, tuple[Outcome, Transcript] | None]] = SimpleQueue()

    def start(self, trial: Task) -> None:
        for process in self._processes:
            feeder = threading.Thread(target=self._feed, args=(process, trial), daemon=True)
            feeder.start()
            self._feeders.append(feeder)

    def expect(self, trained: Trained) -> None:
        """Give the member that the helpers' trials must reproduce."""
        try:
            self._expected.set_result(evidence_of(trained))
        except Exception as error:
            self._expected.set_exception(error)

    def any_left(self) -> bool:
        return any(feeder.is_alive() for feeder in self._feeders)

    def finished(self, job: Job, wait: bool = False) -> Iterator[list[Trained]]:
        """Members that have come back. A task that failed goes back to `waiting`."""
        while True:
            with self._taking:
                if not self._n_out or (self._returned.empty() and not wait):
                    return
                self._n_out -= 1
            task, result = self._returned.get()
            try:
                if result is None:
                    raise ChildProcessError("a helper died")
                trained = receive(job, result[0])
            except Exception as error:
                # If the fault is in the user's code, it is raised here too, and as itself.
                _note_staying(error)
                self._kill()
                self._waiting.appendleft(task)
                continue
            result[1].replay()
            yield trained

    def stop(self) -> None:
        self._expected.cancel()
        self._kill()
        for feeder in self._feeders:
            feeder.join()

    def _kill(self) -> None:
        for process in self._processes:
            process.kill()

    def _feed(self, process: WorkerProcess, trial: Task) -> None:
        try:
            evidence = process.call(run_trial, self._payload, trial)
            expected = self._expected.result()
            if other := [k for k in expected | evidence if expected.get(k) != evidence.get(k)]:
                raise ChildProcessError(f"a helper trained another member: {other[0]} differs")
        except BaseException as error:
            _note_staying(error)
            return
        while (task := self._take()) is not None:
            result = None
            with suppress(BaseException):
                result = process.call_with_job(_run_transcribed, task, self._blank)
            self._returned.put((task, result))
            if result is None or result[0].error is not None:
                return

    def _take(self) -> Task | None:
        with self._taking:
            try:
                task = self._waiting.popleft()
            except IndexError:
                return None
            self._n_out += 1
            return task


def _run_transcribed(job: Job, task: Task, transcript: Transcript) -> tuple[Outcome, Transcript]:
    with transcript.recording():
        return run_remotely(job, task, _CPU), transcript


def _note_staying(reason: object) -> None:
    _log.debug("cheap_ensemble: members stay in this process: %s", reason)
