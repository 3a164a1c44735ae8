"""Training a job's members: choosing the engine, handing out tasks, keeping what finishes."""

import logging
from collections.abc import Generator, Sequence
from contextlib import closing
from dataclasses import dataclass, field
from typing import Any, cast

from tqdm.auto import tqdm

from cheap_ensemble.head import CheapEnsemble
from cheap_ensemble.plan import Member, Plan
from cheap_ensemble.training._batches import Schedule
from cheap_ensemble.training._job import Job, Trained
from cheap_ensemble.training._run_dir import RunDir
from cheap_ensemble.training._stacked import Stacking, rehearse
from cheap_ensemble.training._stand_in import Unstackable
from cheap_ensemble.training._tasks import Task, Workers

ENGINES = ("auto", "stacked", "sequential")

_log = logging.getLogger("cheap_ensemble")


@dataclass
class Run:
    job: Job
    workers: Workers
    engine: str
    progress: bool
    run_dir: RunDir | None = None
    trained: dict[Member, Trained] = field(default_factory=dict)
    engine_used: str | None = None
    _stacking: Stacking | None = None

    def choose_engine(self) -> None:
        if self.engine != "sequential":
            try:
                self._stacking = rehearse(self.job, self.workers.device)
            except Unstackable as reason:
                self._give_up_stacking(reason)

    def train(self, members: Sequence[Member]) -> None:
        """Train those of `members` that are not in `trained` or in the run's folder."""
        if self.run_dir is not None:
            for engine, stored in self.run_dir.finished(self.job):
                self.engine_used = engine
                self.trained = {entry.member: entry for entry in stored} | self.trained
        with _Bar(self.job, members, self.progress) as bar:
            try:
                self._train(members, bar)
            except Unstackable as reason:
                # Some things show only later: a branch in the tenth epoch, a ragged batch.
                self._give_up_stacking(reason)
                self._train(members, bar)

    def _train(self, members: Sequence[Member], bar: "_Bar") -> None:
        stacking, workers = self._stacking, self.workers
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

    def _give_up_stacking(self, reason: Unstackable) -> None:
        if self.engine == "stacked":
            raise ValueError(
                f"engine='stacked' cannot reproduce this training: {reason}. "
                "Use engine='auto' or 'sequential'"
            ) from reason.__cause__
        _log.warning("cheap_ensemble: using the sequential engine, because %s.", reason)
        self._stacking = None


def assemble(
    plan: Plan, trained: dict[Member, Trained], engine: str | None, settings: dict[str, Any] | None
) -> CheapEnsemble:
    entries = [trained[member] for member in plan.members()]
    original, *resamples = (
        [entry.model for entry in entries if entry.member.group == group]
        for group in range(plan.n_resamples + 1)
    )
    scale = plan.resampling.scale(plan.n_rows)
    ensemble = CheapEnsemble.from_members(original, resamples, scale=scale)
    curves = [entry.curve for entry in entries]
    ensemble._record = {"engine": engine, "settings": settings, "curves": curves}
    return ensemble.eval()


class _Bar(tqdm):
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
