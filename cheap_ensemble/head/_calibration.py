"""Split conformal ranges for a new observation.

A row's score is |y - p| / sqrt(S² + σ²), with S the bootstrap's standard error and σ² the mean
squared residual. Taking σ² from the calibration rows alone would flatter their scores beside a
new row's. So σ² is the mean over the n calibration rows and the new one: all n + 1 scores are
then exchangeable, the coverage is exact, and no row is spent on the estimate.

Where the networks predict their own noise variance, that takes the place of σ², row by row.
"""

import math
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import special

from cheap_ensemble._checks import check_fraction
from cheap_ensemble.stats import finite_array

_ROWS_AT_ONCE = 256
_SMALLEST_SPREAD = 1e-150


@dataclass(frozen=True, eq=False)
class Calibration:
    """What `Prediction.calibrate` learned: `Calibration(**calibration.to_dict())` rebuilds it.

    Attributes:
        residuals: |y - point| on the calibration rows, shape (n, *out).
        standard_errors: the standard error of I_O on those rows, the same shape.
        noise_variances: the variance that the networks predicted there, or None if they give none.
    """

    residuals: NDArray[np.float64]
    standard_errors: NDArray[np.float64]
    noise_variances: NDArray[np.float64] | None = None

    def __post_init__(self) -> None:
        optional = () if self.noise_variances is None else ("noise_variances",)
        for name in ("residuals", "standard_errors", *optional):
            values = finite_array(name, getattr(self, name))
            if values.ndim == 0 or (values < 0).any():
                raise ValueError(f"{name} must be an array without negative values")
            object.__setattr__(self, name, values)
            if values.shape != self.residuals.shape:
                raise ValueError(
                    f"residuals and {name} must have one shape, "
                    f"got {self.residuals.shape} and {values.shape}"
                )

    def to_dict(self) -> dict[str, Any]:
        """Nested lists, ready for JSON."""
        return {name: values.tolist() for name, values in vars(self).items() if values is not None}


def normal_half_widths(interval_halves: NDArray, noise: NDArray, coverage: float) -> NDArray:
    """Without calibration: normal noise and the confidence interval, added as variances are."""
    return np.sqrt(special.ndtri((1 + coverage) / 2) ** 2 * noise + interval_halves**2)


def half_widths(
    calibration: Calibration,
    standard_errors: NDArray,
    coverage: float,
    noise: NDArray | None = None,
) -> NDArray:
    """Half the range of each new row, from its standard error; both of shape (rows, *out)."""
    n_rows, *out = calibration.residuals.shape
    if list(standard_errors.shape[1:]) != out:
        raise ValueError(
            f"the calibration is for outputs of shape {tuple(out)} a row, "
            f"and this prediction has {standard_errors.shape[1:]}"
        )
    rank = _conformal_rank(n_rows, coverage)
    if calibration.noise_variances is not None:
        if noise is None:
            raise ValueError(
                "the calibration used the networks' own variance, and this prediction has none: "
                "predict with the same variance="
            )
        spread = np.sqrt(calibration.standard_errors**2 + calibration.noise_variances)
        scores = calibration.residuals / np.maximum(spread, _SMALLEST_SPREAD)
        limit = np.partition(scores, rank - 1, axis=0)[rank - 1]
        return limit * np.maximum(np.sqrt(standard_errors**2 + noise), _SMALLEST_SPREAD)
    widths = np.empty(standard_errors.shape)
    for output in np.ndindex(*out):
        column = (slice(None), *output)
        residuals = calibration.residuals[column]
        unit = residuals.max() or 1.0  # Keeps fourth powers in range.
        squares = _squared_half_widths(
            (residuals / unit) ** 2,
            (calibration.standard_errors[column] / unit) ** 2,
            (standard_errors[column] / unit) ** 2,
            rank,
        )
        widths[column] = unit * np.sqrt(squares)
    return widths


def _conformal_rank(n_rows: int, coverage: float) -> int:
    # As a fraction, or 0.9 · 10 could round up to the next rank.
    level = Fraction(check_fraction("coverage", coverage)).limit_denominator(10**12)
    rank = max(math.ceil(level * (n_rows + 1)), 1)
    if rank > n_rows:
        needed = math.ceil(level / (1 - level)) if level < 1 else 10**12
        raise ValueError(
            f"coverage={coverage:g} needs at least {needed} calibration rows, got {n_rows}: "
            "add rows or lower the coverage"
        )
    return rank


def _squared_half_widths(
    squared_residuals: NDArray, variances: NDArray, new_variances: NDArray, rank: int
) -> NDArray:
    """For each new row, the squared residual at which its score passes `rank` calibration rows."""
    n = len(squared_residuals) + 1
    total = squared_residuals.sum()
    linear = n * variances + total - squared_residuals

    def ties(new_variance: Any, rows: Any) -> NDArray:
        # The scores tie at the positive root u of u² + linear·u = constant.
        constant = squared_residuals[rows] * (n * new_variance + total)
        divisor = linear[rows] + np.sqrt(linear[rows] ** 2 + 4 * constant)
        return 2 * constant / np.where(divisor > 0, divisor, 1)

    # Ties grow with the new row's variance. So among new rows of similar variance, only the few
    # calibration rows near the rank at either end can take it, which avoids an n × rows table.
    result = np.empty_like(new_variances)
    order = np.argsort(new_variances)
    for start in range(0, len(order), _ROWS_AT_ONCE):
        chunk = order[start : start + _ROWS_AT_ONCE]
        least, most = (ties(new_variances[chunk[end]], slice(None)) for end in (0, -1))
        floor, ceiling = (np.partition(end, rank - 1)[rank - 1] for end in (least, most))
        below = most < floor * (1 - 1e-9)
        open_rows = ~below & (least <= ceiling * (1 + 1e-9))
        place = rank - 1 - int(below.sum())
        result[chunk] = np.partition(ties(new_variances[chunk, None], open_rows), place)[:, place]
    return result
