"""Training one ensemble on one data set, and keeping its members' outputs as a file."""

import io
import warnings
from functools import partial
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import numpy as np
import torch
import torch.nn.functional as F
from numpy.typing import NDArray
from torch import Tensor

from cheap_ensemble import EnsembleTrainer
from cheap_ensemble.head import IntervalWarning
from cheap_ensemble.stats import Subsample, _schemes
from cheap_ensemble.store._atomic import write_file
from network_study.data import N_TEST_POINTS
from network_study.problems import Problem


class Layout(NamedTuple):
    """The counts of an ensemble. A `fraction` of None is the problem's own bootstrap."""

    n_members: int
    n_resamples: int
    members_per_resample: int
    fraction: float | None

    def __str__(self) -> str:
        scheme = "bootstrap" if self.fraction is None else f"{self.fraction:.0%}"
        return f"{self.n_members}-{self.n_resamples}-{self.members_per_resample}-{scheme}"


class Run(NamedTuple):
    """Outputs are at the test points. For classes they are the log odds of the true class."""

    original: NDArray
    resamples: NDArray
    scale: NDArray
    losses: NDArray
    """Each member's training loss by epoch, the original ones first; NaN once it has stopped."""


def path_of(folder: Path, problem: Problem, number: int, layout: Layout) -> Path:
    return folder / problem.name / f"{number:03}-{layout}.npz"


# The study has to look beyond the limit, to show where it belongs.
@mock.patch.object(_schemes, "SMALLEST_NOISY_FRACTION", 0)
def train(problem: Problem, number: int, layout: Layout) -> Run:
    X, y, scheme = problem.source(number, problem.n_rows + problem.validation_rows)
    inputs = torch.tensor(X).float()
    targets = torch.tensor(y) if problem.classifies else torch.tensor(y).float()[:, None]
    n = problem.n_rows
    trainer = EnsembleTrainer(
        layout.n_members,
        layout.n_resamples,
        members_per_resample=layout.members_per_resample,
        resampling=scheme if layout.fraction is None else Subsample(layout.fraction, of=scheme),
        seed=int(np.random.default_rng([number, *str(layout).encode()]).integers(2**31)),
        max_epochs=problem.epochs,
        progress=False,
        accelerator="cpu",
        **problem.trainer_options,
    )
    ensemble = trainer.fit(
        problem.make_model,
        (inputs[:n], targets[:n]),
        (inputs[n:], targets[n:]) if problem.validation_rows else None,
        batch_size=problem.batch_size,
        loss=F.cross_entropy if problem.classifies else F.mse_loss,
        optimizer=partial(torch.optim.Adam, lr=problem.learning_rate),
    )
    points, labels, _ = problem.source(-1, N_TEST_POINTS)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", IntervalWarning)
        prediction = ensemble.predict(torch.tensor(points).float())
    original, resamples = (
        (_log_odds(outputs, labels) if problem.classifies else outputs[..., 0]).numpy()
        for outputs in (prediction.original, prediction.resamples)
    )
    curves = [curve["train"] for curve in ensemble._record.curves]
    losses = [curve + [np.nan] * (problem.epochs - len(curve)) for curve in curves]
    return Run(original, resamples, np.array(ensemble.scale), np.array(losses, dtype=np.float32))


def _log_odds(logits: Tensor, labels: NDArray) -> Tensor:
    is_true = F.one_hot(torch.tensor(labels), logits.shape[-1]).bool()
    return (logits * is_true).sum(-1) - logits.masked_fill(is_true, -torch.inf).logsumexp(-1)


def save(path: Path, run: Run) -> None:
    content = io.BytesIO()
    np.savez(content, allow_pickle=False, **run._asdict())
    path.parent.mkdir(parents=True, exist_ok=True)
    write_file(path, content.getvalue())


def load(path: Path) -> Run:
    with np.load(path) as content:
        return Run(**content)
