"""The predictive head: from trained members to predictions with intervals."""

from cheap_ensemble.head._calibration import Calibration
from cheap_ensemble.head._diagnostics import IntervalWarning
from cheap_ensemble.head._ensemble import CheapEnsemble
from cheap_ensemble.head._prediction import Prediction

__all__ = ["Calibration", "CheapEnsemble", "IntervalWarning", "Prediction"]
