"""Many members as one batched model, wherever that gives the sequential engine's members."""

from cheap_ensemble.training.stacked._batching import stack_batches
from cheap_ensemble.training.stacked._loop import train_stack
from cheap_ensemble.training.stacked._optimizer import stackable_optimizer
from cheap_ensemble.training.stacked._sizing import Perceptron, Stacking
from cheap_ensemble.training.stacked._stack import Stack, named_tensors
from cheap_ensemble.training.stacked._vmapped import (
    VmappedSteps,
    failures_as_stacking_errors,
    precision_plugin,
    python_random_unused,
    python_state_unchanged,
)
