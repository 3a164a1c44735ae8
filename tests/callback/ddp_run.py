"""A user's two-process script. Usage: ddp_run.py STRATEGY ENGINE"""

import os
import sys

import lightning as L
import torch
import torchmetrics
from torch.utils.data import DataLoader, TensorDataset

import cheap_ensemble as ce
from tests.training.models import Counting, numbered_table


class Descending(Counting):
    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), 1e-4)


class Reporting(Descending):
    """Notes each fit, and uses a metric that would wait for the other process."""

    def __init__(self, lr=0.001):
        super().__init__(lr)
        self.error = torchmetrics.MeanMetric()

    def validation_step(self, batch, batch_idx):
        self.error.update(self.loss(batch))
        self.log("val_loss", self.error)

    def on_train_end(self):
        # By its descriptor, since members that name the file write to copies of their own.
        with open(os.open("fits.txt", os.O_WRONLY | os.O_CREAT | os.O_APPEND), "a") as file:  # noqa: PTH123
            print(os.environ["LOCAL_RANK"], self.trainer.world_size, file=file)


if __name__ == "__main__":
    strategy, engine = sys.argv[1:]
    callback = ce.CheapBootstrapCallback(n_members=2, n_resamples=2, engine=engine)
    rows = TensorDataset(*numbered_table())
    trainer = L.Trainer(
        accelerator="cpu", devices=2, strategy=strategy, max_epochs=2, callbacks=[callback]
    )
    host = Descending() if engine == "stacked" else Reporting()
    trainer.fit(host, DataLoader(rows, 11, shuffle=True), DataLoader(rows, 11))
    callback.ensemble.save(f"rank-{trainer.global_rank}")
