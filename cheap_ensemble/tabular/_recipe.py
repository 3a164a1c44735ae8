"""The network, and how it is trained. docs/estimators.md gives the reasons."""

import math
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from torch import nn

from cheap_ensemble.perceptron import CurveNetwork, Standardized

NETWORKS = ("plain", "curves")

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
_RAMPS = 24
# Penalties on the scale of a gradient's noise, which falls with the root of the rows.
_HEIGHT_PENALTY, _GATE_PENALTY = 0.02, 0.06
# Gates and curves must learn before the layers behind them have fitted the noise.
_CURVE_RATE = 4


@dataclass(frozen=True)
class Architecture:
    """Saved with a model, so that a later recipe still opens it."""

    n_inputs: int
    n_scaled: int
    hidden: list[int]
    n_outputs: int
    scales_targets: bool
    activation: str = "gelu"
    n_ramps: int = 0
    """The pieces of each input's curve. 0 means a plain perceptron."""
    height_penalty: float = 0.0
    gate_penalty: float = 0.0

    def with_curves(self, n_rows: int) -> "Architecture":
        """The more inputs there are, the more of them look useful by chance."""
        return replace(
            self,
            n_ramps=_RAMPS,
            height_penalty=_HEIGHT_PENALTY / math.sqrt(n_rows),
            gate_penalty=_GATE_PENALTY * math.log(self.n_inputs + 1) / math.sqrt(n_rows),
        )

    def build(self) -> Standardized:
        layers: list[Any] = []
        for sizes in pairwise([self.n_inputs, *self.hidden, self.n_outputs]):
            layers += [nn.Linear(*sizes), _ACTIVATIONS[self.activation]()]
        with torch.no_grad():
            for parameter in layers[0].parameters():
                parameter.mul_(_FIRST_LAYER_GAIN)
        n_targets = self.n_outputs if self.scales_targets else 0
        body: Any = nn.Sequential(*layers[:-1])
        if self.n_ramps:
            linear = nn.Linear(self.n_inputs, self.n_outputs)
            linear.weight.detach().mul_(_FIRST_LAYER_GAIN)
            penalties = self.height_penalty, self.gate_penalty
            body = CurveNetwork(body, linear, self.n_scaled, self.n_ramps, *penalties)
        return Standardized(body, self.n_inputs, self.n_scaled, n_targets).float()


@dataclass(frozen=True)
class Optimizer:
    """AdamW, at a constant rate or with a cosine decay to zero over `decay_epochs`."""

    learning_rate: float
    weight_decay: float
    has_curves: bool = False
    decay_epochs: int | None = None

    def __call__(self, parameters: Any) -> Any:
        if self.has_curves:
            gates, heights, *others = parameters
            rate = _CURVE_RATE * self.learning_rate
            curves = {"params": [gates, heights], "lr": rate, "weight_decay": 0.0}
            parameters = [{"params": others}, curves]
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
