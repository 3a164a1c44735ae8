"""The estimators' networks, and the kernel that trains and runs perceptrons. No Lightning here."""

from cheap_ensemble.perceptron._curve_network import CurveNetwork, ramps
from cheap_ensemble.perceptron._standardized import Standardized, standardize
from cheap_ensemble.perceptron._table_loss import TableLoss
