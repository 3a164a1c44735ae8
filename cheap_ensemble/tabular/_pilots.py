"""Pilot networks choose the kind of network and the epochs, which costs the members no rows.

The pilots' rows are held out of the data itself, never out of a resample, where copies of one row
would fall on both sides.
"""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray
from sklearn.exceptions import ConvergenceWarning

from cheap_ensemble._warn import warn
from cheap_ensemble.stats import Resampling, Rows

# The members train this many times as long as the pilots' best. Half of that makes up for their
# decaying rate. The rest trades a little variance, which intervals show, for bias, which they hide.
_STRETCH = 4
_SHORTEST_PILOT = 8
_FEWEST_STEPS = 40
_MOST_SPLITS = 3
_ENOUGH_HELD_ROWS = 1000
_FEWEST_ROWS = 10
# An epoch whose loss is this share above the lowest has 1/e of the lowest's say.
_TOLERANCE = 0.05
_STILL_FALLING = 0.9
_MARGIN = 0.6
# Added to a squared error, as a share of the target's variance. Near zero, short pilots show only
# which network learns sooner, and the curves' penalty costs more than it saves.
_ERROR_FLOOR = 0.1

Pilots = Callable[[Rows, Rows, int], NDArray]
"""Given the rows kept, the rows held out and the epochs: the held-out loss after each epoch."""


class EveryRow(Resampling):
    """The trainer always trains a resample. With this one, that member is a pilot as well."""

    def draw(self, n: int, rng: np.random.Generator) -> Rows:
        return np.arange(n)

    def describe(self) -> dict[str, Any]:
        return {"scheme": "every_row"}


def validation_splits(
    scheme: Resampling, n_rows: int, fraction: float, rng: np.random.Generator
) -> list[tuple[Rows, Rows]]:
    """Several splits where one holds out few rows."""
    if n_rows < _FEWEST_ROWS:
        return []
    count = min(math.ceil(_ENOUGH_HELD_ROWS / (fraction * n_rows)), _MOST_SPLITS)
    splits = [scheme.hold_out(n_rows, fraction, rng) for _ in range(count)]
    if any(len(kept) < 2 for kept, _ in splits):
        raise ValueError(
            f"validation_fraction={fraction} leaves fewer than 2 of the {n_rows} rows to train on"
        )
    return splits


def choose(
    pilots: Mapping[str, Pilots],
    splits: list[tuple[Rows, Rows]],
    max_epochs: int,
    steps_per_epoch: int,
    classifies: bool,
) -> tuple[str, int]:
    """The kind of network and its epochs. The first kind stays unless another is clearly better."""
    if not splits:
        return next(iter(pilots)), math.ceil(max_epochs / _STRETCH)
    length = max(math.ceil(max_epochs / _STRETCH), min(max_epochs, _SHORTEST_PILOT))
    curves = {
        kind: np.mean([train(kept, held, length) for kept, held in splits], axis=0)
        for kind, train in pilots.items()
    }
    kind = best_network(curves, sum(len(held) for _, held in splits), classifies)
    losses = curves[kind]
    if length == max_epochs and losses[-1] < _STILL_FALLING * losses[(length - 1) // 2]:
        warn(
            f"the held-out loss was still falling at max_epochs={max_epochs}. Underfitted networks "
            "can all miss the truth alike, which no interval shows: raise max_epochs",
            ConvergenceWarning,
        )
    epochs = max(round(_STRETCH * best_epoch(losses)), math.ceil(_FEWEST_STEPS / steps_per_epoch))
    return kind, min(epochs, max_epochs)


def best_network(curves: Mapping[str, NDArray], n_held: int, classifies: bool) -> str:
    """By the held-out log-likelihood of a row, over each kind's best three epochs in a row.

    A choice that chance decides would add noise which the bootstrap does not repeat.
    """
    scores: dict[str, float] = {}
    for kind, losses in curves.items():
        window = min(3, len(losses))
        lowest = np.convolve(losses, np.ones(window) / window, "valid").min()
        handicap = _MARGIN / math.sqrt(n_held) if scores else 0.0
        scores[kind] = handicap + (lowest if classifies else math.log(lowest + _ERROR_FLOOR) / 2)
    return min(scores, key=scores.__getitem__)


def best_epoch(losses: NDArray) -> float:
    """The middle of the curve's valley on a log scale, counting from 1.

    The lowest point itself jumps about on a flat curve, and the bootstrap does not repeat this
    choice, so its noise would be missing from the intervals.
    """
    epochs = np.arange(1, len(losses) + 1)
    lowest = max(losses.min(), 1e-12)
    weights = np.exp((losses.min() - losses) / lowest / _TOLERANCE) / epochs
    return float(np.exp(np.average(np.log(epochs), weights=weights)))
