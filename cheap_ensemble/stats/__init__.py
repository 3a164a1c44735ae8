"""The Cheap Bootstrap (Lam, arXiv:2202.00090), without torch."""

from cheap_ensemble.stats._bootstrap import cheap_bootstrap
from cheap_ensemble.stats._budget import Spending, spend
from cheap_ensemble.stats._critical import critical_value
from cheap_ensemble.stats._edgeworth import Cumulants, coverage_coefficient
from cheap_ensemble.stats._intervals import (
    ConfidenceInterval,
    finite_array,
    interval_from_means,
    nested_interval,
    standard_error,
)
from cheap_ensemble.stats._nested import NestedBootstrapResult, nested_bootstrap
from cheap_ensemble.stats._planner import HalfWidth, expected_half_width, resamples_for_inflation
from cheap_ensemble.stats._region import ConfidenceRegion, region_from_means
from cheap_ensemble.stats._result import CheapBootstrapResult
from cheap_ensemble.stats._schemes import (
    SMALLEST_NOISY_FRACTION,
    Bootstrap,
    ByGroup,
    CircularBlocks,
    Resampling,
    Rows,
    Stratified,
    Subsample,
    check_for_noisy_runs,
)
from cheap_ensemble.stats._subsampling import (
    BagOfLittleBootstraps,
    MOutOfN,
    SubsampledDoubleBootstrap,
)

__all__ = [
    "BagOfLittleBootstraps",
    "Bootstrap",
    "ByGroup",
    "CheapBootstrapResult",
    "CircularBlocks",
    "ConfidenceInterval",
    "ConfidenceRegion",
    "Cumulants",
    "HalfWidth",
    "MOutOfN",
    "NestedBootstrapResult",
    "Resampling",
    "Stratified",
    "Subsample",
    "SubsampledDoubleBootstrap",
    "cheap_bootstrap",
    "coverage_coefficient",
    "critical_value",
    "expected_half_width",
    "nested_bootstrap",
    "nested_interval",
    "resamples_for_inflation",
]
