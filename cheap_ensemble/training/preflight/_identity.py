"""A job's description: what must be equal for a later call to resume or extend it."""

import hashlib
import math
import os
import warnings
from collections.abc import Iterator, Mapping, Sized
from contextlib import suppress
from typing import Any

import lightning as L
import numpy as np
import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves
from torch.utils.data import DataLoader, Dataset

from cheap_ensemble._torch import as_bytes, is_lightning, seed_globals
from cheap_ensemble.plan import Member
from cheap_ensemble.training.data import (
    Schedule,
    Source,
    TensorBatches,
    WeightedDraws,
    fetch,
    read_loader,
)
from cheap_ensemble.training.job import (
    Job,
    LenientTrainerStub,
    Scheduled,
    build_complete,
    own_files,
    read_optimizers,
    returned_loss,
    users_model,
)

_ROWS_SAMPLED = 8
_SCHEDULER_STEPS_SAMPLED = 3
_RECIPE = (
    *("max_epochs", "max_steps", "patience", "precision"),
    *("gradient_clip_val", "gradient_clip_algorithm", "accumulate_grad_batches"),
)
_STOPPING = ("monitor", "patience", "min_delta", "mode", "stopping_threshold")
# These change an optimiser's speed, not its result.
_IMPLEMENTATION = {"params", "param_names", "foreach", "fused", "capturable", "differentiable"}


def describe_job(job: Job, first_member: L.LightningModule) -> dict[str, Any]:
    """JSON settings. The number of resamples is left out: a larger one continues the same job."""
    plan, source = job.plan, job.source
    options = job.recipe.sequential_options | job.recipe.idle_options
    return {
        "seed": plan.seed,
        "n_members": plan.n_members,
        "members_per_resample": plan.members_per_resample,
        "resampling": plan.resampling.describe(),
        "budget": plan.budget,
        "data": _describe_rows(source),
        "val_data": _describe_validation(job.validation),
        "batch_size": source.batch_size,
        "shuffle": _describe_order(source),
        "drop_last": source.drop_last,
        **{name: getattr(job.recipe, name) for name in _RECIPE},
        "other Trainer options": {name: str(value) for name, value in options.items()},
        "callbacks": [
            _describe_callback(c)
            for c in job.recipe.callbacks
            if not is_lightning(c, "callbacks.ProgressBar")
        ],
        **_describe_model(job, first_member),
    }


def describe_if_possible(job: Job) -> dict[str, Any] | None:
    """For a job whose members are trained already, and must not be lost to unusual data."""
    try:
        with own_files(job.recipe, Member(0, 0)):
            return describe_job(job, build_complete(job, Member(0, 0)))
    except Exception:
        return None


def _describe_model(job: Job, module: L.LightningModule) -> dict[str, Any]:
    """By behaviour, not by source: a reformatted or moved factory is the same factory."""
    model = users_model(module)
    weights = [p.detach() for p in model.parameters() if not torch.nn.parameter.is_lazy(p)]
    layers = [
        f"{type(part).__name__}({getattr(part, 'p', '')})".removesuffix("()")
        for part in model.modules()
        if type(part).__module__.startswith("torch.nn")
    ]
    shapes = [(*weight.shape, weight.requires_grad) for weight in weights]
    described: dict[str, Any] = {
        "model": f"{sum(w.numel() for w in weights)} parameters, layers {_digest(layers, shapes)}",
        "model's initial weights": _about(sum(w.flatten()[:64].abs().sum() for w in weights)),
        "model's hyperparameters": _plain_values(getattr(model, "hparams", {})),
    }
    if job.shared_start:
        described["model"] += ", with a shared start"
    if job.objective is not None:
        loss = job.objective[0]
        described["loss"] = getattr(loss, "__name__", type(loss).__name__)
    schedule = Schedule(job.plan, job.source, [Member(0, 0)])
    stub = LenientTrainerStub(module, job, len(schedule))
    # What needs a real Trainer, or a GPU, cannot be described, and is left out of the comparison.
    with suppress(Exception):
        optimizers, schedules = read_optimizers(module.configure_optimizers())
        kinds = [*optimizers, *(scheduled.scheduler for scheduled in schedules)]
        described["optimizer"] = [type(kind).__name__ for kind in kinds]
        groups = [group for optimizer in optimizers for group in optimizer.param_groups]
        groups += [{**s.scheduler.state_dict(), **s._asdict()} for s in schedules]
        described["optimizer options"] = [_plain_values(group) for group in groups]
        described["first learning rates"] = _about(*_first_rates(optimizers, schedules))
    with suppress(Exception), torch.no_grad():
        if (batch := _sample(job.source)) is not None:
            seed_globals(0)
            described["model's first loss"] = _about(returned_loss(stub.step(batch, 0)))
    return described


def _first_rates(optimizers: list[Any], schedules: list[Scheduled]) -> Iterator[float]:
    """A scheduler's state does not show the function that it was given."""
    for _ in range(_SCHEDULER_STEPS_SAMPLED if schedules else 0):
        with warnings.catch_warnings(action="ignore"):
            for scheduled in schedules:
                scheduled.scheduler.step()
        yield from (group["lr"] for optimizer in optimizers for group in optimizer.param_groups)


def _about(*values: Any) -> dict[str, list[float]]:
    return {"about": [float(value) for value in values if math.isfinite(value)]}


def _plain_values(options: Mapping[str, Any]) -> dict[str, str]:
    def is_plain(value: Any) -> bool:
        if isinstance(value, list | tuple):
            return all(map(is_plain, value))
        if isinstance(value, dict):
            return all(map(is_plain, value.values()))
        if isinstance(value, str):  # a path says where output goes, not how members train
            return os.sep not in value
        return isinstance(value, int | float | None)

    return {
        str(name): repr(value)
        for name, value in options.items()
        if name not in _IMPLEMENTATION and is_plain(value)
    }


def _describe_order(source: Source) -> bool | str:
    sampler = source.sampler
    if isinstance(sampler, WeightedDraws):
        weights = _digest([sampler.weights, sampler.replacement])
        return f"{sampler.n_draws} weighted draws, hash {weights}"
    if sampler is not None:
        return f"by {type(sampler.sampler).__name__}"
    return source.shuffle if source.make_loader is None else "by make_loader"


def _describe_callback(callback: L.Callback) -> str:
    name = type(callback).__name__
    if is_lightning(callback, "callbacks.EarlyStopping"):
        return f"{name}({', '.join(f'{key}={getattr(callback, key)}' for key in _STOPPING)})"
    return name


def _describe_validation(validation: Any) -> Any:
    if isinstance(validation, TensorBatches):
        return _describe_rows(validation.source)
    if isinstance(validation, DataLoader):
        with suppress(TypeError, ValueError):
            return _describe_rows(read_loader("val_data", validation))
    if isinstance(validation, list | tuple):
        return [_describe_validation(loader) for loader in validation]
    return None if validation is None else type(validation).__name__


def _describe_rows(source: Source) -> str:
    """Tensors are hashed whole. Of other data a few rows are, with the tables that it holds."""
    if source.tensors is not None:
        blocks = np.split(source.indices, range(2**16, len(source), 2**16))
        parts = (tensor[block] for tensor in source.tensors for block in blocks)
        return f"{len(source)} rows, hash {_digest(parts)}"
    sample, tables = tree_leaves(_sample(source)), _tables(source.dataset)
    return f"{len(source)} rows, hash {_digest(sample, tables, [source.indices])}"


def _sample(source: Source) -> Any:
    """A batch of evenly spaced rows, or None if a private generator makes each reading differ."""
    size = min(_ROWS_SAMPLED, len(source), source.batch_size)
    request = source.indices[np.linspace(0, len(source) - 1, size).astype(int)], 0
    first, second = fetch(source, request), fetch(source, request)
    return first if _digest(tree_leaves(first)) == _digest(tree_leaves(second)) else None


def _tables(dataset: Any) -> Iterator[Any]:
    """The contents of whatever the data set holds in memory with one entry for each row."""
    attributes = [dataset, *getattr(dataset, "__dict__", {}).values()]
    grouped = [item for value in attributes if type(value) is tuple for item in value]
    for value in (*attributes, *grouped):
        is_frame = hasattr(value, "to_numpy")
        is_table = is_frame or type(value) in (Tensor, np.ndarray, list)
        if is_table and getattr(value, "ndim", 1) > 0 and len(value) == len(dataset):
            table = value.to_numpy() if is_frame else value
            yield from tree_leaves(table.tolist() if getattr(table, "dtype", 0) == "O" else table)
        elif isinstance(value, Dataset) and value is not dataset and isinstance(value, Sized):
            yield from _tables(value)


def _digest(*collections: Any) -> str:
    digest = hashlib.sha256()
    for collection in collections:
        for item in collection:
            if isinstance(item, Tensor):
                digest.update(as_bytes(item.to_dense()))
            elif isinstance(item, np.ndarray) and item.dtype != object:
                digest.update(np.ascontiguousarray(item).view(np.uint8).data)
            elif isinstance(item, str | int | float | tuple | np.generic):
                digest.update(str(item).encode())
    return digest.hexdigest()[:16]
