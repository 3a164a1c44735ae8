"""The engine that defines a member: one Lightning fit for each."""

from cheap_ensemble.training.sequential._fit import train_member
from cheap_ensemble.training.sequential._losses import LossRecorder
