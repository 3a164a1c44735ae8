"""A deep ensemble on synthetic data (section 6.4), with coverage as well as the paper's widths."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import cheap_ensemble as ce
from studies.comparison import Comparison
from studies.methods import nested_intervals
from studies.study import Interval, Study

N_ROWS, N_FEATURES = 200, 16
STEPS = 200

TEST_POINTS = {
    "centre": np.full((1, N_FEATURES), 0.5),
    "100 points": np.random.default_rng(0).random((100, N_FEATURES)),
}


def make_network(width: int) -> Any:
    from torch import nn  # the other studies do not wait for torch

    network = nn.Sequential(nn.Linear(N_FEATURES, width), nn.ReLU(), nn.Linear(width, 1))
    for parameter in network.parameters():
        nn.init.normal_(parameter)
    return network


def make_optimizer(parameters: Any) -> Any:
    """The paper gives no settings. N(0, 1) weights start with huge gradients, which Adam's usual
    averages remember for thousands of steps; short averages and a high, falling rate do not.
    """
    from torch import optim

    adam = optim.Adam(parameters, lr=0.2, betas=(0.8, 0.8), weight_decay=0.1)
    return [adam], [optim.lr_scheduler.CosineAnnealingLR(adam, STEPS)]


def deep_ensemble(
    rng: np.random.Generator, width: int = 1024, n_resamples: int = 10
) -> Iterator[Interval]:
    import torch

    x = rng.random((N_ROWS, N_FEATURES))
    y = x.sum(axis=1) + rng.normal(size=N_ROWS)
    trainer = ce.EnsembleTrainer(
        n_members=5,
        n_resamples=n_resamples,
        seed=int(rng.integers(2**31)),
        max_epochs=STEPS,
        progress=False,
    )
    ensemble = trainer.fit(
        partial(make_network, width),
        (x, y),
        batch_size=N_ROWS,
        loss=torch.nn.functional.mse_loss,
        optimizer=make_optimizer,
    )
    for name, points in TEST_POINTS.items():
        prediction = ensemble.predict(points)
        runs = prediction.original.cpu().numpy(), prediction.resamples.cpu().numpy()
        for target in ("true function", "mean prediction"):
            yield from nested_intervals(f"{name}, {target}", *runs)


def plot_widths(comparisons: list[Comparison], path: Path) -> None:
    """The paper's box plots of the width at the centre, over the repetitions."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(8, 3.2), layout="constrained")
    axes = figure.subplots(1, 2, sharex=True, sharey=True)
    for ax, method in zip(axes, ("I_O", "I_M"), strict=True):
        boxes = [c for c in comparisons if (c.case, c.method) == ("centre, true function", method)]
        ax.boxplot(
            [box.widths for box in boxes],
            positions=[box.n_resamples for box in boxes],
            manage_ticks=False,
            flierprops={"marker": "."},
        )
        ax.set(title=method, xlabel="number of resamples B", xticks=range(1, 11))
    axes[0].set(ylabel="width of the 95% interval", ylim=(0, None))
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=110)


DEEP_ENSEMBLE = Study(
    "deep-ensemble",
    deep_ensemble,
    {f"{name}, true function": points.sum(axis=1) for name, points in TEST_POINTS.items()}
    | {f"{name}, mean prediction": None for name in TEST_POINTS},
    repetitions=30,
)
