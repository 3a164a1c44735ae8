"""A network that predicts a mean and a variance, on batches that are dicts."""

from typing import Any

import lightning as L
import torch
from lightning_uq_box.models import MLP
from lightning_uq_box.uq_methods import MVERegression
from torch.utils.data import DataLoader

from ecosystem.common import QUIET, Fitted, MakeCallback


def make_model() -> MVERegression:
    return MVERegression(MLP(n_inputs=3, n_hidden=[16], n_outputs=2), burnin_epochs=1)


def mean_and_variance(make_callback: MakeCallback) -> Fitted:
    X = torch.randn(48, 3)
    rows: Any = [{"input": x, "target": x.sum(0, keepdim=True) + torch.randn(1)} for x in X]
    callback = make_callback(make_model)
    model, trainer = make_model(), L.Trainer(max_epochs=3, callbacks=[callback], **QUIET)
    trainer.fit(model, DataLoader(rows[:40], 8, shuffle=True), DataLoader(rows[40:], 8))
    own = model.predict_step(X[40:])["pred"]
    return Fitted(
        callback,
        own,
        lambda ensemble: ensemble.predict(X[40:], predict_step=True, output="pred"),
        make_model,
    )


MODELS = {"mean and variance": mean_and_variance}
