"""The predictive head: from trained members to predictions with intervals."""

from cheap_ensemble.head._batches import numbers_as_tensors
from cheap_ensemble.head._calibration import Calibration, half_widths
from cheap_ensemble.head._calling import Calling, Place, find_call, trainer_call
from cheap_ensemble.head._columns import column_names, in_trained_order
from cheap_ensemble.head._copies import InputCopies
from cheap_ensemble.head._diagnostics import IntervalWarning
from cheap_ensemble.head._ensemble import CheapEnsemble
from cheap_ensemble.head._hooks import (
    attributes_restored,
    batch_hooks_of,
    members_predicting,
    stage_set,
)
from cheap_ensemble.head._links import Link
from cheap_ensemble.head._options import OutputOptions
from cheap_ensemble.head._outputs import MemberOutputs
from cheap_ensemble.head._parts import parts_of
from cheap_ensemble.head._prediction import Prediction
from cheap_ensemble.head._record import TrainingRecord
from cheap_ensemble.head._trial import warn_about_output
