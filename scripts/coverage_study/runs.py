"""Everything that is trained on one data set, kept as one file of member outputs."""

import hashlib
import io
import math
import time
import warnings
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from sklearn.base import clone

from cheap_ensemble.head import IntervalWarning
from cheap_ensemble.stats import Bootstrap, Subsample
from cheap_ensemble.store._atomic import write_file
from cheap_ensemble.tabular import (
    CheapEnsembleClassifier,
    CheapEnsembleRegressor,
    _recipe,
    _stopping,
)
from coverage_study.laplace_baseline import laplace_moments
from coverage_study.problems import Problem

Run = dict[str, NDArray]

N_RESAMPLES = 10
N_SINGLES = 30


def recipe_key(overrides: dict[str, Any]) -> str:
    """Results of one recipe must never be taken for another's."""
    constants = [
        (name, value)
        for module in (_recipe, _stopping)
        for name, value in vars(module).items()
        if name.isupper()
    ]
    parameters = CheapEnsembleRegressor(**overrides).get_params()
    return hashlib.sha256(repr((constants, parameters)).encode()).hexdigest()[:10]


def train(problem: Problem, number: int, overrides: dict[str, Any]) -> Run:
    """Member outputs at the test points, by scheme.

    "original" has shape (5, points, ...). "right" is the scheme that suits the data, "bootstrap"
    and "half" draw single rows: each (10, 5, points, ...). "singles" is "right" again, as 30
    resamples of one network. All train for the epochs that the pilots of "right" chose.
    """
    X, y, scheme = problem.data_set(number)
    points = problem.test_points()
    kind: Any = CheapEnsembleClassifier if problem.classifies else CheapEnsembleRegressor
    model = kind(5, N_RESAMPLES, resampling=scheme, random_state=number, **overrides)
    start = time.process_time()
    model.fit(X, y)
    seconds = time.process_time() - start
    others: dict[str, dict[str, Any]] = {
        "half": {"resampling": Subsample()},
        "singles": {"n_resamples": N_SINGLES, "members_per_resample": 1},
    }
    if scheme != Bootstrap():
        others["bootstrap"] = {"resampling": Bootstrap()}
    batch_size = _recipe.default_batch_size(len(X))
    run = {
        "epochs": model.n_epochs_,
        "steps": model.n_epochs_ * math.ceil(len(X) / batch_size),
        "cpu_seconds": seconds,
    }
    # The original members are the same under every scheme, so one stands in for the five.
    repeat = clone(model).set_params(
        n_members=1, members_per_resample=5, early_stopping=False, max_epochs=model.n_epochs_
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", IntervalWarning)
        prediction = model.predict_ensemble(points)
        run["original"] = prediction.original.numpy()
        predictions = {"right": prediction, "bootstrap": prediction} | {
            name: clone(repeat).set_params(**changes).fit(X, y).predict_ensemble(points)
            for name, changes in others.items()
        }
    for name, each in predictions.items():
        run[name], run[f"{name}_scale"] = each.resamples.numpy(), each.scale
    if find_spec("laplace"):
        for weights in ("last_layer", "all"):
            run[f"laplace_{weights}"] = laplace_moments(model, X, y, points, weights)
    return {name: np.asarray(values) for name, values in run.items()}


def path_of(folder: Path, problem: Problem, number: int) -> Path:
    return folder / f"{problem.name}-{number:03}.npz"


def save(path: Path, run: Run) -> None:
    content = io.BytesIO()
    np.savez(content, allow_pickle=False, **run)
    path.parent.mkdir(parents=True, exist_ok=True)
    write_file(path, content.getvalue())


def load(path: Path) -> Run:
    with np.load(path) as content:
        return dict(content)
