"""One bar for all the members of a run."""

from tqdm import tqdm

from cheap_ensemble._bar_output import bar_output
from cheap_ensemble.plan import Member
from cheap_ensemble.training.data import Schedule
from cheap_ensemble.training.job import Job


class ProgressBar(tqdm):
    """Counts member epochs."""

    def __init__(self, job: Job, n_members: int, engine: str, shown: bool) -> None:
        recipe = job.recipe
        n_batches = len(Schedule(job.plan, job.source, [Member(0, 0)]))
        per_epoch = recipe.steps_per_epoch(n_batches)
        steps = recipe.total_steps(n_batches)
        self._epochs = 0 if steps == float("inf") else int(-(-steps // per_epoch))
        self._n_finished = 0
        super().__init__(
            total=n_members * self._epochs or None,
            desc=f"Training {n_members} networks",
            unit="epoch",
            postfix=engine,
            disable=not shown,
            file=bar_output(),
        )

    def tick(self, member_epochs: int) -> None:
        room = self.total - self.n if self.total else member_epochs
        self.update(min(member_epochs, room))

    def finished(self, n_members: int) -> None:
        """Catch up with members that stopped early, were stored, or trained in another process."""
        self._n_finished += n_members
        self.update(max(0, self._n_finished * self._epochs - self.n))
