"""What the projects' files share."""

from collections.abc import Callable
from typing import Any, NamedTuple

import lightning as L
import numpy as np
import pandas as pd
import torch
import torch.nn.functional as F
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import cheap_ensemble as ce

MakeCallback = Callable[..., ce.CheapBootstrapCallback]
"""The callback's class, with small counts and the engine filled in."""

QUIET: dict[str, Any] = {
    "accelerator": "cpu",
    "enable_progress_bar": False,
    "enable_model_summary": False,
}


class Fitted(NamedTuple):
    callback: ce.CheapBootstrapCallback
    own_predictions: Any
    """What the user's model predicts, by the project's own means."""
    predict: Callable[[ce.CheapEnsemble], ce.Prediction]
    """An ensemble's prediction of the same."""
    make_model: Callable[[], nn.Module]
    """For loading the saved ensemble."""
    draws_noise: bool = False
    """Whether a step draws random numbers, as dropout does. The engines then draw other ones."""


def fit_and_predict(
    callback: ce.CheapBootstrapCallback,
    make_model: Callable[[], L.LightningModule],
    training: Any,
    held_out: Any,
    draws_noise: bool = False,
) -> Fitted:
    """A plain Lightning run, with its default logger and checkpoints."""
    model, trainer = make_model(), L.Trainer(max_epochs=2, callbacks=[callback], **QUIET)
    trainer.fit(model, training, held_out)
    own = torch.cat(trainer.predict(model, held_out))  # type: ignore[arg-type]
    assert isinstance(callback.prediction, ce.Prediction)
    torch.testing.assert_close(callback.prediction.original[0].to(own.dtype), own)
    return Fitted(
        callback,
        own,
        lambda ensemble: ensemble.predict(held_out, predict_step=True),
        make_model,
        draws_noise,
    )


def through_a_callback(
    fitted: ce.CheapBootstrapCallback, predict: Callable[[ce.CheapBootstrapCallback], object]
) -> Callable[[ce.CheapEnsemble], ce.Prediction]:
    """For projects that run `Trainer.predict` themselves. A saved ensemble gets a new callback."""

    def prediction_of(ensemble: ce.CheapEnsemble) -> ce.Prediction:
        callback = fitted
        if ensemble is not fitted.ensemble:
            ensemble.save("saved")
            callback = ce.CheapBootstrapCallback(save_dir="saved")
        predict(callback)
        assert isinstance(callback.prediction, ce.Prediction)
        return callback.prediction

    return prediction_of


class Classifier(L.LightningModule):
    """What users write around a library of plain networks."""

    net: nn.Module

    def forward(self, x: torch.Tensor) -> Any:
        return self.net(x)

    def training_step(self, batch: Any, batch_idx: int) -> torch.Tensor:
        loss = self.loss(batch)
        self.log("train_loss", loss)
        return loss

    def validation_step(self, batch: Any, batch_idx: int) -> None:
        self.log("val_loss", self.loss(batch))

    def predict_step(self, batch: Any, batch_idx: int) -> Any:
        return self(batch[0])

    def loss(self, batch: Any) -> torch.Tensor:
        return F.cross_entropy(self(batch[0]), batch[1])

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.SGD(self.parameters(), 1e-3, momentum=0.9)


def loaders(*tensors: torch.Tensor) -> tuple[DataLoader[Any], DataLoader[Any]]:
    """For training, and with the last 8 rows held out."""
    training, held_out = (TensorDataset(*(t[rows] for t in tensors)) for rows in np.s_[:-8, -8:])
    return DataLoader(training, 8, shuffle=True), DataLoader(held_out, 8)


def waves(n_series: int, length: int) -> pd.DataFrame:
    """Noisy sine waves in long form, with the columns series, time and value."""
    series, time = np.divmod(np.arange(n_series * length), length)
    noise = np.random.default_rng(0).normal(0, 0.1, len(time))
    value = (2 + np.sin(time / 3 + series) + noise).astype(np.float32)
    return pd.DataFrame({"series": series.astype(str), "time": time, "value": value})
