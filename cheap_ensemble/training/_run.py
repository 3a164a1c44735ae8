"""Training a job's members: choosing the engine, handing out tasks, keeping what finishes."""

import os
from collections.abc import Generator, Iterable, Iterator, Sequence
from contextlib import closing, contextmanager, nullcontext
from typing import cast

from torch import nn

from cheap_ensemble.head import CheapEnsemble, TrainingRecord
from cheap_ensemble.plan import Member
from cheap_ensemble.training._forecast import Forecast
from cheap_ensemble.training._progress_bar import ProgressBar
from cheap_ensemble.training.job import SharedFrozen, StackingError, Trained
from cheap_ensemble.training.preflight import Findings
from cheap_ensemble.training.resume import RunDir, open_run_dir
from cheap_ensemble.training.workers import Task, Workers, free_device_memory

ENGINES = ("auto", "stacked", "sequential")


class Run:
    """The trainer and the callback both train a checked job through this."""

    def __init__(self, findings: Findings, engine: str, run_dir: RunDir | None = None) -> None:
        self.job, self.settings, stacking = findings
        self.engine, self.run_dir = engine, run_dir
        self.trained: dict[Member, Trained] = {}
        self.engine_used: str | None = None
        self._stacking = None if isinstance(stacking, StackingError) else stacking
        self._frozen = SharedFrozen()
        self._obstacles: str | None = None
        if isinstance(stacking, StackingError):
            self._give_up_stacking(stacking)

    def train(
        self,
        members: Sequence[Member],
        workers: Workers,
        progress: bool,
        fit_seconds: float | None = None,
    ) -> None:
        """Train those of `members` that are not in `trained` or in the run's folder.

        `fit_seconds` is the time that one network took on all the rows, if that is known.
        """
        if self.run_dir is not None:
            for engine, stored in self.run_dir.finished(self.job):
                self.engine_used = engine
                self.keep(entry for entry in stored if entry.member not in self.trained)
        free_device_memory(workers.device)  # of the preflight's trial models
        try:
            self._train(members, workers, progress, fit_seconds)
            return
        except StackingError as reason:
            # Some things show only later: a branch in the tenth epoch, a ragged batch.
            self._give_up_stacking(reason)
        free_device_memory(workers.device)
        self._train(members, workers, progress, fit_seconds)

    def keep(self, trained: Iterable[Trained]) -> None:
        """Add finished members. A frozen backbone that they have in common is held once."""
        for entry in trained:
            self._frozen.merge(entry.model)
            self.trained[entry.member] = entry

    def ensemble(self) -> CheapEnsemble:
        plan = self.job.plan
        entries = [self.trained[member] for member in plan.members()]
        groups: list[list[nn.Module]] = [[] for _ in range(plan.n_resamples + 1)]
        for entry in entries:
            groups[entry.member.group].append(entry.model)
        ensemble = CheapEnsemble(groups[0], groups[1:], scale=plan.resampling.scale(plan.n_rows))
        curves = [entry.curve for entry in entries]
        ensemble._record = TrainingRecord(
            self.engine_used, self.settings, curves, repeats_rows=plan.repeats_rows
        )
        return ensemble.eval()

    def _train(
        self, members: Sequence[Member], workers: Workers, shown: bool, fit_seconds: float | None
    ) -> None:
        stacking = self._stacking
        groups = [[member] for member in members]
        if stacking is not None and members:
            # Stacks are cut from all the members, so that a resumed run gets the same ones.
            n_workers = workers.count(stacking, len(members))
            groups = stacking.stacks(self.job.plan, members, workers.device, n_workers)
        folder = self.run_dir.path if self.run_dir else None
        pending = [tuple(m for m in group if m not in self.trained) for group in groups]
        tasks = [Task(group, stacking, folder) for group in pending if group]
        if not tasks:
            return
        self.engine_used = tasks[0].engine
        forecast = Forecast(self.job, tasks, workers, fit_seconds)
        forecast.announce(self._obstacles, shown)
        self._obstacles = None
        with ProgressBar(self.job, len(members), self.engine_used, shown) as bar:
            bar.finished(len(members) - sum(len(task.members) for task in tasks))
            results = workers.run(self.job, forecast.timed(tasks), bar.tick)
            with closing(cast(Generator[list[Trained], None, None], results)):
                for trained in results:
                    if self.run_dir is not None:
                        self.run_dir.store(self.engine_used, trained)
                    self.keep(trained)
                    bar.finished(len(trained))
                    forecast.finished(trained)
        if stacking is None:
            free_device_memory(workers.device)

    def _give_up_stacking(self, reason: StackingError) -> None:
        if self.engine == "stacked":
            raise StackingError(
                f"engine='stacked' cannot reproduce this training: {reason}. "
                "Use engine='auto' or 'sequential'"
            ) from reason.__cause__
        # Its frames hold trial models or a stack, on the device.
        reason.__traceback__ = reason.__cause__ = reason.__context__ = None
        self._stacking, self._obstacles = None, str(reason)


@contextmanager
def open_run(
    findings: Findings, engine: str, folder: str | os.PathLike[str] | None
) -> Iterator[Run]:
    """A run that holds the lock on its folder, if it has one."""
    with (
        nullcontext()
        if folder is None
        else open_run_dir(folder, findings.settings or {}) as run_dir
    ):
        yield Run(findings, engine, run_dir)
