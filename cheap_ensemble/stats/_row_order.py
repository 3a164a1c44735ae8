"""Noticing unlabelled values that come in another order each time, as from Polars' `group_by`."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cheap_ensemble.stats._schemes import Rows

_TRIALS = 6  # two groups keep their order by chance every other time


def looks_reordered(values: NDArray, first: NDArray) -> bool:
    """Whether the values are much nearer to the `first` ones once both are sorted."""
    apart = np.linalg.norm(np.sort(values, axis=None) - np.sort(first, axis=None))
    return bool(np.linalg.norm(values - first) > 1.5 * apart)


def order_changes(evaluate: Callable[[list[Rows]], Any], sizes: list[int], first: NDArray) -> bool:
    """Whether the data's own rows, shuffled, give the `first` values in another order."""
    rng = np.random.default_rng(0)
    for _ in range(_TRIALS):
        try:
            with warnings.catch_warnings(action="ignore"):
                values = evaluate([rng.permutation(size) for size in sizes])
        except Exception:  # it needs its rows in order
            return False
        if not np.allclose(np.sort(values, axis=None), np.sort(first, axis=None), atol=0):
            return False
        if not np.allclose(values, first, atol=0):
            return True
    return False
