"""The estimators' loss, which the perceptron path recognises."""

from dataclasses import dataclass

import torch
import torch.nn.functional as F
from torch import Tensor


@dataclass(frozen=True)
class TableLoss:
    """The mean over rows and targets of squared error, or of cross-entropy.

    y has one column for each target, and then one for the row's weight if `weighted`.
    """

    class_counts: tuple[int, ...] = ()
    """For each target, the number of its classes. Empty where the targets are numbers."""
    weighted: bool = False

    def __call__(self, output: Tensor, y: Tensor) -> Tensor:
        y = y.reshape(len(y), -1)
        targets = y[:, :-1] if self.weighted else y
        if self.class_counts:
            pairs = zip(output.split(self.class_counts, 1), targets.long().unbind(1), strict=True)
            losses = torch.stack([F.cross_entropy(*pair, reduction="none") for pair in pairs], 1)
        else:
            losses = (output - targets).square()
        return (losses * y[:, -1:] if self.weighted else losses).mean()
