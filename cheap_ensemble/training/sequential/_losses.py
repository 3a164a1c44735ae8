"""Following the losses of a real Trainer's fit: a sequential member's, or the host's."""

import warnings
from typing import Any

import lightning as L
import torch
from lightning.pytorch.utilities.data import extract_batch_size
from torch import Tensor

from cheap_ensemble.plan import Member
from cheap_ensemble.training.job import LearningCurve, pick_validation_loss, returned_loss


class LossRecorder(L.Callback):
    """Collects what the steps return, until the epoch's loss is asked for."""

    def __init__(self, member: Member, patience: int | None) -> None:
        self.curve, self._member = LearningCurve(patience), member
        self._losses: list[Tensor] = []
        self._returned: list[tuple[Any, int]] = []

    def on_train_batch_end(
        self, trainer: L.Trainer, module: L.LightningModule, outputs: Any, *_: Any
    ) -> None:
        if (loss := returned_loss(outputs)) is not None:
            self._losses.append(loss.detach().float() * trainer.accumulate_grad_batches)
            if self.curve.first_loss is None:
                self.curve.first_loss = float(self._losses[0])

    def on_validation_batch_end(
        self,
        trainer: L.Trainer,
        module: L.LightningModule,
        outputs: Any,
        batch: Any,
        batch_idx: int,
        dataloader_idx: int = 0,
    ) -> None:
        if dataloader_idx == 0 and (loss := returned_loss(outputs)) is not None:
            self._returned.append((loss, _n_rows(batch)))

    def training_loss(self) -> float | None:
        """The mean since the last call. A masked loss is NaN for a batch without any label."""
        losses, self._losses = self._losses, []
        return float(torch.stack(losses).nanmean()) if losses else None

    def validation_loss(self, trainer: Any) -> float | None:
        """For the validation that is ending. What training has logged does not count."""
        returned, self._returned = self._returned, []
        rows = sum(size for _, size in returned)
        mean = sum(float(loss) * size for loss, size in returned) / rows if rows else None
        logged = trainer._results.metrics(on_step=False)["callback"]
        loss = pick_validation_loss(logged, mean)
        return None if loss is None else float(loss)


def _n_rows(batch: Any) -> int:
    """Lightning cannot size every batch, such as a graph or a list of molecules."""
    try:
        with warnings.catch_warnings(action="ignore"):
            return extract_batch_size(batch)
    except Exception:
        return 1
