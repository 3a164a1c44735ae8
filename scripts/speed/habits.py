"""What 29 more members add to the fit of a small classifier with everyday habits."""

import tempfile
from collections.abc import Callable, Collection
from functools import partial
from pathlib import Path
from typing import Any

import lightning as L
import torch
import torch.nn.functional as F
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint
from lightning.pytorch.loggers import CSVLogger
from torch import Tensor, nn
from torch.utils.data import DataLoader, TensorDataset
from torchmetrics.classification import MulticlassAccuracy

import cheap_ensemble as ce
from speed.measuring import interleaved

_ROWS, _VALIDATION_ROWS, _FEATURES, _BATCH_SIZE, _EPOCHS = 480, 120, 12, 32, 20


class Classifier(L.LightningModule):
    """12-32-2, and it only logs its loss."""

    def __init__(self) -> None:
        super().__init__()
        self.network: nn.Module = nn.Sequential(
            nn.Linear(_FEATURES, 32), nn.ReLU(), nn.Linear(32, 2)
        )

    def forward(self, x: Tensor) -> Tensor:
        return self.network(x)

    def loss(self, logits: Tensor, y: Tensor) -> Tensor:
        return F.cross_entropy(logits, y)

    def watch(self, stage: str, logits: Tensor, y: Tensor, loss: Tensor) -> None:
        self.log(f"{stage}_loss", loss)

    def step(self, stage: str, batch: Any) -> Tensor:
        logits = self(batch[0])
        loss = self.loss(logits, batch[1])
        self.watch(stage, logits, batch[1], loss)
        return loss

    def training_step(self, batch: Any) -> Tensor:
        return self.step("train", batch)

    def validation_step(self, batch: Any) -> None:
        self.step("val", batch)

    def configure_optimizers(self) -> Any:
        return torch.optim.Adam(self.parameters(), 1e-3)


class Metrics(Classifier):
    def __init__(self) -> None:
        super().__init__()
        self.train_accuracy, self.val_accuracy = MulticlassAccuracy(2), MulticlassAccuracy(2)

    def watch(self, stage: str, logits: Tensor, y: Tensor, loss: Tensor) -> None:
        super().watch(stage, logits, y, loss)
        metric = getattr(self, f"{stage}_accuracy")
        metric(logits, y)
        self.log(f"{stage}_accuracy", metric, on_epoch=True)


class Item(Classifier):
    def watch(self, stage: str, logits: Tensor, y: Tensor, loss: Tensor) -> None:
        right = logits.argmax(1).cpu().numpy() == y.cpu().numpy()
        self.log_dict({f"{stage}_loss": loss.item(), f"{stage}_accuracy": float(right.mean())})


class EpochHooks(Classifier):
    """Collects its steps' outputs, and logs from them when the epoch ends."""

    def __init__(self) -> None:
        super().__init__()
        self.outputs: dict[str, list[Tensor]] = {"train": [], "val": []}

    def watch(self, stage: str, logits: Tensor, y: Tensor, loss: Tensor) -> None:
        super().watch(stage, logits, y, loss)
        self.outputs[stage].append(loss.detach())

    def on_validation_epoch_end(self) -> None:
        self.log("val_worst", torch.stack(self.outputs["val"]).max())
        self.outputs["val"].clear()

    def on_train_epoch_end(self) -> None:
        self.log("train_worst", torch.stack(self.outputs["train"]).max())
        self.outputs["train"].clear()


class StepHook(Classifier):
    def on_before_optimizer_step(self, optimizer: Any) -> None:
        self.log_dict(L.pytorch.utilities.grad_norm(self, 2))


class Plateau(Classifier):
    def configure_optimizers(self) -> Any:
        optimizer = super().configure_optimizers()
        scheduler = torch.optim.lr_scheduler.ReduceLROnPlateau(optimizer, "min", 0.7, 1, 0.05)
        return {"optimizer": optimizer, "lr_scheduler": scheduler, "monitor": "val_loss"}


class Gaussian(Classifier):
    def loss(self, logits: Tensor, y: Tensor) -> Tensor:
        return F.gaussian_nll_loss(logits[:, 0], y.float(), F.softplus(logits[:, 1]))


class Together(Metrics, EpochHooks, Plateau):
    """Its Trainer adds early stopping, a checkpoint and a CSV logger."""


class Recurrent(Classifier):
    """Reads the features as a series of twelve steps."""

    kind: Callable[..., nn.Module] = nn.LSTM

    def __init__(self) -> None:
        super().__init__()
        self.cell, self.network = self.kind(1, 16, batch_first=True), nn.Linear(16, 2)

    def forward(self, x: Tensor) -> Tensor:
        return self.network(self.cell(x[..., None])[0][:, -1])


class GatedRecurrent(Recurrent):
    kind = nn.GRU


MODULES: dict[str, type[Classifier]] = {
    "only logs its loss": Classifier,
    "torchmetrics": Metrics,
    ".item(), .numpy()": Item,
    "epoch hooks": EpochHooks,
    "step hook": StepHook,
    "ReduceLROnPlateau": Plateau,
    "gaussian_nll_loss": Gaussian,
    "all together": Together,
    "LSTM": Recurrent,
    "GRU": GatedRecurrent,
}


def fit(kind: type[Classifier], epochs: int, with_callback: bool) -> str | None:
    """Returns the engine that trained the other members."""
    generator = torch.Generator().manual_seed(0)
    X = torch.randn(_ROWS + _VALIDATION_ROWS, _FEATURES, generator=generator)
    y = (X[:, 0] * X[:, 1] + X[:, 2] + torch.randn(len(X), generator=generator) > 0).long()
    training = DataLoader(TensorDataset(X[:_ROWS], y[:_ROWS]), _BATCH_SIZE, shuffle=True)
    validation = DataLoader(TensorDataset(X[_ROWS:], y[_ROWS:]), _BATCH_SIZE)
    bootstrap = ce.CheapBootstrapCallback()
    callbacks: list[L.Callback] = [bootstrap] if with_callback else []
    with tempfile.TemporaryDirectory() as folder:
        if kind is Together:
            callbacks.append(EarlyStopping("val_accuracy", patience=epochs, mode="max"))
            callbacks.append(ModelCheckpoint(Path(folder, "checkpoints"), monitor="val_loss"))
        torch.manual_seed(0)
        L.Trainer(
            max_epochs=epochs,
            callbacks=callbacks,
            logger=kind is Together and CSVLogger(folder),
            enable_checkpointing=kind is Together,
            enable_progress_bar=False,
            enable_model_summary=False,
        ).fit(kind(), training, validation)
    return None if bootstrap.ensemble is None else bootstrap.ensemble.engine


def habits(repeats: int, names: Collection[str] = MODULES) -> None:
    print(f"{'':20}one fit, s  fits added  engine")
    for name in names:
        fit(MODULES[name], 1, with_callback=True)
        runs = {str(both): partial(fit, MODULES[name], _EPOCHS, both) for both in (False, True)}
        (alone, _), (both, engine) = interleaved(runs, repeats).values()
        print(f"{name:20}{alone:10.2f}{both / alone - 1:12.1f}  {engine}")
