"""Who trains on which rows with which seeds.

Everything here is a pure function of the root seed, a member's group and its place in the group.
So B = 3 is the start of B = 5, and any subset of the members can be trained anywhere, in any order.
Saved ensembles are extended from their seed, so the derivation must never change.
"""

from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from cheap_ensemble._checks import check_count, check_network_count
from cheap_ensemble.stats import Resampling, Rows, Spending, Subsample, check_for_noisy_runs, spend

__all__: list[str] = []

_DEFAULT_COUNT = 5


class Stream(IntEnum):
    """The independent uses of randomness."""

    RESAMPLE = 0
    WEIGHTS = 1
    ORDER = 2
    NOISE = 3
    AUGMENTATION = 4


class Member(NamedTuple):
    """One network. Group 0 trains on the data, group b + 1 on resample b."""

    group: int
    place: int

    def __str__(self) -> str:
        if self.group == 0:
            return f"original member {self.place}"
        return f"member {self.place} of resample {self.group - 1}"

    @property
    def slug(self) -> str:
        group = "original" if self.group == 0 else f"resample-{self.group - 1}"
        return f"{group}-member-{self.place}"


@dataclass(frozen=True)
class Plan:
    seed: int
    n_rows: int
    n_members: int
    n_resamples: int
    members_per_resample: int
    resampling: Resampling
    budget: float | None = None
    """The cost in fits that chose the counts and the scheme, if the user gave one."""

    def members(self) -> list[Member]:
        """Every member, the original ones first."""
        sizes = [self.n_members] + [self.members_per_resample] * self.n_resamples
        return [Member(group, place) for group, size in enumerate(sizes) for place in range(size)]

    def rows(self, group: int) -> Rows:
        """The rows of a group in ascending order, duplicates included."""
        if group == 0:
            return np.arange(self.n_rows, dtype=np.int64)
        rng = np.random.default_rng(self._sequence(Stream.RESAMPLE, group))
        return np.sort(self.resampling.draw(self.n_rows, rng))

    @property
    def repeats_rows(self) -> bool:
        """Whether resamples are drawn with replacement, going by the first few."""
        samples = map(self.rows, range(1, 4))
        return any((np.diff(rows) == 0).any() for rows in samples)

    def share(self, group: int) -> float:
        """What one of the group's members may cost, in fits: 1 unless there is a budget."""
        return 1.0 if self.budget is None else len(self.rows(group)) / self.n_rows

    def shuffled(self, rows: Rows, member: Member, epoch: int) -> Rows:
        return np.random.default_rng(self._sequence(Stream.ORDER, *member, epoch)).permutation(rows)

    def seed_for(self, stream: Stream, member: Member, *moment: int) -> int:
        """A 32-bit seed, which Python's, NumPy's and torch's global generators all take."""
        return int(self._sequence(stream, *member, *moment).generate_state(1)[0])

    def _sequence(self, *key: int) -> np.random.SeedSequence:
        return np.random.SeedSequence(self.seed, spawn_key=key)


@dataclass
class MemberCounts:
    """The size and seed of an ensemble, as the trainer and the callback both take them."""

    n_members: int
    n_resamples: int
    members_per_resample: int | None
    resampling: Resampling | None
    seed: int
    budget: float | None = None

    @classmethod
    def from_arguments(
        cls,
        n_members: int | None,
        n_resamples: int | None,
        members_per_resample: int | None,
        resampling: Resampling | None,
        seed: int,
        budget: float | None,
    ) -> "MemberCounts":
        """Read the user's arguments, in which None stands for a count that was not given."""
        if budget is None:
            n_members = _DEFAULT_COUNT if n_members is None else n_members
            n_resamples = _DEFAULT_COUNT if n_resamples is None else n_resamples
            return cls(n_members, n_resamples, members_per_resample, resampling, seed)
        counts = {
            "n_members": n_members,
            "n_resamples": n_resamples,
            "members_per_resample": members_per_resample,
        }
        if given := [f"{name}={count!r}" for name, count in counts.items() if count is not None]:
            raise ValueError(
                f"budget={budget!r} chooses the numbers of networks, so it cannot go with "
                f"{' and '.join(given)}: pass the budget or the counts"
            )
        return cls(*spend(budget, resampling), seed, float(budget))

    def __post_init__(self) -> None:
        self.n_members = check_count("n_members", self.n_members)
        self.n_resamples = check_count("n_resamples", self.n_resamples)
        self.seed = check_count("seed", self.seed, minimum=0)
        if self.members_per_resample is not None:
            self.members_per_resample = check_count(
                "members_per_resample", self.members_per_resample
            )
        check_network_count(self.n_members, self.n_resamples, self._per_resample)

    @property
    def _per_resample(self) -> int:
        return self.members_per_resample or self.n_members

    def budget_choice(self) -> str | None:
        """A sentence that says what the budget picked, or None without a budget."""
        if self.budget is None:
            return None
        assert isinstance(self.resampling, Subsample)
        spending = Spending(self.n_members, self.n_resamples, self._per_resample, self.resampling)
        return f"budget={self.budget:g} trains {spending}"

    def __str__(self) -> str:
        """As arguments of the trainer or the callback."""
        if self.budget is not None:
            return f"budget={self.budget:g}"
        return (
            f"n_members={self.n_members}, n_resamples={self.n_resamples}, "
            f"members_per_resample={self._per_resample}"
        )

    def plan(self, n_rows: int) -> Plan:
        if n_rows < 2:
            raise ValueError(f"data must have at least 2 rows to be resampled, got {n_rows}")
        resampling = check_for_noisy_runs(self.resampling, n_rows)
        counts = self.n_members, self.n_resamples, self._per_resample
        return Plan(self.seed, n_rows, *counts, resampling, self.budget)
