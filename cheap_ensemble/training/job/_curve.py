"""One member's learning curve: its record, divergence, and stopping by patience."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, TypeVar

from cheap_ensemble.plan import Member

Value = TypeVar("Value")

# A loss this many times the untrained one is no accident of noise, though it is still finite.
_BLOW_UP = 1e4


class DivergenceError(RuntimeError):
    """A member's training broke down."""


@dataclass
class LearningCurve:
    patience: int | None
    train: list[float] = field(default_factory=list)
    val: list[float] = field(default_factory=list)
    first_loss: float | None = None
    stopped_early: bool = False

    def end_epoch(self, member: Member, loss: float | None, weights_finite: bool) -> None:
        if not weights_finite:
            raise _diverged(
                member, f"its weights are NaN or infinite after epoch {len(self.train)}"
            )
        if loss is not None:
            self.train.append(loss)

    def validated(self, member: Member, loss: float | None) -> bool:
        """Record a validation loss, and say whether these are the weights to return to."""
        if loss is None:
            if self.patience is not None:
                raise ValueError(
                    f"patience={self.patience} needs a validation loss: validation_step must "
                    "log 'val_loss' or return the loss"
                )
            return False
        self.val.append(loss)
        if self.patience is None:
            return False
        if not math.isfinite(loss):
            raise _diverged(member, f"its validation loss is {loss} in epoch {len(self.val) - 1}")
        waited = len(self.val) - 1 - self.val.index(min(self.val))
        self.stopped_early |= waited >= self.patience
        return waited == 0

    def finish(self, member: Member) -> dict[str, Any]:
        """Check the last epoch, and give the curve that the ensemble keeps."""
        if self.train and self.first_loss is not None:
            last = self.train[-1]
            if not math.isfinite(last) or last > _BLOW_UP * max(abs(self.first_loss), 1.0):
                raise _diverged(member, f"its loss went from {self.first_loss:.3g} to {last:.3g}")
        return {
            "train": [loss for loss in self.train if math.isfinite(loss)],
            "val": [loss for loss in self.val if math.isfinite(loss)],
            "stopped_early": self.stopped_early,
        }


def pick_validation_loss(logged: Mapping[str, Value], returned: Value | None) -> Value | None:
    """'val_loss', else the one validation loss logged, else what validation_step returned."""
    if "val_loss" in logged:
        return logged["val_loss"]
    names = [name for name in logged if "val" in name and "loss" in name]
    return logged[names[0]] if len(names) == 1 else returned


def returned_loss(output: Any) -> Any:
    """The loss in what a step returned, if there is one."""
    loss = output.get("loss", output.get("val_loss")) if isinstance(output, Mapping) else output
    is_scalar = hasattr(loss, "numel") and loss.ndim == 0
    return loss if is_scalar else None


def _diverged(member: Member, symptom: str) -> DivergenceError:
    return DivergenceError(
        f"{member} diverged: {symptom}. Lower the learning rate, clip gradients, "
        "or look for unscaled or non-finite data"
    )
