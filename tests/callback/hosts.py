"""A short run with the callback."""

import lightning as L
from torch.utils.data import DataLoader, TensorDataset

import cheap_ensemble as ce
from tests.training.models import table

X, y = table()
QUIET = {"enable_progress_bar": False, "enable_model_summary": False, "logger": False}


def loader(targets=y):
    return DataLoader(TensorDataset(X, targets), 16, shuffle=True)


def fit(host, *data, others=(), trainer=None, **options):
    callback = ce.CheapBootstrapCallback(**{"n_members": 1, "n_resamples": 2} | options)
    saves = any(isinstance(other, L.pytorch.callbacks.Checkpoint) for other in others)
    settings = {"max_epochs": 2, "enable_checkpointing": saves, **QUIET} | (trainer or {})
    L.Trainer(callbacks=[callback, *others], **settings).fit(host, *data or [loader()])
    return callback
