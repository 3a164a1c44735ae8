"""What the callback adds to the fit of a small module that cannot be stacked."""

from functools import partial
from typing import Any

import lightning as L
import torch
import torch.nn.functional as F
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import cheap_ensemble as ce
from speed.measuring import interleaved

_STEPS_IN_AN_EPOCH = 32


class ManualClassifier(L.LightningModule):
    def __init__(self) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.net = nn.Sequential(
            nn.Linear(20, 64), nn.ReLU(), nn.Linear(64, 64), nn.ReLU(), nn.Linear(64, 3)
        )

    def training_step(self, batch: Any, batch_idx: int) -> None:
        optimizer: Any = self.optimizers()
        loss = F.cross_entropy(self.net(batch[0]), batch[1])
        optimizer.zero_grad()
        self.manual_backward(loss)
        optimizer.step()
        self.log("train_loss", loss)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.Adam(self.parameters())


def _fit(epochs: int, with_callback: bool) -> None:
    X = torch.randn(64 * _STEPS_IN_AN_EPOCH, 20)
    L.Trainer(
        accelerator="cpu",
        max_epochs=epochs,
        callbacks=[ce.CheapBootstrapCallback()] if with_callback else [],
        logger=False,
        enable_checkpointing=False,
        enable_progress_bar=False,
        enable_model_summary=False,
    ).fit(ManualClassifier(), DataLoader(TensorDataset(X, X[:, :3].argmax(1)), 64, shuffle=True))


def unstackable(repeats: int, seconds_of_30_fits: float = 66.0) -> None:
    """The run is sized by its time, because that decides whether helper processes pay."""
    _fit(1, False)
    epoch = interleaved({"": partial(_fit, 10, False)}, 3)[""].seconds / 10
    epochs = round(seconds_of_30_fits / 30 / epoch)
    runs = {"before": False, "with the callback": True, "after": False}
    timings = interleaved({name: partial(_fit, epochs, v) for name, v in runs.items()}, repeats)
    before, both, after = (timing.seconds for timing in timings.values())
    alone = (before + after) / 2
    print(
        f"With manual optimisation the user's model takes {alone:.2f} s ({epochs} epochs), and 29 "
        f"more members add {both / alone - 1:.1f} times that"
    )
