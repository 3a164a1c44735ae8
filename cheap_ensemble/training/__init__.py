"""Training the members of a plan: the trainer, its two engines and its workers."""

from cheap_ensemble.training._trainer import EnsembleTrainer

__all__ = ["EnsembleTrainer"]
