"""Many members as one batched model, wherever that gives the sequential engine's members."""

from cheap_ensemble.training.stacked._engine import Stacking, check_stacking, train_stack
from cheap_ensemble.training.stacked.perceptrons import PerceptronStacking
