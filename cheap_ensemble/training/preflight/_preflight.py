"""Builds the trial models, runs every check on them, and returns what it learned."""

from typing import Any, NamedTuple

import lightning as L
import torch
from torch import nn
from torch.nn.parameter import is_lazy

from cheap_ensemble.perceptron import Standardized
from cheap_ensemble.plan import Member
from cheap_ensemble.store import ArchitectureError, capture, restore
from cheap_ensemble.training.data import TensorBatches, check_every_member_has_batches, check_finite
from cheap_ensemble.training.job import (
    Job,
    StackingError,
    build_complete,
    check_nothing_shared,
    users_model,
)
from cheap_ensemble.training.preflight._identity import describe_job
from cheap_ensemble.training.preflight._targets import (
    check_first_batch,
    fit_pair_to_model,
    fit_validation_to_training,
)
from cheap_ensemble.training.stacked import Stacking, check_stacking


class DataChecks(NamedTuple):
    """Asks for the data to be checked, and says which of it came as an (X, y) pair to be cast."""

    training_is_pair: bool
    validation_is_pair: bool


class Findings(NamedTuple):
    job: Job
    """With its data in the types that the model needs."""
    settings: dict[str, Any] | None
    stacking: Stacking | StackingError | None
    """How to stack the job, why it cannot be stacked, or None if that was not asked."""


def run_preflight(
    job: Job,
    *,
    data: DataChecks | None = None,
    host: nn.Module | None = None,
    describe: bool = False,
    stack_on: torch.device | None = None,
) -> Findings:
    """Check the job. Only `data`, `describe` and `stack_on` read rows: a data set may have state.

    `host` is a model of the user's that is to be the first member.
    """
    first, second = (build_complete(job, Member(0, place)) for place in range(2))
    _check_independent(first, second)
    check_every_member_has_batches(job.plan, job.source)
    if data is not None:
        job = _with_checked_data(job, second, data)
    if host is not None:
        _check_equals_host(second, host)
    settings = describe_job(job, first) if describe else None
    del first, second
    try:
        return Findings(job, settings, None if stack_on is None else check_stacking(job, stack_on))
    except StackingError as obstacle:
        return Findings(job, settings, obstacle)


def _check_independent(first: nn.Module, second: nn.Module) -> None:
    check_nothing_shared(first, second)
    pairs = zip(first.parameters(), second.parameters(), strict=False)
    trained = [(one, other) for one, other in pairs if one.requires_grad]
    if not trained:
        raise ValueError("make_model returns a model without trainable parameters")
    if all(not is_lazy(one) and torch.equal(one, other) for one, other in trained):
        raise ValueError(
            "make_model returns the same weights every time, so the members would not be "
            "independent: it must not set a seed, copy one model or load all its weights"
        )


def _with_checked_data(job: Job, trial: L.LightningModule, checks: DataChecks) -> Job:
    if checks.training_is_pair:
        job = fit_pair_to_model(job, trial)
    if checks.validation_is_pair:
        job = fit_validation_to_training(job)
    imputes = isinstance(users_model(trial), Standardized)
    check_finite("data", job.source, imputes)
    if isinstance(job.validation, TensorBatches):
        check_finite("val_data", job.validation.source, imputes)
    if job.objective is not None:
        check_first_batch(job, trial)
    return job


def _check_equals_host(trial: nn.Module, host: nn.Module) -> None:
    check_nothing_shared(trial, host)
    try:
        restore(trial, capture(host))
    except ArchitectureError as error:
        raise ValueError(f"make_model does not build the host's model: {error}") from None
