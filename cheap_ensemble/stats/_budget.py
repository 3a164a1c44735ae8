"""How a budget, in fits of one network, is spent. See docs/network-coverage.md."""

import math
from typing import NamedTuple

from cheap_ensemble._checks import MAX_NETWORKS, check_positive
from cheap_ensemble.stats._schemes import (
    Bootstrap,
    ByGroup,
    CircularBlocks,
    Resampling,
    Stratified,
    Subsample,
    can_be_subsampled,
)

_SMALLEST_BUDGET = 2
_LARGEST_BUDGET = MAX_NETWORKS // 2

_UNITS = {
    Bootstrap: "the rows",
    ByGroup: "the groups",
    CircularBlocks: "the series, in blocks",
    Stratified: "each label's rows",
}


class Spending(NamedTuple):
    n_members: int
    n_resamples: int
    members_per_resample: int
    resampling: Subsample

    @property
    def cost(self) -> float:
        """In fits, where a network on a share of the rows costs that share of a fit."""
        on_subsamples = self.n_resamples * self.members_per_resample
        return self.n_members + on_subsamples * self.resampling.fraction

    def __str__(self) -> str:
        return (
            f"{self.n_members} network{'s' * (self.n_members > 1)} on all the data and "
            f"{self.members_per_resample} on each of {self.n_resamples} subsamples of "
            f"{self.resampling.fraction:.0%} of {_UNITS[type(self.resampling.of)]}, "
            f"which costs about {self.cost:.4g} fits"
        )


def spend(budget: float, resampling: Resampling | None) -> Spending:
    """The counts and subsamples for a budget, keeping the structure that `resampling` names."""
    budget = _check_budget(budget)
    structure = Bootstrap() if resampling is None else resampling
    if not can_be_subsampled(structure):
        raise ValueError(
            f"budget={budget:g} chooses its own subsamples, so resampling must be None or an "
            f"instance of Bootstrap, Stratified, ByGroup or CircularBlocks, got {resampling!r}"
        )
    # Halves cover best, but with fewer than four of them the interval is very wide.
    parts = 3 if budget < 3 else 2
    n_members = max(1, math.floor(budget / 3))
    # Beyond about seven subsamples, less seed noise narrows the interval as much as more of them.
    per_resample = max(1, math.floor(math.sqrt(budget / 2.5)))
    n_resamples = math.floor((budget - n_members) * parts / per_resample + 1e-9)
    return Spending(n_members, n_resamples, per_resample, Subsample(1 / parts, of=structure))


def _check_budget(budget: object) -> float:
    fits = check_positive("budget", budget)
    if fits < _SMALLEST_BUDGET:
        raise ValueError(
            f"budget must be at least {_SMALLEST_BUDGET}, got {budget!r}: it counts the fit on all "
            "the data too, and less than one more fit is too little for intervals that cover"
        )
    if fits > _LARGEST_BUDGET:
        raise ValueError(
            f"budget must be at most {_LARGEST_BUDGET:,} fits, since an ensemble may have at most "
            f"{MAX_NETWORKS:,} networks, got {budget!r}"
        )
    return fits
