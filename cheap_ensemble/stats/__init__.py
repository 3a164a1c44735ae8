"""The Cheap Bootstrap (Lam, arXiv:2202.00090), without torch."""

from cheap_ensemble.stats._bootstrap import cheap_bootstrap
from cheap_ensemble.stats._critical import critical_value
from cheap_ensemble.stats._edgeworth import Cumulants, coverage_coefficient
from cheap_ensemble.stats._intervals import ConfidenceInterval, nested_interval
from cheap_ensemble.stats._nested import NestedBootstrapResult, nested_bootstrap
from cheap_ensemble.stats._planner import HalfWidth, expected_half_width, resamples_for_inflation
from cheap_ensemble.stats._region import ConfidenceRegion
from cheap_ensemble.stats._result import CheapBootstrapResult
from cheap_ensemble.stats._schemes import (
    Bootstrap,
    ByGroup,
    CircularBlocks,
    Resampling,
    Stratified,
    Subsample,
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
