"""From what the user passed to `fit`, to a job."""

from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import lightning as L
import torch
import torch.nn.functional as F
from torch import nn
from torch.utils.data import DataLoader

from cheap_ensemble._checks import check_count
from cheap_ensemble._torch import check_is_factory, is_lightning, overrides, seed_globals
from cheap_ensemble.plan import Member, MemberCounts, Plan, Stream
from cheap_ensemble.store import capture
from cheap_ensemble.training.data import (
    MakeLoader,
    Source,
    TensorBatches,
    check_make_loader,
    is_arrays,
    read_make_loader,
    read_source,
)
from cheap_ensemble.training.job import (
    Job,
    Loss,
    ModelFactory,
    OptimizerFactory,
    Recipe,
    default_optimizer,
    idle_trainer,
    read_factory,
)
from cheap_ensemble.training.preflight._preflight import DataChecks


class FitOptions(NamedTuple):
    val_data: Any
    batch_size: int | None
    loss: Loss | None
    optimizer: OptimizerFactory | None
    make_loader: MakeLoader | None = None
    n_rows: int | None = None


def read_job(
    make_model: ModelFactory,
    data: Any,
    options: FitOptions,
    recipe: Recipe,
    counts: MemberCounts,
    shared_start: bool = False,
) -> tuple[Job, DataChecks]:
    val_data, batch_size = options.val_data, options.batch_size
    check_is_factory(make_model)
    check_make_loader(options.make_loader, options.n_rows)
    if batch_size is not None:
        check_count("batch_size", batch_size)
        if options.make_loader is not None:
            raise ValueError(f"batch_size={batch_size} would be ignored: make_loader sets its own")
    datamodule = data if is_lightning(data, "LightningDataModule") else None
    if datamodule is not None:
        data, own_validation = _open_datamodule(datamodule, recipe)
        val_data = own_validation if val_data is None else val_data
    if options.make_loader is None:
        source = read_source("data", data, batch_size)
    else:
        source = read_make_loader(options.make_loader, options.n_rows, data)
    plan = plan_for(source, counts)
    seed_globals(0)
    factory, model, _ = read_factory(make_model, shared_start)
    if shared_start:
        seed_globals(plan.seed_for(Stream.WEIGHTS, Member(0, 0)))
        factory.start = capture(factory())
    if recipe.patience is not None:
        _check_can_validate(model, val_data, recipe.patience)
    validation = _read_validation(val_data, source)
    objective = _objective(model, options)
    job = Job(factory, plan, source, recipe, validation, datamodule, objective, shared_start)
    return job, DataChecks(is_arrays(data) and source.make_loader is None, is_arrays(val_data))


def plan_for(source: Source, counts: MemberCounts) -> Plan:
    if len(source) == 1 and source.tensors is None:
        raise ValueError(
            "the training data must have at least 2 rows to be resampled, got 1. If its one item "
            "holds the rows, such as a graph's labelled nodes or the windows of a series, pass "
            "n_rows, and make_loader, a function from a resample's row numbers to a loader"
        )
    return counts.plan(len(source))


def _open_datamodule(datamodule: L.LightningDataModule, recipe: Recipe) -> tuple[Any, Any]:
    """Its hooks may ask their trainer about the world, which for a member is one process."""
    attached = datamodule.trainer
    datamodule.trainer = idle_trainer(accelerator="cpu", devices=1, max_epochs=recipe.max_epochs)
    try:
        datamodule.prepare_data()
        datamodule.setup("fit")
        validates = overrides(datamodule, "val_dataloader")
        return datamodule.train_dataloader(), datamodule.val_dataloader() if validates else None
    finally:
        datamodule.trainer = attached


def _read_validation(val_data: Any, training: Source) -> Any:
    if isinstance(val_data, list | tuple) and all(isinstance(v, DataLoader) for v in val_data):
        return list(val_data) if len(val_data) > 1 else next(iter(val_data), None)
    if val_data is None or isinstance(val_data, DataLoader):
        return val_data
    source = replace(read_source("val_data", val_data, training.batch_size), shuffle=False)
    if source.tensors is not None:
        return TensorBatches(source)
    return DataLoader(val_data, training.batch_size, collate_fn=training.collate_fn)


def _check_can_validate(model: nn.Module, val_data: Any, patience: int) -> None:
    has_steps = is_lightning(model, "LightningModule")
    if val_data is None and not (has_steps and overrides(model, "val_dataloader")):
        raise ValueError(f"patience={patience} needs val_data to stop on, got val_data=None")
    for loader in val_data if isinstance(val_data, list | tuple) else [val_data]:
        with suppress(TypeError):  # a stream has no length
            if isinstance(loader, DataLoader) and len(loader) == 0:
                raise ValueError(
                    f"val_data is empty: its DataLoader gives no batch for patience={patience}"
                )
    if has_steps and not overrides(model, "validation_step"):
        raise ValueError(f"patience={patience} needs a validation_step in {type(model).__name__}")


def _objective(model: nn.Module, options: FitOptions) -> tuple[Loss, OptimizerFactory] | None:
    given = {"loss": options.loss, "optimizer": options.optimizer}
    for name, value in given.items():
        if value is not None and is_lightning(model, "LightningModule"):
            raise ValueError(
                f"{name}={value!r} would be ignored: {type(model).__name__} is a LightningModule, "
                "which brings its own"
            )
    if is_lightning(model, "LightningModule"):
        return None
    if isinstance(options.optimizer, torch.optim.Optimizer) or not callable(
        optimizer := options.optimizer or default_optimizer
    ):
        raise TypeError(
            "optimizer must be a function such as lambda params: torch.optim.Adam(params, 1e-3), "
            f"got {type(options.optimizer).__name__}"
        )
    loss = F.mse_loss if options.loss is None else options.loss
    if isinstance(loss, type) or not callable(loss):
        raise TypeError(f"loss must be a function of (output, target), got {loss!r}")
    return loss, optimizer
