"""Builds the trial models, runs every check on them, and returns what it learned."""

from functools import partial
from typing import Any, NamedTuple

import lightning as L
import torch
from torch import nn
from torch.nn.parameter import is_lazy
from torch.utils._pytree import tree_leaves

from cheap_ensemble.plan import Member
from cheap_ensemble.store import ArchitectureError, capture, restore
from cheap_ensemble.training.data import TensorBatches, check_every_member_has_batches, check_finite
from cheap_ensemble.training.job import (
    SHARED_START_ADVICE,
    Job,
    StackingError,
    build_complete,
    check_nothing_shared,
    own_files,
)
from cheap_ensemble.training.preflight._identity import describe_job
from cheap_ensemble.training.preflight._schedulers import with_schedulers_for_budget
from cheap_ensemble.training.preflight._targets import (
    check_first_batch,
    fit_pair_to_model,
    fit_validation_to_training,
    masks_nan,
)
from cheap_ensemble.training.stacked import Stacking, check_stacking


class DataChecks(NamedTuple):
    """Asks for the data to be checked, and says which of it came as arrays to be cast."""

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
    with own_files(job.recipe, Member(0, 0)):
        first, second = (build_complete(job, Member(0, place)) for place in range(2))
        _check_independent(first, second, job.shared_start)
        _check_own_optimizers(first)
        check_every_member_has_batches(job.plan, job.source)
        if data is not None:
            job = _with_checked_data(job, second, data)
        if host is not None:
            _check_equals_host(second, host)
        settings = describe_job(job, first) if describe else None
        job = with_schedulers_for_budget(job, first)
        del first, second
        return Findings(job, settings, None if stack_on is None else _stacking(job, stack_on))


def _stacking(job: Job, device: torch.device) -> Stacking | StackingError:
    if job.source.make_loader is not None:
        return StackingError("make_loader gives each member a loader of its own")
    try:
        return check_stacking(job, device)
    except StackingError as obstacle:
        return obstacle


def _check_own_optimizers(model: nn.Module) -> None:
    """An optimiser that make_model passes in, ready made, may be for another model's weights."""
    own = {id(parameter) for parameter in model.parameters()}
    for name, value in vars(model).items():
        for optimizer in tree_leaves(value) if not name.startswith("_") else ():
            if isinstance(optimizer, torch.optim.Optimizer):
                stepped = {id(p) for group in optimizer.param_groups for p in group["params"]}
                if not own & stepped:
                    raise ValueError(
                        f"make_model returns a model whose {name} optimises another model's "
                        "weights: it must build a new optimiser for each model"
                    )


def _check_independent(first: nn.Module, second: nn.Module, shared_start: bool) -> None:
    check_nothing_shared(first, second)
    pairs = zip(first.parameters(), second.parameters(), strict=False)
    trained = [(one, other) for one, other in pairs if one.requires_grad]
    if not trained:
        raise ValueError("make_model returns a model without trainable parameters")
    if not shared_start and all(
        not is_lazy(one) and torch.equal(one, other) for one, other in trained
    ):
        raise ValueError(
            "make_model returns the same weights every time, so the members would not be "
            "independent: it must not set a seed, copy one model or load all its weights. "
            f"{SHARED_START_ADVICE}"
        )


def _with_checked_data(job: Job, trial: L.LightningModule, checks: DataChecks) -> Job:
    if checks.training_is_pair:
        job = fit_pair_to_model(job, trial)
    if checks.validation_is_pair:
        job = fit_validation_to_training(job)
    check_finite("data", job.source, partial(masks_nan, job, trial, job.source))
    if isinstance(job.validation, TensorBatches):
        source = job.validation.source
        check_finite("val_data", source, partial(masks_nan, job, trial, source))
    if job.objective is not None:
        check_first_batch(job, trial)
    return job


def _check_equals_host(trial: nn.Module, host: nn.Module) -> None:
    check_nothing_shared(trial, host)
    try:
        restore(trial, capture(host))
    except ArchitectureError as error:
        raise ValueError(f"make_model does not build the host's model: {error}") from None
