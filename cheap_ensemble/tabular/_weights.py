"""Weights for the rows: checked, and told apart from groups."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numpy as np
from numpy.typing import NDArray

from cheap_ensemble._warn import warn

_FEW_GROUPS = 10

Fit = TypeVar("Fit", bound=Callable[..., Any])


def checked_weights(sample_weight: Any, n_rows: int) -> NDArray[np.float64]:
    """One weight a row, none negative and the largest 1."""
    if sample_weight is None:
        return np.ones(n_rows)
    try:
        weights = np.asarray(sample_weight, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise ValueError(f"sample_weight must hold numbers: {error}") from None
    weights = np.full(n_rows, weights) if not weights.ndim else weights
    if weights.shape != (n_rows,):
        raise ValueError(
            f"sample_weight must have the shape ({n_rows},) to match X, got {weights.shape}"
        )
    if (bad := ~np.isfinite(weights) | (weights < 0)).any():
        raise ValueError(
            f"sample_weight must be finite and not negative, got {weights[bad][0]} in row "
            f"{bad.argmax()}"
        )
    if (count := np.count_nonzero(weights)) < 2:
        raise ValueError(f"sample_weight must have at least 2 weights above zero, got {count}")
    return weights / weights.max()


def for_training(weights: NDArray[np.float64]) -> NDArray[np.float32] | None:
    """Scaled to a mean of 1, so that their unit means nothing. None where all are equal."""
    return None if weights.min() == weights.max() else (weights / weights.mean()).astype("f")


def noticing_weights(fit: Fit) -> Fit:
    """Warn where `fit(X, y, third)` seems to mean weights, as it does in most of scikit-learn."""

    @functools.wraps(fit)
    def checked(self: Any, *arguments: Any, **keywords: Any) -> Any:
        if len(arguments) > 2 and _look_like_weights(arguments[2]):
            warn(
                "fit's third argument is groups, and these look like weights: pass weights as "
                "sample_weight=..., or groups as groups=... to silence this",
                UserWarning,
            )
        return fit(self, *arguments, **keywords)

    return cast(Fit, checked)


def _look_like_weights(third: Any) -> bool:
    """Numbers that are fractions, or that would make very few groups or hardly any."""
    values = np.asarray(third, dtype=object).ravel().tolist()
    if not values or not all(isinstance(v, int | float | np.number) and v >= 0 for v in values):
        return False
    n_distinct = len(set(values))
    return (
        "weight" in str(getattr(third, "name", "")).lower()
        or any(value % 1 for value in values)
        or not _FEW_GROUPS < n_distinct <= len(values) / 2
    )
