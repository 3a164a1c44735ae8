"""Many members as one batched model, wherever that gives the sequential engine's members."""

from cheap_ensemble.training._stacked.loop import train_stack
from cheap_ensemble.training._stacked.rehearsal import rehearse
from cheap_ensemble.training._stacked.sizing import Stacking

__all__ = ["Stacking", "rehearse", "train_stack"]
