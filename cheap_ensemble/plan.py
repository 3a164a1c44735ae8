"""Who trains on which rows with which seeds.

Everything here is a pure function of the root seed, a member's group and its place in the group.
So B = 3 is the start of B = 5, and any subset of the members can be trained anywhere, in any order.
Saved ensembles are extended from their seed, so the derivation must never change.
"""

from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from cheap_ensemble._checks import check_count
from cheap_ensemble.stats import Resampling, Rows, check_for_noisy_runs

__all__: list[str] = []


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

    def __post_init__(self) -> None:
        self.n_members = check_count("n_members", self.n_members)
        self.n_resamples = check_count("n_resamples", self.n_resamples)
        self.seed = check_count("seed", self.seed, minimum=0)
        if self.members_per_resample is not None:
            self.members_per_resample = check_count(
                "members_per_resample", self.members_per_resample
            )

    def plan(self, n_rows: int) -> Plan:
        if n_rows < 2:
            raise ValueError(f"data must have at least 2 rows to be resampled, got {n_rows}")
        per_resample = self.members_per_resample or self.n_members
        resampling = check_for_noisy_runs(self.resampling, n_rows)
        return Plan(self.seed, n_rows, self.n_members, self.n_resamples, per_resample, resampling)
