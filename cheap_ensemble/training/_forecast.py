"""Telling the user how long the members will take, and why they cannot be stacked."""

import logging
import sys
from collections.abc import Sequence
from dataclasses import replace
from time import monotonic

from cheap_ensemble.training.job import Job, Trained
from cheap_ensemble.training.workers import Task, Workers

_LONG_SECONDS = 600.0
_FITS_THAT_A_BUDGET_WOULD_CUT = 10.0

_log = logging.getLogger("cheap_ensemble")


class Forecast:
    """Counts work in fits: one fit is one network trained on all the rows."""

    def __init__(
        self, job: Job, tasks: Sequence[Task], workers: Workers, fit_seconds: float | None
    ) -> None:
        members = [member for task in tasks for member in task.members]
        # Where only steps limit a fit, fewer rows do not shorten it.
        by_rows = job.recipe.max_epochs >= 0 or job.recipe.max_steps < 0 or job.plan.budget
        self._shares = {
            group: len(job.plan.rows(group)) / job.plan.n_rows if by_rows else 1.0
            for group in {member.group for member in members}
        }
        self._fits = sum(self._shares[member.group] for member in members)
        self._n_members, self._fit_seconds = len(members), fit_seconds
        self._stacked = tasks[0].stacking is not None
        self._at_once = min(len(members), workers.count(None, len(members)))
        self._started = monotonic()
        self._awaits_timing = fit_seconds is None

    def timed(self, tasks: Sequence[Task]) -> Sequence[Task]:
        """The tasks, each with its expected time where that is known."""
        if self._fit_seconds is None or self._stacked:
            return tasks
        seconds = {group: share * self._fit_seconds for group, share in self._shares.items()}
        return [replace(task, expected_seconds=seconds[task.members[0].group]) for task in tasks]

    def announce(self, obstacles: str | None, shown: bool) -> None:
        """One line before training. It is a warning after a fallback, or if the wait is long."""
        fits = self._fits / self._at_once
        seconds = None if self._fit_seconds is None else fits * self._fit_seconds
        time = f"{fits:.3g} times as long as one fit" if seconds is None else _duration(seconds)
        line = f"Training {self._n_members} networks should take up to {time}"
        if self._stacked:
            line += ", and far less if the network is small"
        line += f".{self._advice(seconds)}"
        if obstacles is not None:
            _log.warning(
                "cheap_ensemble: using the sequential engine, because %s. %s", obstacles, line
            )
        elif seconds is not None and seconds >= _LONG_SECONDS:
            _log.warning("cheap_ensemble: %s", line)
        elif seconds is not None and shown:
            print(f"cheap_ensemble: {line}", file=sys.stderr)

    def finished(self, trained: Sequence[Trained]) -> None:
        """Where no fit had been timed, the first members to finish tell of a long wait."""
        if not self._awaits_timing:
            return
        self._awaits_timing = False
        done = self._at_once * sum(self._shares[entry.member.group] for entry in trained)
        seconds = (monotonic() - self._started) * (self._fits / done - 1)
        if seconds >= _LONG_SECONDS and (advice := self._advice(seconds)):
            _log.warning(
                "cheap_ensemble: the other networks should take up to %s.%s",
                _duration(seconds),
                advice,
            )

    def _advice(self, seconds: float | None) -> str:
        if (
            seconds is None
            or seconds < _LONG_SECONDS
            or self._fits <= _FITS_THAT_A_BUDGET_WOULD_CUT
        ):
            return ""
        return " With budget=2, intervals cost one more fit instead."


def _duration(seconds: float) -> str:
    for unit, length in (("days", 86400), ("hours", 3600), ("minutes", 60)):
        if seconds >= 2 * length:
            return f"{seconds / length:.0f} {unit}"
    return f"{max(2, round(seconds))} seconds"
