"""Reading the host's recipe, callbacks and data from its Trainer."""

import copy
import operator
import sys
from collections.abc import Callable, Collection
from contextlib import suppress
from dataclasses import replace
from datetime import timedelta
from typing import Any, NamedTuple

import lightning as L
import torch
from lightning.pytorch.core.hooks import ModelHooks
from lightning.pytorch.loggers.logger import DummyLogger
from torch.utils.data import DataLoader, DistributedSampler

from cheap_ensemble._torch import is_lightning, lightning_package, overrides
from cheap_ensemble._warn import warn
from cheap_ensemble.callback._differences import closed_over
from cheap_ensemble.callback._members import TrainingOptions
from cheap_ensemble.training import (
    HostOnly,
    Job,
    MakeLoader,
    ModelFactory,
    Recipe,
    Source,
    is_distributed_wrapper,
    read_loader,
    read_make_loader,
)

_OBSERVERS = (
    *("ProgressBar", "ModelSummary", "LearningRateMonitor", "DeviceStatsMonitor"),
    *("ThroughputMonitor", "BasePredictionWriter", "Checkpoint", "BatchSizeFinder"),
)
_PRECISION_PLUGINS = ("Precision", "DoublePrecision", "MixedPrecision", "HalfPrecision")


class Reading(NamedTuple):
    """What is read from the host before its fit has changed anything."""

    factory: ModelFactory
    recipe: Recipe


def check_supported(trainer: Any, options: TrainingOptions) -> None:
    package, strategy, plugin = (
        lightning_package(trainer),
        trainer.strategy,
        trainer.precision_plugin,
    )
    plugins = [getattr(package.plugins.precision, name) for name in _PRECISION_PLUGINS]
    is_ddp = is_lightning(strategy, "strategies.DDPStrategy")
    is_known = is_ddp or is_lightning(strategy, "strategies.SingleDeviceStrategy")
    refused = {
        f"strategy={type(strategy).__name__}": not is_known
        or "DeepSpeed" in type(strategy).__name__,
        f"the precision plugin {type(plugin).__name__}": type(plugin) not in plugins,
        f"overfit_batches={trainer.overfit_batches}": trainer.overfit_batches,
        "reload_dataloaders_every_n_epochs": trainer.reload_dataloaders_every_n_epochs,
        "sync_batchnorm=True": strategy._layer_sync if is_ddp else None,
    }
    if trainer.world_size > 1 and options.leaves_the_hosts_device:
        raise ValueError(
            f"devices={options.devices!r} and ray={options.ray!r} cannot go with DDP, whose "
            "processes share out the members themselves: leave both out"
        )
    for setting, is_used in refused.items():
        if is_used:
            raise ValueError(f"CheapBootstrapCallback cannot train members with {setting}")


def member_callbacks(
    trainer: L.Trainer, host: L.LightningModule, host_only: Collection[str]
) -> tuple[L.Callback, ...]:
    """Fresh copies of the callbacks that may change training."""
    everything: list[L.Callback] = trainer.callbacks  # type: ignore[attr-defined]
    kept = [c for c in everything if not _observes(c, host_only)]
    hooks = [name for name in vars(ModelHooks) if name.startswith(("on_fit", "on_train", "on_val"))]
    if any(overrides(host, hook) for hook in hooks) or any(
        type(c) is not lightning_package(c).callbacks.EarlyStopping for c in kept
    ):
        # Such code may load the best checkpoint. The members' go to a temporary folder.
        kept += [c for c in everything if _is_builtin(c, "ModelCheckpoint")]
    memo: dict[int, Any] = {id(trainer): None}
    # Lightning has lent each callback the host's logging methods.
    memo |= {id(vars(c)[name]): None for c in kept for name in vars(c).keys() & {"log", "log_dict"}}
    host_parts = {id(part) for part in (*host.modules(), *host.parameters())}
    copies = []
    for callback in kept:
        name = type(callback).__name__
        advice = f"If it only watches the host, pass host_only=[{name!r}]"
        try:
            copies.append(_reset(copy.deepcopy(callback, memo)))
        except Exception as error:
            raise ValueError(
                f"{name} cannot be copied for the members: {error}. {advice}"
            ) from error
        if host_parts & {
            *memo,
            *(id(part) for value in vars(callback).values() for part in closed_over(value)),
        }:
            raise ValueError(
                f"{name} holds the host model or a part of it, so it cannot serve members. If it "
                f"takes them in its setup, list CheapBootstrapCallback before it. {advice}"
            )
    return tuple(copies)


def read_recipe(trainer: Any, callbacks: tuple[L.Callback, ...]) -> Recipe:
    # A member plays the batches of all DDP processes in turn, and averages their gradients.
    shards = trainer.world_size

    def in_batches(limit: Any) -> Any:
        return limit * shards if isinstance(limit, int) else limit

    options: dict[str, tuple[Any, Any]] = {
        "limit_train_batches": (in_batches(trainer.limit_train_batches), 1.0),
        "min_epochs": (trainer.min_epochs or None, None),
        "min_steps": (trainer.min_steps or None, None),
    }
    if trainer.enable_validation:
        seconds = getattr(trainer, "_val_check_time_interval", None)
        interval = timedelta(seconds=seconds) if seconds else in_batches(trainer.val_check_interval)
        options |= {
            "limit_val_batches": (in_batches(trainer.limit_val_batches), 1.0),
            "val_check_interval": (interval, 1.0),
            "check_val_every_n_epoch": (trainer.check_val_every_n_epoch, 1),
        }
    algorithm = trainer.gradient_clip_algorithm
    return Recipe(
        max_epochs=-1 if trainer.max_epochs is None else trainer.max_epochs,
        max_steps=trainer.max_steps,
        precision=str(trainer.precision),
        gradient_clip_val=trainer.gradient_clip_val,
        gradient_clip_algorithm="norm" if algorithm is None else algorithm.value,
        accumulate_grad_batches=trainer.accumulate_grad_batches * shards,
        callbacks=callbacks,
        loggers=(DummyLogger(),) if trainer.loggers else (),
        # By repr, since 1 is one batch and 1.0 is all of them.
        sequential_options={k: v for k, (v, usual) in options.items() if repr(v) != repr(usual)},
    )


def without_idle_options(job: Job, trainer: Any) -> Job:
    """Set apart the Trainer's options that ask for what every member does anyway."""
    options = job.recipe.sequential_options
    if not options:
        return job
    jobs = {group: job.for_group(group) for group in range(job.plan.n_resamples + 1)}
    lengths = [(own.recipe.sequential_options, job.n_batches(group)) for group, own in jobs.items()]

    def counts_all(name: str, compare: Callable[[int, int], bool]) -> bool:
        is_count = isinstance(options.get(name), int)
        return is_count and all(compare(own[name], n_batches) for own, n_batches in lengths)

    idle = {"limit_train_batches"} if counts_all("limit_train_batches", operator.ge) else set()
    whole_epochs = "limit_train_batches" not in options.keys() - idle
    if whole_epochs and counts_all("val_check_interval", operator.eq):
        idle.add("val_check_interval")
        if options.get("check_val_every_n_epoch", 1) is None:
            idle.add("check_val_every_n_epoch")
    # There are no counts yet where the first epoch is not validated.
    counts = trainer.num_val_batches
    is_count = isinstance(options.get("limit_val_batches"), int)
    if is_count and counts and max(counts) < trainer.limit_val_batches:
        idle.add("limit_val_batches")
    recipe = replace(
        job.recipe,
        sequential_options={name: options[name] for name in options if name not in idle},
        idle_options={name: options[name] for name in options if name in idle},
    )
    return replace(job, recipe=recipe)


def read_training_data(trainer: Any, make_loader: MakeLoader | None, n_rows: int | None) -> Source:
    loader = trainer.train_dataloader
    if make_loader is not None:
        source = read_make_loader(make_loader, n_rows, loader)
        _compare_lengths(source, loader, trainer.world_size)
        return source
    source = read_loader("the host's training data", loader)
    sampler = loader.batch_sampler.sampler
    if trainer.world_size > 1 and not isinstance(sampler, DistributedSampler):
        raise ValueError(
            f"under DDP the host's training data needs a DistributedSampler, "
            f"got {type(sampler).__name__}: each process may hold other rows"
        )
    return replace(source, shards=trainer.world_size)


def _compare_lengths(source: Source, loader: Any, world_size: int) -> None:
    """On all the rows, the user's function should give what the host trains on."""
    if source.make_loader is None or world_size > 1 or not isinstance(loader, DataLoader):
        return
    with suppress(TypeError):  # a stream has no length
        made, own = source.make_loader.n_batches(source.indices), len(loader)
        if abs(made - own) > 0.1 * own:  # a sampler that fills batches by size varies a little
            warn(
                f"The members may not train as the host does: make_loader gives {made} batches "
                f"for all {len(source)} rows, and the host's loader has {own}. Check n_rows and "
                "the batch size",
            )


def read_validation_data(trainer: L.Trainer) -> Any:
    """The host's validation loaders, whole again where DDP gave this process a share."""
    loaders = trainer.val_dataloaders if trainer.enable_validation else None
    if isinstance(loaders, dict):
        return {name: _unsharded(loader) for name, loader in loaders.items()}
    if isinstance(loaders, list | tuple):
        whole = [_unsharded(loader) for loader in loaders]
        return whole[0] if len(whole) == 1 else whole
    return _unsharded(loaders)


def _unsharded(loader: Any) -> Any:
    sampler = getattr(getattr(loader, "batch_sampler", None), "sampler", None)
    if not isinstance(sampler, DistributedSampler):
        return loader
    shared_out: Any = sampler.dataset
    return DataLoader(
        loader.dataset,
        loader.batch_sampler.batch_size,
        sampler=shared_out._sampler if is_distributed_wrapper(sampler) else None,
        drop_last=loader.batch_sampler.drop_last,
        collate_fn=loader.collate_fn,
        num_workers=loader.num_workers,
        worker_init_fn=loader.worker_init_fn,
    )


def check_shardable(trainer: L.Trainer, callbacks: tuple[L.Callback, ...]) -> None:
    """Members stand in for DDP's averaging by accumulating gradients, which these two rule out."""
    if not trainer.lightning_module.automatic_optimization:
        raise ValueError("under DDP, members cannot follow automatic_optimization=False")
    if any(_is_builtin(c, "GradientAccumulationScheduler") for c in callbacks):
        raise ValueError("under DDP, members cannot follow a GradientAccumulationScheduler")
    if any(isinstance(optimizer, torch.optim.LBFGS) for optimizer in trainer.optimizers):
        raise ValueError("under DDP, members cannot follow LBFGS")


def _is_builtin(callback: object, *names: str) -> bool:
    return is_lightning(callback, *(f"callbacks.{name}" for name in names))


def _observes(callback: Any, host_only: Collection[str]) -> bool:
    package = lightning_package(callback)
    cli = sys.modules.get(f"{package.__name__}.cli")
    return (
        isinstance(callback, HostOnly)
        or _is_builtin(callback, *_OBSERVERS)
        or any(kind.__name__ in host_only for kind in type(callback).__mro__)
        or (cli is not None and isinstance(callback, cli.SaveConfigCallback))
        or (type(callback) is package.callbacks.Timer and callback.time_remaining() is None)
    )


def _reset(callback: Any) -> L.Callback:
    """Undo what an earlier fit of the same Trainer left in Lightning's own callbacks."""
    if _is_builtin(callback, "EarlyStopping"):
        callback.wait_count, callback.verbose = 0, False
        callback.best_score = torch.tensor(torch.inf if callback.mode == "min" else -torch.inf)
    if _is_builtin(callback, "ModelCheckpoint"):
        callback.dirpath, callback.best_k_models, callback._last_global_step_saved = None, {}, 0
        callback.best_model_path = callback.last_model_path = callback._last_checkpoint_saved = ""
    return callback
