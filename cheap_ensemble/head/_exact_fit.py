"""Noticing networks that fit every training row, for which the bootstrap is too narrow.

A repeated row changes nothing for such a network, so a bootstrap resample acts as a subsample of
63% of the rows without that subsample's factor. docs/network-coverage.md has the measurements.
"""

from collections.abc import Sequence

import numpy as np

# The share of the first epoch's loss that is left, whatever the loss.
_SHARE_LEFT = 0.002
# Cross-entropy has a unit, and coverage falls long before it reaches zero.
_CROSS_ENTROPY = 0.1
_SHARE_OF_CROSS_ENTROPY_LEFT = 0.1

EXACT_FIT_WARNING = (
    "the networks fit almost every training row, going by their training loss. A repeated row "
    "then changes little, so the bootstrap's intervals may be too narrow. Train on "
    "subsamples, which also cost less: pass budget=10, or resampling=stats.Subsample(), with "
    "of=your_scheme for groups, blocks or strata"
)


def fit_every_row(losses: Sequence[Sequence[float]], classifies: bool) -> bool:
    """Whether most members did. `losses` has each resample member's training loss by epoch."""
    verdicts = [_fits_every_row(curve, classifies) for curve in losses if len(curve) > 1]
    return 2 * sum(verdicts) > len(verdicts)


def _fits_every_row(losses: Sequence[float], classifies: bool) -> bool:
    # The lowest, since near zero Adam's loss leaps up and down by orders of magnitude.
    first, lowest = losses[0], np.min(losses)
    limit = _SHARE_LEFT * first
    if classifies:
        limit = max(limit, min(_CROSS_ENTROPY, _SHARE_OF_CROSS_ENTROPY_LEFT * first))
    return bool(0 <= lowest < limit)
