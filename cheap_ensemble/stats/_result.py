"""What `cheap_bootstrap` returns, and the intervals and regions that follow from it."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import special

from cheap_ensemble._checks import check_count
from cheap_ensemble.stats._critical import student_quantile, upper_tail
from cheap_ensemble.stats._intervals import ConfidenceInterval, interval_around, root_mean_square
from cheap_ensemble.stats._region import ConfidenceRegion, check_enough_resamples, hotelling_region


class Origin(NamedTuple):
    """What a later call needs in order to add resamples, and a region to tell rounding apart."""

    sizes: list[int]
    schemes: list[dict[str, Any]]
    subsample_entropy: int
    precision: float


@dataclass(frozen=True, eq=False)
class CheapBootstrapResult:
    """The outcome of `cheap_bootstrap`, for a statistic of shape (...).

    Attributes:
        estimate: the statistic on the data, shape (...).
        standard_error: S, the root mean square of `deviations`, shape (...).
        confidence_interval: `low` and `high`, each of shape (...).
        bootstrap_distribution: the statistic on each resample, shape (..., B).
        deviations: each resample's stand-in for `estimate - truth`, shape (..., B). It is
            `bootstrap_distribution - estimate`, centred and scaled as a subsampling scheme needs.
    """

    estimate: Any
    standard_error: Any
    confidence_interval: ConfidenceInterval
    bootstrap_distribution: NDArray[np.float64] = field(repr=False)
    deviations: NDArray[np.float64] = field(repr=False)
    _origin: Origin = field(repr=False)

    @property
    def n_resamples(self) -> int:
        """How many resamples were drawn (B in the paper)."""
        return self.deviations.shape[-1]

    def interval(
        self,
        confidence_level: float = 0.95,
        alternative: str = "two-sided",
        *,
        n_resamples: int | None = None,
    ) -> ConfidenceInterval:
        """The interval at any level, with no new evaluation of the statistic.

        Args:
            confidence_level: How often such an interval should hold, strictly between 0 and 1.
            alternative: "two-sided", "less" (an upper bound) or "greater" (a lower bound).
            n_resamples: Use only this many of the first resamples. None means all.

        Returns:
            `(low, high)`, each shaped like `estimate`.

        Raises:
            ValueError: If an argument is out of range.
        """
        if n_resamples is not None and check_count("n_resamples", n_resamples) > self.n_resamples:
            raise ValueError(f"n_resamples must be at most {self.n_resamples}, got {n_resamples}")
        deviations = np.moveaxis(self.deviations, -1, 0)[:n_resamples]
        return student_interval(self.estimate, deviations, confidence_level, alternative)

    def standard_error_interval(
        self, confidence_level: float = 0.95, alternative: str = "two-sided"
    ) -> ConfidenceInterval:
        """An interval for the estimate's true standard error (Lam 2022, appendix A.1).

        B·S² over its square is chi-squared on B degrees of freedom. The paper's σ is sqrt(n)
        times this standard error.

        Args:
            confidence_level: How often such an interval should hold, strictly between 0 and 1.
            alternative: "two-sided", "less" (an upper bound) or "greater" (a lower bound).

        Returns:
            `(low, high)`, each shaped like `standard_error`.

        Raises:
            ValueError: If an argument is out of range.
        """
        tail, half = upper_tail(confidence_level, alternative), self.n_resamples / 2
        low = self.standard_error * np.sqrt(half / special.gammainccinv(half, tail))
        high = self.standard_error * np.sqrt(half / special.gammaincinv(half, tail))
        return ConfidenceInterval(
            0 * low if alternative == "less" else low,
            high + np.inf if alternative == "greater" else high,
        )

    def confidence_region(self, confidence_level: float = 0.95) -> ConfidenceRegion:
        """Hotelling's ellipsoid for all d values of the statistic at once, flattened.

        Args:
            confidence_level: How often it should hold all d true values.

        Returns:
            A `ConfidenceRegion`.

        Raises:
            ValueError: With fewer than d resamples, or if a value is constant or follows linearly
                from the others.
        """
        center = np.ravel(self.estimate)
        check_enough_resamples(len(center), self.n_resamples, needed=len(center))
        return hotelling_region(
            center,
            self.deviations.reshape(len(center), -1).T,
            degrees=self.n_resamples,
            rounding=self._origin.precision * np.abs(center),
            confidence_level=confidence_level,
        )


def student_interval(
    estimate: Any, deviations: NDArray, confidence_level: float, alternative: str
) -> ConfidenceInterval:
    """`estimate ± t(B)·S`, for `deviations` of shape (B, ...)."""
    t = student_quantile(len(deviations), upper_tail(confidence_level, alternative))
    return interval_around(estimate, t * root_mean_square(deviations), alternative)
