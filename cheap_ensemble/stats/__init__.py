"""The Cheap Bootstrap (Lam, arXiv:2202.00090) on NumPy and SciPy alone."""

from cheap_ensemble.stats._critical import critical_value
from cheap_ensemble.stats._intervals import ConfidenceInterval, nested_interval
from cheap_ensemble.stats._region import ConfidenceRegion
from cheap_ensemble.stats._schemes import (
    Bootstrap,
    ByGroup,
    CircularBlocks,
    Resampling,
    Stratified,
    Subsample,
)

__all__ = [
    "Bootstrap",
    "ByGroup",
    "CircularBlocks",
    "ConfidenceInterval",
    "ConfidenceRegion",
    "Resampling",
    "Stratified",
    "Subsample",
    "critical_value",
    "nested_interval",
]
