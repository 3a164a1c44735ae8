"""Perceptrons as plain tensors: the estimators' networks, and the kernel that trains and runs them.

It imports no Lightning, so that a saved estimator predicts without waiting for it.
"""

from cheap_ensemble.perceptron._batch_run import BatchRun, RowTable, whole_table
from cheap_ensemble.perceptron._curve_network import CurveNetwork, ramps
from cheap_ensemble.perceptron._kernel.calls import Kernel, has_kernel, kernel_for
from cheap_ensemble.perceptron._network import (
    CENTRES,
    GATES,
    HEIGHTS,
    IGNORED_LABEL,
    LINEAR,
    SCALING,
    SLOPES,
    Network,
    recognise_network,
)
from cheap_ensemble.perceptron._outputs import perceptron_outputs
from cheap_ensemble.perceptron._stack import WeightStack, held_tensors
from cheap_ensemble.perceptron._standardized import Standardized, standardize
from cheap_ensemble.perceptron._table_loss import TableLoss
