"""Hotelling confidence regions for several quantities at once (Lam 2022, appendix A.2)."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import special

from cheap_ensemble._checks import check_fraction, check_positive
from cheap_ensemble.stats._intervals import finite_array


@dataclass(frozen=True, eq=False)
class ConfidenceRegion:
    """The ellipsoid of all x with `(x - center)ᵀ · covariance⁻¹ · (x - center) ≤ threshold`.

    Attributes:
        center: the estimate, shape (d,).
        covariance: its estimated covariance, shape (d, d).
        threshold: the critical value of Hotelling's T².
        confidence_level: the chance that the region holds all d true values at once.
    """

    center: NDArray[np.float64]
    covariance: NDArray[np.float64]
    threshold: float
    confidence_level: float

    def contains(self, x: ArrayLike) -> bool | NDArray[np.bool_]:
        """Whether the region holds a point.

        Args:
            x: One point, of shape (d,), or several, of shape (..., d).

        Returns:
            True or False, or an array of those.

        Raises:
            ValueError: If the last axis does not have d values.
        """
        points = np.atleast_1d(finite_array("x", x))
        if points.shape[-1] != len(self.center):
            raise ValueError(f"x must have shape (..., {len(self.center)}), got {points.shape}")
        spread = np.sqrt(np.diag(self.covariance))
        correlation = self.covariance / np.outer(spread, spread)
        offsets = ((points - self.center) / spread).reshape(-1, len(spread)).T
        distances = np.sum(offsets * np.linalg.solve(correlation, offsets), axis=0)
        inside = (distances <= self.threshold).reshape(points.shape[:-1])
        return inside if inside.ndim else bool(inside)


def region_from_means(
    point: ArrayLike,
    resample_means: ArrayLike,
    *,
    rho: float,
    confidence_level: float,
    scale: float = 1.0,
) -> ConfidenceRegion:
    """The multivariate I_M, from `point` of shape (d,) and `resample_means` of shape (B, d).

    The point's covariance is data + noise / R0. A resample mean's, times scale², is
    data + scale²·noise / R. So max(1, 1/(scale·rho)²) times the second bounds the first in every
    direction. As in `critical_value`, a scale above 1 gets no discount.
    """
    center, means = finite_array("point", point), finite_array("resample_means", resample_means)
    if center.ndim != 1 or means.shape[1:] != center.shape:
        raise ValueError(
            "point must have shape (d,) and resample_means (B, d), "
            f"got {center.shape} and {means.shape}"
        )
    check_enough_resamples(len(center), len(means), needed=len(center) + 1)
    scale, rho = check_positive("scale", scale), check_positive("rho", rho)
    widening = scale * max(1, 1 / (min(scale, 1) * rho))
    return hotelling_region(
        center,
        widening * (means - means.mean(0)),
        degrees=len(means) - 1,
        rounding=widening * relative_precision(resample_means) * np.abs(means).max(0),
        confidence_level=confidence_level,
    )


def relative_precision(values: ArrayLike) -> float:
    dtype = np.asarray(values).dtype
    return float(np.finfo(dtype if dtype.kind == "f" else np.float64).eps)


def check_enough_resamples(dimension: int, n_resamples: int, needed: int) -> None:
    if dimension == 0:
        raise ValueError("a region needs at least one quantity, got none")
    if n_resamples < needed:
        raise ValueError(
            f"a region for {dimension} quantities needs at least {needed} resamples, "
            f"got n_resamples={n_resamples}: add resamples or ask about fewer quantities"
        )


def hotelling_region(
    center: NDArray, deviations: NDArray, degrees: int, rounding: NDArray, confidence_level: float
) -> ConfidenceRegion:
    """`deviations` has shape (B, d); `rounding` is the rounding error of each of its columns."""
    level = check_fraction("confidence_level", confidence_level)
    _check_full_rank(deviations, rounding)
    dimension = len(center)
    spare = degrees - dimension + 1
    threshold = dimension * degrees / spare * float(special.fdtri(dimension, spare, level))
    return ConfidenceRegion(center, deviations.T @ deviations / degrees, threshold, level)


def _check_full_rank(deviations: NDArray, rounding: NDArray) -> None:
    spread = np.sqrt(np.mean(deviations**2, axis=0))
    constant = np.flatnonzero(spread <= 2 * rounding)
    if len(constant):
        raise ValueError(
            f"the region is singular: quantity {constant[0]} is constant over the resamples"
        )
    thinnest = np.linalg.svd(deviations / spread, compute_uv=False)[-1] / np.sqrt(len(deviations))
    if thinnest <= max(1e-7, float(np.linalg.norm(rounding / spread))):
        raise ValueError(
            "the region is singular: one quantity is a linear function of the others, as with "
            "a repeated point or probabilities that sum to 1; leave it out"
        )
