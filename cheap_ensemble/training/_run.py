"""Training a job's members: choosing the engine, handing out tasks, keeping what finishes."""

import logging
import os
from collections.abc import Generator, Iterator, Sequence
from contextlib import closing, contextmanager, nullcontext
from typing import cast

from torch import nn
from tqdm.auto import tqdm

from cheap_ensemble.head import CheapEnsemble, TrainingRecord
from cheap_ensemble.plan import Member
from cheap_ensemble.training.data import Schedule
from cheap_ensemble.training.job import Job, StackingError, Trained
from cheap_ensemble.training.preflight import Findings
from cheap_ensemble.training.resume import RunDir, open_run_dir
from cheap_ensemble.training.stacked import Stacking
from cheap_ensemble.training.workers import Task, Workers

ENGINES = ("auto", "stacked", "sequential")

_log = logging.getLogger("cheap_ensemble")


class Run:
    """The trainer and the callback both train a checked job through this."""

    def __init__(self, findings: Findings, engine: str, run_dir: RunDir | None = None) -> None:
        self.job, self.settings, stacking = findings
        self.engine, self.run_dir = engine, run_dir
        self.trained: dict[Member, Trained] = {}
        self.engine_used: str | None = None
        self._stacking = stacking if isinstance(stacking, Stacking) else None
        if isinstance(stacking, StackingError):
            self._give_up_stacking(stacking)

    def train(self, members: Sequence[Member], workers: Workers, progress: bool) -> None:
        """Train those of `members` that are not in `trained` or in the run's folder."""
        if self.run_dir is not None:
            for engine, stored in self.run_dir.finished(self.job):
                self.engine_used = engine
                self.trained = {entry.member: entry for entry in stored} | self.trained
        with _ProgressBar(self.job, members, progress) as bar:
            try:
                self._train(members, workers, bar)
            except StackingError as reason:
                # Some things show only later: a branch in the tenth epoch, a ragged batch.
                self._give_up_stacking(reason)
                self._train(members, workers, bar)

    def ensemble(self) -> CheapEnsemble:
        plan = self.job.plan
        entries = [self.trained[member] for member in plan.members()]
        groups: list[list[nn.Module]] = [[] for _ in range(plan.n_resamples + 1)]
        for entry in entries:
            groups[entry.member.group].append(entry.model)
        ensemble = CheapEnsemble(groups[0], groups[1:], scale=plan.resampling.scale(plan.n_rows))
        curves = [entry.curve for entry in entries]
        ensemble._record = TrainingRecord(self.engine_used, self.settings, curves)
        return ensemble.eval()

    def _train(self, members: Sequence[Member], workers: Workers, bar: "_ProgressBar") -> None:
        stacking = self._stacking
        groups = [[member] for member in members]
        if stacking is not None and members:
            # Stacks are cut from all the members, so that a resumed run gets the same ones.
            n_workers = workers.count(stacking, len(members))
            groups = stacking.stacks(self.job.plan, members, workers.device, n_workers)
        folder = self.run_dir.path if self.run_dir else None
        pending = [tuple(m for m in group if m not in self.trained) for group in groups]
        tasks = [Task(group, stacking, folder) for group in pending if group]
        bar.finished(sum(member in self.trained for member in members))
        if not tasks:
            return
        self.engine_used = tasks[0].engine
        bar.set_postfix_str(self.engine_used)
        results = cast(Generator[list[Trained], None, None], workers.run(self.job, tasks, bar.tick))
        with closing(results):
            for trained in results:
                if self.run_dir is not None:
                    self.run_dir.store(self.engine_used, trained)
                self.trained.update((entry.member, entry) for entry in trained)
                bar.finished(sum(member in self.trained for member in members))

    def _give_up_stacking(self, reason: StackingError) -> None:
        if self.engine == "stacked":
            raise StackingError(
                f"engine='stacked' cannot reproduce this training: {reason}. "
                "Use engine='auto' or 'sequential'"
            ) from reason.__cause__
        _log.warning("cheap_ensemble: using the sequential engine, because %s.", reason)
        self._stacking = None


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


class _ProgressBar(tqdm):
    """One bar for the whole job, counted in member epochs."""

    def __init__(self, job: Job, members: Sequence[Member], shown: bool) -> None:
        recipe = job.recipe
        n_batches = len(Schedule(job.plan, job.source, [Member(0, 0)]))
        per_epoch = recipe.steps_per_epoch(n_batches)
        steps = recipe.total_steps(n_batches)
        self._epochs = 0 if steps == float("inf") else int(-(-steps // per_epoch))
        super().__init__(
            total=len(members) * self._epochs or None,
            desc=f"Training {len(members)} networks",
            unit="epoch",
            disable=not shown,
        )

    def tick(self, member_epochs: int) -> None:
        room = self.total - self.n if self.total else member_epochs
        self.update(min(member_epochs, room))

    def finished(self, n_members: int) -> None:
        """Catch up with members that stopped early, were stored, or trained in another process."""
        self.update(max(0, n_members * self._epochs - self.n))
