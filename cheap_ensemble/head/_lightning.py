"""The ensemble as a LightningModule, for `Trainer.predict`."""

from typing import Any

import lightning as L


class EnsemblePredictor(L.LightningModule):
    def __init__(self, ensemble: Any) -> None:
        super().__init__()
        self.ensemble = ensemble

    def predict_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> Any:
        return self.ensemble._predict_batch(batch)
