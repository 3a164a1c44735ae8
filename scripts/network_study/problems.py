"""Ordinary networks, trained in ordinary ways, each with its source of data."""

import copy
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache, partial
from itertools import pairwise
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from network_study import data


@dataclass(frozen=True)
class Problem:
    """A network trained by plain Adam."""

    name: str
    source: data.Source
    n_rows: int
    make_model: Callable[[], nn.Module]
    epochs: int
    learning_rate: float
    batch_size: int = 32
    validation_rows: int = 0
    trainer_options: dict[str, Any] = field(default_factory=dict)

    @property
    def classifies(self) -> bool:
        return self.source is data.digits


def _perceptron(*widths: int) -> nn.Module:
    layers = [layer for pair in pairwise(widths) for layer in (nn.Linear(*pair), nn.ReLU())]
    return nn.Sequential(*layers[:-1])


def _regularized() -> nn.Module:
    first = nn.Linear(8, 32), nn.BatchNorm1d(32), nn.ReLU(), nn.Dropout(0.1)
    return nn.Sequential(*first, nn.Linear(32, 16), nn.ReLU(), nn.Linear(16, 1))


def _cnn() -> nn.Module:
    first = nn.Unflatten(1, (1, 14, 14)), nn.Conv2d(1, 8, 4, stride=2), nn.ReLU()
    second = nn.Conv2d(8, 16, 3), nn.ReLU(), nn.MaxPool2d(2)
    return nn.Sequential(*first, *second, nn.Flatten(), nn.Linear(64, 10))


class _Recurrent(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.lstm, self.out = nn.LSTM(1, 12, batch_first=True), nn.Linear(12, 1)

    def forward(self, x: Tensor) -> Tensor:
        return self.out(self.lstm(x)[0][:, -1])


@cache
def _pretrained() -> nn.Module:
    X, y = (torch.tensor(values).float() for values in data.related_task(2000)[:2])
    with torch.random.fork_rng(), torch.enable_grad():
        torch.manual_seed(0)
        model = _perceptron(8, 32, 32, 1)
        optimizer = torch.optim.Adam(model.parameters(), 1e-2)
        for _ in range(500):
            F.mse_loss(model(X)[:, 0], y).backward()
            optimizer.step()
            optimizer.zero_grad()
    return model


def _fine_tuned() -> nn.Module:
    return copy.deepcopy(_pretrained())


_SMALL = partial(_perceptron, 8, 32, 32, 1)

PROBLEMS = {
    problem.name: problem
    for problem in (
        Problem("underfitted", data.friedman, 384, _SMALL, 8, 1e-3),
        Problem("stopped-early", data.friedman, 384, _SMALL, 200, 5e-3, 32, 96, {"patience": 8}),
        Problem("zero-loss", data.friedman, 128, partial(_perceptron, 8, 48, 48, 1), 250, 5e-3),
        Problem("zero-loss-digits", data.digits, 384, partial(_perceptron, 196, 48, 10), 30, 1e-2),
        Problem("dropout-batchnorm", data.friedman, 384, _regularized, 25, 5e-3),
        Problem("cnn", data.digits, 384, _cnn, 12, 1e-2),
        Problem("lstm", data.series, 384, _Recurrent, 15, 1e-2),
        Problem(
            "fine-tuned", data.friedman, 256, _fine_tuned, 15, 1e-3, 32, 0, {"shared_start": True}
        ),
        Problem("groups", data.grouped, 384, _SMALL, 30, 3e-3),
        Problem("diamonds", data.diamonds, 384, partial(_perceptron, 26, 32, 32, 1), 40, 3e-3),
        Problem("12-groups", data.grouped, 96, _SMALL, 60, 3e-3),
        Problem("48-rows", data.friedman, 48, _SMALL, 60, 3e-3),
        Problem("20000-rows", data.friedman, 20_000, _SMALL, 5, 3e-3, 128),
    )
}
