"""The networks and data that are timed."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import pairwise

import torch
from torch import Tensor, nn
from torch.utils.flop_counter import FlopCounterMode

LEARNING_RATE = 1e-3


@dataclass(frozen=True)
class Workload:
    make_model: Callable[[], nn.Module]
    row_shape: tuple[int, ...]
    n_rows: int
    batch_size: int
    epochs: int
    n_members: int = 5
    n_resamples: int = 5

    @property
    def n_networks(self) -> int:
        return self.n_members * (1 + self.n_resamples)

    @cached_property
    def data(self) -> tuple[Tensor, Tensor]:
        generator = torch.Generator().manual_seed(0)
        X = torch.randn(self.n_rows, *self.row_shape, generator=generator)
        noise = torch.randn(self.n_rows, 1, generator=generator)
        return X, X.flatten(1)[:, :4].sum(1, keepdim=True).tanh() + 0.1 * noise

    def flops(self) -> float:
        """Of the matrix products in an ordinary training of all the networks."""
        with FlopCounterMode(display=False) as counter:
            self.make_model()(self.data[0][:8]).sum().backward()
        return counter.get_total_flops() / 8 * self.n_rows * self.epochs * self.n_networks


def perceptron(*widths: int) -> nn.Module:
    layers = [layer for pair in pairwise(widths) for layer in (nn.Linear(*pair), nn.ReLU())]
    return nn.Sequential(*layers[:-1])


def small_cnn() -> nn.Module:
    first = nn.Conv2d(1, 8, 3, padding=1), nn.ReLU(), nn.MaxPool2d(2)
    second = nn.Conv2d(8, 16, 3, padding=1), nn.ReLU(), nn.MaxPool2d(2)
    return nn.Sequential(*first, *second, nn.Flatten(), nn.Linear(64, 1))


def large_cnn() -> nn.Module:
    first = nn.Conv2d(3, 16, 3, padding=1), nn.ReLU(), nn.MaxPool2d(2)
    second = nn.Conv2d(16, 32, 3, padding=1), nn.ReLU(), nn.AdaptiveAvgPool2d(1)
    return nn.Sequential(*first, *second, nn.Flatten(), nn.Linear(32, 1))


def transformer_layer() -> nn.Module:
    layer = nn.TransformerEncoderLayer(16, 2, 32, dropout=0.0, batch_first=True)
    return nn.Sequential(layer, nn.Flatten(), nn.Linear(8 * 16, 1))


WORKLOADS = {
    "small": Workload(partial(perceptron, 13, 50, 1), (13,), 404, 32, 40),
    "medium": Workload(partial(perceptron, 8, 64, 64, 1), (8,), 1000, 64, 20),
    "paper": Workload(partial(perceptron, 13, 1024, 1), (13,), 404, 404, 60),
    "large": Workload(partial(perceptron, 8, 256, 256, 1), (8,), 4000, 128, 3),
    "wide": Workload(partial(perceptron, 13, 1024, 1024, 1), (13,), 404, 404, 4),
    "cnn": Workload(small_cnn, (1, 8, 8), 512, 32, 10),
    "large-cnn": Workload(large_cnn, (3, 32, 32), 256, 32, 1),
    "transformer": Workload(transformer_layer, (8, 16), 512, 32, 10),
}
