"""Plain networks that are recognised as perceptrons, trained without running the user's code."""

from cheap_ensemble.training.stacked.perceptrons._check import check_perceptron
from cheap_ensemble.training.stacked.perceptrons._loop import train_perceptrons
from cheap_ensemble.training.stacked.perceptrons._sizing import PerceptronStacking
