"""What must hold in every project."""

import sys
import tempfile
import traceback
import warnings
from collections.abc import Callable
from contextlib import redirect_stdout
from functools import partial
from importlib import import_module, metadata
from typing import Any
from unittest.mock import patch

import lightning as L
import torch

import cheap_ensemble as ce
from cheap_ensemble.training.workers import _local
from ecosystem.common import Fitted, MakeCallback

Model = Callable[[MakeCallback], Fitted]


def check(model: Model, engine: str) -> tuple[ce.Prediction, Fitted]:
    L.seed_everything(0, verbose=False)
    counts: dict[str, Any] = {"n_members": 2, "n_resamples": 2, "members_per_resample": 1}
    with warnings.catch_warnings():
        # Either would mean that the intervals are for something other than the user's model.
        warnings.filterwarnings("error", "The members may not train as the host does")
        warnings.filterwarnings("error", "No intervals for this predict")
        fitted = model(partial(ce.CheapBootstrapCallback, engine=engine, **counts))
    ensemble = fitted.callback.ensemble
    assert ensemble is not None, "the callback has no ensemble"
    prediction = fitted.predict(ensemble)
    first, second = prediction.original
    own = torch.as_tensor(fitted.own_predictions).reshape(first.shape).to(first.dtype)
    torch.testing.assert_close(first, own, rtol=1e-4, atol=1e-5)
    assert not torch.allclose(first, second), "two members are the same"
    low, high = prediction.interval()
    assert (low.isfinite() & high.isfinite() & (low <= high)).all() and (low < high).any()
    with tempfile.TemporaryDirectory() as folder:
        ensemble.save(folder)
        loaded = fitted.predict(ce.CheapEnsemble.load(folder, fitted.make_model))
    torch.testing.assert_close(tuple(loaded.interval()), (low, high))
    return prediction, fitted


def verdict(model: Model) -> str:
    try:
        with patch.object(_local, "run_task", wraps=_local.run_task) as run_task:
            stacked, fitted = check(model, "stacked")
    except ce.StackingError as obstacle:
        check(model, "auto")
        return f"works on the sequential engine ({obstacle})"
    if not fitted.draws_noise:
        alone, _ = check(model, "sequential")
        torch.testing.assert_close(
            (stacked.original, stacked.resamples),
            (alone.original, alone.resamples),
            rtol=1e-3,
            atol=1e-3,
        )
    # A large network gets a stack to itself, which would show nothing about batching.
    largest = max(len(call.args[1].members) for call in run_task.call_args_list)
    return f"works on the stacked engine, in stacks of up to {largest}"


def main(name: str) -> None:
    results, failed = sys.stdout, False
    with redirect_stdout(sys.stderr):
        project = import_module(f"ecosystem.projects.{name.replace('-', '_')}")
        for label, model in project.MODELS.items():
            try:
                line = verdict(model)
            except Exception as error:
                traceback.print_exc()
                line, failed = f"FAILS with {type(error).__name__}: {error}", True
            print(f"{name} {metadata.version(name)}, {label}: {line}", file=results, flush=True)
    sys.exit(failed)
