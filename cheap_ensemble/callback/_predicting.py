"""The callback's part in `Trainer.predict`."""

import warnings
from typing import Any

import lightning as L

from cheap_ensemble.head import CheapEnsemble, Prediction


class PredictionHooks(L.Callback):
    _ensemble: CheapEnsemble | None
    _batches: list[list[Prediction]] | None
    prediction: Prediction | list[Prediction] | None

    def _ensemble_to_predict(self, host: L.LightningModule) -> CheapEnsemble | None:
        raise NotImplementedError

    def on_predict_start(self, trainer: L.Trainer, pl_module: L.LightningModule) -> None:
        self.prediction = self._batches = None
        if isinstance(getattr(pl_module, "ensemble", None), CheapEnsemble):
            return  # `as_lightning()` returns its own intervals
        self._ensemble = self._ensemble_to_predict(pl_module)
        if self._ensemble is not None:
            self._ensemble.to(pl_module.device)
            self._batches = [[] for _ in trainer.num_predict_batches]

    def on_predict_batch_end(
        self,
        trainer: L.Trainer,
        pl_module: L.LightningModule,
        outputs: Any,
        batch: Any,
        batch_idx: int,
        dataloader_idx: int = 0,
    ) -> None:
        if self._batches is not None and self._ensemble is not None:
            try:
                self._batches[dataloader_idx].append(self._ensemble._predict_batch(batch))
            except Exception as error:  # the host's own predictions must not be lost to this
                self._batches = None
                warnings.warn(f"No intervals for this predict: {error}", stacklevel=2)

    def on_predict_end(self, trainer: L.Trainer, pl_module: L.LightningModule) -> None:
        if self._batches:
            joined = [Prediction.cat(parts) for parts in self._batches if parts]
            self.prediction = joined[0] if len(joined) == 1 else joined
        self._batches = None
        if self._ensemble is not None:
            self._ensemble.cpu()
