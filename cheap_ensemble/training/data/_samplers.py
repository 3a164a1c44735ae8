"""The user's sampler, as a rule that can order the rows of any resample."""

import copy
import operator
import random
import threading
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch.utils.data import (
    DataLoader,
    Dataset,
    DistributedSampler,
    RandomSampler,
    SequentialSampler,
    SubsetRandomSampler,
    WeightedRandomSampler,
)

from cheap_ensemble._torch import preserved_random_state, seed_globals
from cheap_ensemble.stats import Rows

MAKE_LOADER_ADVICE = (
    "Pass make_loader, a function from a resample's row numbers to a loader of those rows, as in "
    "make_loader=lambda rows: DataLoader(Subset(dataset, rows), ...)"
)
_TRIAL_EPOCHS = 4
_MOST_PASSES = 3
_SEEDING = threading.Lock()


@dataclass(frozen=True)
class WeightedDraws:
    """Draws rows by their weights. A row that a resample holds twice has its weight twice."""

    weights: NDArray[np.float64]
    n_draws: int
    replacement: bool

    def epoch_size(self, rows: Rows) -> int:
        if not self.weights[rows].any():
            raise ValueError(
                f"a resample holds only rows of weight 0, since the sampler gives weight to just "
                f"{np.count_nonzero(self.weights)} of {len(self.weights)} rows"
            )
        return max(1, round(self.n_draws * len(rows) / len(self.weights)))

    def order(self, rows: Rows, rng: np.random.Generator, epoch: int) -> Rows:
        size = self.epoch_size(rows)
        rows = rows[self.weights[rows] > 0]
        weights = self.weights[rows]
        if self.replacement:
            return rng.choice(rows, size, p=weights / weights.sum())
        # Sorting exponential waiting times draws without replacement. Rows that run out start anew.
        waits = rng.exponential(size=(-(-size // len(rows)), len(rows))) / weights
        return rows[np.argsort(waits).ravel()[:size]]


@dataclass(frozen=True)
class Reordering:
    """Visits rows in the order of a sampler that gives each of `keys` once an epoch."""

    sampler: Any
    keys: Rows

    def epoch_size(self, rows: Rows) -> int:
        return len(rows)

    def order(self, rows: Rows, rng: np.random.Generator, epoch: int) -> Rows:
        # A row's copies follow different passes, or they would always share a batch.
        passes = (np.arange(len(rows)) - np.searchsorted(rows, rows)) % _MOST_PASSES
        places = np.stack([self._places(rng, epoch) for _ in range(passes.max() + 1)])
        return rows[np.argsort(places[passes, rows], kind="stable")]

    def _places(self, rng: np.random.Generator, epoch: int) -> Rows:
        (keys,) = _epochs(self.sampler, [epoch], int(rng.integers(2**31)), len(self.keys))
        places = np.argsort(keys)
        if not np.array_equal(keys[places], self.keys):
            raise ValueError(
                f"the sampler {type(self.sampler).__name__} gives other rows in epoch {epoch} "
                f"than at first. {MAKE_LOADER_ADVICE}"
            )
        return places


class Sampling(NamedTuple):
    keys: Rows
    """The data set's indices that the sampler draws from. Each is a row."""
    shuffle: bool
    rule: WeightedDraws | Reordering | None = None


def is_distributed_wrapper(sampler: object) -> bool:
    """Whether either Lightning package has wrapped the user's sampler to share it out for DDP."""
    return isinstance(sampler, DistributedSampler) and hasattr(sampler.dataset, "_sampler")


def read_sampler(name: str, sampler: Any, n_items: int) -> Sampling:
    """Read a sampler of a data set of `n_items`, or refuse one that no resample could follow."""
    if is_distributed_wrapper(sampler):
        inner = read_sampler(name, sampler.dataset._sampler, n_items)
        if sampler.shuffle and not isinstance(inner.rule, WeightedDraws):
            return Sampling(inner.keys, True)
        return inner
    if type(sampler) in (list, tuple, range, np.ndarray):
        return Sampling(np.array(sampler, dtype=np.int64), False)
    iterate = getattr(type(sampler), "__iter__", None)
    if iterate is SubsetRandomSampler.__iter__:
        return Sampling(np.array(sampler.indices, dtype=np.int64), True)
    if iterate is DistributedSampler.__iter__:
        return Sampling(_first(len(sampler.dataset)), sampler.shuffle)
    if iterate is SequentialSampler.__iter__:
        return Sampling(_first(len(sampler)), False)
    if iterate is RandomSampler.__iter__:
        weights = np.ones(len(sampler.data_source))
        if not sampler.replacement and sampler.num_samples == len(weights):
            return Sampling(_first(len(weights)), True)
    elif iterate is WeightedRandomSampler.__iter__:
        weights = sampler.weights.cpu().numpy().copy()
    else:
        return _read_own_sampler(name, sampler, n_items)
    draws = WeightedDraws(weights, sampler.num_samples, sampler.replacement)
    return Sampling(_first(len(weights)), True, draws)


def _read_own_sampler(name: str, sampler: Any, n_items: int) -> Sampling:
    """Try copies of it for a few epochs, to see whether it only reorders the rows."""
    refusal = (
        f"{name} has the sampler {type(sampler).__name__}, which does more than reorder the rows, "
        f"so it cannot be followed on a resample. {MAKE_LOADER_ADVICE}"
    )
    try:
        in_turn = _epochs(sampler, range(_TRIAL_EPOCHS), 0, n_items)
        apart = [_epochs(sampler, [epoch], epoch, n_items)[0] for epoch in range(_TRIAL_EPOCHS)]
    except Exception as error:
        raise ValueError(refusal) from error
    keys = np.unique(in_turn[0])
    same_rows = all(np.array_equal(np.sort(order), keys) for order in in_turn + apart)
    # One that shares out the rows itself shows only this process's share.
    if not same_rows or getattr(sampler, "num_replicas", 1) > 1:
        raise ValueError(refusal)
    varies, can_be_seeded = (np.ptp(orders, axis=0).any() for orders in (in_turn, apart))
    if varies and not can_be_seeded:
        return Sampling(keys, True)
    return Sampling(keys, bool(varies), Reordering(_copy(sampler), keys))


def _epochs(sampler: Any, epochs: Iterable[int], seed: int, most: int) -> list[Rows]:
    """What a copy of the sampler yields, with each of its sources of randomness seeded."""
    own, orders = _copy(sampler), []
    for name, value in list(getattr(own, "__dict__", {}).items()):
        if isinstance(value, np.random.Generator):
            vars(own)[name] = np.random.default_rng(seed)
        elif isinstance(value, np.random.RandomState | random.Random):
            value.seed(seed)
        elif isinstance(value, torch.Generator):
            value.manual_seed(seed)
        elif name.endswith("seed") and isinstance(value, int):
            vars(own)[name] = seed
    with _SEEDING, preserved_random_state():
        seed_globals(seed)
        for epoch in epochs:
            if hasattr(own, "set_epoch"):
                own.set_epoch(epoch)
            orders.append(np.fromiter(map(operator.index, islice(own, most + 1)), np.int64))
    return orders


def _copy(sampler: Any) -> Any:
    held = getattr(sampler, "__dict__", {}).values()
    data = [value for value in held if isinstance(value, Dataset | DataLoader)]
    return copy.deepcopy(sampler, {id(value): value for value in data})


def _first(n: int) -> Rows:
    return np.arange(n, dtype=np.int64)
