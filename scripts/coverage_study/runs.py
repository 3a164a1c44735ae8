"""Everything that is trained on one data set, kept as one file of member outputs."""

import hashlib
import io
import time
import warnings
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from sklearn.base import clone
from sklearn.ensemble import HistGradientBoostingClassifier, HistGradientBoostingRegressor

from cheap_ensemble.stats import Bootstrap, Subsample
from cheap_ensemble.store._atomic import write_file
from cheap_ensemble.tabular import (
    BiasWarning,
    CheapEnsembleClassifier,
    CheapEnsembleRegressor,
    _pilots,
    _recipe,
    check_bias,
)
from coverage_study.laplace_baseline import laplace_moments
from coverage_study.problems import Problem

Run = dict[str, NDArray]

N_RESAMPLES = 10
N_SINGLES = 30
_FIRST_HELD_OUT = 10**6
_BOOSTING = {"max_iter": 60, "max_depth": 3}


def recipe_key(overrides: dict[str, Any]) -> str:
    """Results of one recipe must never be taken for another's."""
    constants = [
        (name, value)
        for module in (_recipe, _pilots)
        for name, value in vars(module).items()
        if name.isupper()
    ]
    parameters = CheapEnsembleRegressor(**overrides).get_params()
    return hashlib.sha256(repr((constants, parameters)).encode()).hexdigest()[:10]


def train(problem: Problem, number: int, overrides: dict[str, Any]) -> Run:
    run = train_defaults(problem, number, overrides)
    return run | train_other_schemes(problem, number, overrides, run) if problem.is_smooth else run


def train_defaults(problem: Problem, number: int, overrides: dict[str, Any]) -> Run:
    """Member outputs at the test points, of the default estimator and of its plain network.

    "original" has the shape (5, points, ...), and "right", for the scheme that suits the data,
    (5, 5, points, ...). The plain network's entries begin with "plain_".
    """
    X, y, _ = problem.data_set(number)
    points = problem.test_points()
    run = _fit(problem, number, overrides)
    plain = _fit(problem, number, overrides | {"network": "plain"}) if run["has_curves"] else run
    run = run | {f"plain_{name}": values for name, values in plain.items()}
    if problem.classifies:
        boosted = HistGradientBoostingClassifier(**_BOOSTING).fit(X, y).predict_proba(points)[:, 1]
    else:
        boosted = HistGradientBoostingRegressor(**_BOOSTING).fit(X, y).predict(points)
    return run | {"truth": problem.truth(points), "boosted": boosted}


def train_other_schemes(problem: Problem, number: int, overrides: dict[str, Any], run: Run) -> Run:
    """More resamples of the network and epochs that the pilots chose, and Laplace's intervals.

    "right", "bootstrap" and "half", of which the last two draw single rows, each have the shape
    (10, 5, points, ...). "singles" is "right" again, as 30 resamples of one network.
    """
    X, y, scheme = problem.data_set(number)
    points = problem.test_points()
    others: dict[str, dict[str, Any]] = {
        "right": {},
        "half": {"resampling": Subsample()},
        "singles": {"n_resamples": N_SINGLES, "members_per_resample": 1},
    }
    if scheme != Bootstrap():
        others["bootstrap"] = {"resampling": Bootstrap()}
    # The original members are the same under every scheme, so one stands in for the five.
    repeat = _estimator(problem, number, overrides).set_params(
        n_members=1,
        n_resamples=N_RESAMPLES,
        members_per_resample=5,
        network="curves" if run["has_curves"] else "plain",
        early_stopping=False,
        max_epochs=int(run["epochs"]),
    )
    more = {}
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        for name, changes in others.items():
            prediction = clone(repeat).set_params(**changes).fit(X, y).predict_ensemble(points)
            more[name], more[f"{name}_scale"] = prediction.resamples.numpy(), prediction.scale
        if find_spec("laplace"):  # its factored Hessian is for linear layers alone
            repeat.set_params(n_resamples=1, members_per_resample=1, network="plain")
            model = repeat.set_params(max_epochs=int(run["plain_epochs"])).fit(X, y)
            for weights in ("last_layer", "all"):
                more[f"laplace_{weights}"] = laplace_moments(model, X, y, points, weights)
    more = {"bootstrap": more["right"], "bootstrap_scale": more["right_scale"]} | more
    return {name: np.asarray(values) for name, values in more.items()}


def _estimator(problem: Problem, number: int, overrides: dict[str, Any]) -> Any:
    kind: Any = CheapEnsembleClassifier if problem.classifies else CheapEnsembleRegressor
    return kind(resampling=problem.data_set(number).scheme, random_state=number, **overrides)


def _fit(problem: Problem, number: int, overrides: dict[str, Any]) -> Run:
    X, y, _ = problem.data_set(number)
    new_X, new_y, new_scheme = problem.data_set(_FIRST_HELD_OUT + number)
    with warnings.catch_warnings(record=True, action="always") as caught:
        start = time.process_time()
        model = _estimator(problem, number, overrides).fit(X, y)
        seconds = time.process_time() - start
        fit_warned = any(warning.category is BiasWarning for warning in caught or ())
        prediction = model.predict_ensemble(problem.test_points())
        held_out = check_bias(model.predict_ensemble(new_X), new_X, new_y, resampling=new_scheme)
    run = {
        "original": prediction.original.numpy(),
        "right": prediction.resamples.numpy(),
        "right_scale": prediction.scale,
        "has_curves": model.network_ == "curves",
        "epochs": model.n_epochs_,
        "cpu_seconds": seconds,
        "fit_warned": fit_warned,
        "check_warned": held_out.is_biased,
    }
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
