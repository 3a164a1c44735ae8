"""Small models and data sets for the training and callback tests."""

import warnings

import lightning as L
import torch
import torch.nn.functional as F
from torch import nn

import cheap_ensemble as ce

N_ROWS = 44


def table(n=N_ROWS, seed=0, dtype=torch.float32):
    generator = torch.Generator().manual_seed(seed)
    X = torch.randn(n, 4, generator=generator, dtype=dtype)
    return X, X.sum(1, keepdim=True) + torch.randn(n, 1, generator=generator, dtype=dtype)


def mlp(outputs=1, activation=nn.ReLU):
    return nn.Sequential(nn.Linear(4, 8), activation(), nn.Linear(8, outputs))


def adam(parameters):
    return torch.optim.Adam(parameters, 0.02)


def trainer(n_members=2, n_resamples=2, **options):
    return ce.EnsembleTrainer(
        n_members, n_resamples, **{"max_epochs": 3, "progress": False} | options
    )


def members(ensemble):
    return [*ensemble.original, *(member for group in ensemble.resamples for member in group)]


def assert_same_members(one, other, tolerance=1e-5):
    lists = [members(e) if isinstance(e, ce.CheapEnsemble) else e for e in (one, other)]
    for first, second in zip(*lists, strict=True):
        torch.testing.assert_close(
            first.state_dict(), second.state_dict(), rtol=tolerance, atol=tolerance
        )


def predict(ensemble, X):
    """Barely trained test ensembles deserve their warnings."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ce.IntervalWarning)
        return ensemble.predict(X)


class Regressor(L.LightningModule):
    def __init__(self, lr=0.02):
        super().__init__()
        self.save_hyperparameters()
        self.net = self.build()

    def build(self):
        return mlp()

    def forward(self, x):
        return self.net(x)

    def loss(self, batch):
        x, y = batch
        return F.mse_loss(self(x), y)

    def training_step(self, batch, batch_idx):
        loss = self.loss(batch)
        self.log("train_loss", loss, prog_bar=True)
        return loss

    def validation_step(self, batch, batch_idx):
        self.log_dict({"val_loss": self.loss(batch)})

    def test_step(self, batch, batch_idx):
        self.log("test_loss", self.loss(batch))

    def predict_step(self, batch, batch_idx):
        return self(batch[0])

    def configure_optimizers(self):
        return torch.optim.Adam(self.parameters(), self.hparams.lr)


class Counting(Regressor):
    """Counts how often it meets each row in each epoch. Column 0 is the row's number."""

    def __init__(self, lr=0.001):
        super().__init__(lr)
        self.register_buffer("seen", torch.zeros(6, N_ROWS))
        self.register_buffer("first_batch", torch.zeros(6))

    def training_step(self, batch, batch_idx):
        rows = batch[0][:, :1]
        self.seen[self.current_epoch] += (rows == torch.arange(N_ROWS)).sum(0)
        if batch_idx == 0:
            self.first_batch[self.current_epoch] += (rows[:, 0] * torch.arange(len(rows))).sum()
        return super().training_step(batch, batch_idx)


def numbered_table():
    X, y = table()
    X[:, 0] = torch.arange(N_ROWS)
    return X, y


class LazyRows(torch.utils.data.Dataset):
    def __init__(self, X, y, noise=0.0):
        self.X, self.y, self.noise = X, y, noise

    def __len__(self):
        return len(self.X)

    def __getitem__(self, row):
        return self.X[row] + self.noise * torch.randn(4, dtype=self.X.dtype), self.y[row]
