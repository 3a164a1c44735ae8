"""The predictive head: from trained members to predictions with intervals."""

from cheap_ensemble.head._calibration import Calibration, half_widths
from cheap_ensemble.head._diagnostics import IntervalWarning
from cheap_ensemble.head._ensemble import CheapEnsemble
from cheap_ensemble.head._links import check_link
from cheap_ensemble.head._outputs import member_outputs
from cheap_ensemble.head._prediction import Prediction
from cheap_ensemble.head._record import TrainingRecord
