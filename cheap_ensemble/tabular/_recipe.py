"""The network, and how it is trained. docs/estimators.md gives the reasons."""

import math
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from torch import nn

from cheap_ensemble.perceptron import Standardized

_ACTIVATIONS = {"gelu": nn.GELU}
# Small first weights start the network almost linear, so that it bends only where the data ask.
_FIRST_LAYER_GAIN = 0.15
_BETAS = (0.9, 0.99)
# Cross-entropy rewards ever larger logits, so classes need the stronger decay.
_DECAY_TIMES_ROWS = {"numbers": 12, "classes": 160}
_MOST_DECAY = 1.0
_BATCH_ROWS = (64, 512)
_STEPS_PER_EPOCH = (4, 16)
_MOST_STEPS = 3200
_EPOCH_LIMITS = (8, 200)


@dataclass(frozen=True)
class Architecture:
    """Saved with a model, so that a later recipe still opens it."""

    n_inputs: int
    n_scaled: int
    hidden: list[int]
    n_outputs: int
    scales_targets: bool
    activation: str = "gelu"

    def build(self) -> Standardized:
        layers: list[Any] = []
        for sizes in pairwise([self.n_inputs, *self.hidden, self.n_outputs]):
            layers += [nn.Linear(*sizes), _ACTIVATIONS[self.activation]()]
        with torch.no_grad():
            for parameter in layers[0].parameters():
                parameter.mul_(_FIRST_LAYER_GAIN)
        n_targets = self.n_outputs if self.scales_targets else 0
        body = nn.Sequential(*layers[:-1])
        return Standardized(body, self.n_inputs, self.n_scaled, n_targets).float()


@dataclass(frozen=True)
class Optimizer:
    """AdamW, at a constant rate or with a cosine decay to zero over `decay_epochs`."""

    learning_rate: float
    weight_decay: float
    decay_epochs: int | None = None

    def __call__(self, parameters: Any) -> Any:
        optimizer = torch.optim.AdamW(
            parameters, self.learning_rate, _BETAS, weight_decay=self.weight_decay
        )
        if self.decay_epochs is None:
            return optimizer
        factor = partial(_cosine, self.decay_epochs)
        return [optimizer], [torch.optim.lr_scheduler.LambdaLR(optimizer, factor)]


def _cosine(n_epochs: int, epoch: int) -> float:
    return (1 + math.cos(math.pi * epoch / n_epochs)) / 2


def default_weight_decay(architecture: Architecture, n_rows: int) -> float:
    """A fixed prior weighs less against more rows."""
    targets = "numbers" if architecture.scales_targets else "classes"
    return min(_DECAY_TIMES_ROWS[targets] / n_rows, _MOST_DECAY)


def default_batch_size(n_rows: int) -> int:
    """Even batches: a last batch of a few rows would count as much as a full one."""
    fewest, most = _STEPS_PER_EPOCH
    rows = np.clip(n_rows / most, *_BATCH_ROWS)
    return math.ceil(n_rows / max(math.ceil(n_rows / rows), fewest))


def default_max_epochs(steps_per_epoch: int) -> int:
    return int(np.clip(_MOST_STEPS // steps_per_epoch, *_EPOCH_LIMITS))
