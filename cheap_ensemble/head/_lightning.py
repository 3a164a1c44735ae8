"""The ensemble as a LightningModule, for `Trainer.predict`."""

from typing import TYPE_CHECKING, Any

import lightning as L

from cheap_ensemble.head._prediction import Prediction

if TYPE_CHECKING:
    from cheap_ensemble.head._ensemble import CheapEnsemble


class EnsemblePredictor(L.LightningModule):
    def __init__(self, ensemble: "CheapEnsemble") -> None:
        super().__init__()
        self.ensemble = ensemble

    def predict_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> Prediction:
        return self.ensemble._predict_batch(batch)
