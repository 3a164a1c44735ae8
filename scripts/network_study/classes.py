"""How often the default classifier's intervals hold the true probability, on both scales."""

import warnings
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from scipy import special

from cheap_ensemble import IntervalWarning, Prediction
from cheap_ensemble.tabular import CheapEnsembleClassifier
from network_study import runs
from network_study.data import N_TEST_POINTS
from network_study.report import table
from network_study.scores import score

SLOPES = {"steep": 8.0, "gentle": 1.0}
"""The standard deviation of the true log odds, which are linear in four normal features."""

_N_ROWS = 400


def report(folder: Path, numbers: range) -> str:
    rows = []
    for name, slope in SLOPES.items():
        paths = [folder / name / f"{number:03}.npz" for number in numbers]
        for number, path in zip(numbers, paths, strict=True):
            if not path.exists():
                runs.save(path, _train(slope, number))
        truth = _draw(slope, -1, N_TEST_POINTS)[1]
        fitted = list(map(runs.load, paths))
        for scale in ("asinh", "logit"):
            low, high = np.stack([_interval(run, scale) for run in fitted], axis=1)
            covered = ((low <= truth) & (truth <= high)).mean(1)
            error = covered.std(ddof=1) / np.sqrt(len(covered))
            of_mean = score([[run] for run in fitted], classifies=True).coverage
            figures = f"{covered.mean():.3f} ± {error:.3f}", f"{(high - low).mean():.2f}"
            rows.append([name, scale, *figures, f"{of_mean:.3f}" if scale == "asinh" else ""])
    return table(["Problem", "Scale", "Covers the truth", "Mean width", "Covers the mean"], rows)


def _draw(slope: float, number: int, n_rows: int) -> tuple[NDArray, NDArray, NDArray]:
    rng = np.random.default_rng([number + 1, *b"classes"])
    X = rng.normal(size=(n_rows, 4))
    probability = special.expit(slope * X.sum(1) / 2)
    return X, probability, rng.binomial(1, probability)


def _train(slope: float, number: int) -> runs.Run:
    X, _, y = _draw(slope, number, _N_ROWS)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", IntervalWarning)
        model = CheapEnsembleClassifier(random_state=number).fit(X, y)
        prediction = model.predict_ensemble(_draw(slope, -1, N_TEST_POINTS)[0])
    original, resamples = (
        logits.diff()[..., 0].numpy() for logits in (prediction.original, prediction.resamples)
    )
    losses = [curve["train"] for curve in model._ensemble._record.curves]
    return runs.Run(original, resamples, np.array(prediction.scale), np.array(losses))


def _interval(run: runs.Run, scale: str) -> NDArray:
    prediction = Prediction(run.original, run.resamples, link="sigmoid", probability_scale=scale)
    return np.array([end.numpy() for end in prediction.interval()])
