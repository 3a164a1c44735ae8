"""Reading the host's recipe, callbacks and data from its Trainer."""

import copy
import inspect
import sys
from collections.abc import Collection, Iterator
from dataclasses import replace
from datetime import timedelta
from typing import Any

import lightning as L
import torch
from lightning.pytorch.core.hooks import ModelHooks
from lightning.pytorch.loggers.logger import DummyLogger
from torch.utils.data import DataLoader, DistributedSampler

from cheap_ensemble._torch import is_lightning, lightning_package, overrides
from cheap_ensemble.training import HostOnly, Recipe, Source, is_distributed_wrapper, read_loader

_OBSERVERS = (
    *("ProgressBar", "ModelSummary", "LearningRateMonitor", "DeviceStatsMonitor"),
    *("ThroughputMonitor", "BasePredictionWriter", "Checkpoint", "BatchSizeFinder"),
)
_PRECISION_PLUGINS = ("Precision", "DoublePrecision", "MixedPrecision", "HalfPrecision")


def check_supported(trainer: Any) -> None:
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
        if host_parts & {*memo, *map(id, _closed_over(callback))}:
            raise ValueError(
                f"{name} holds the host model or a part of it, so it cannot serve members. If it "
                f"takes them in its setup, list CheapBootstrapCallback before it. {advice}"
            )
    return tuple(copies)


def _closed_over(callback: L.Callback) -> Iterator[Any]:
    """What a LambdaCallback's functions refer to, which a deep copy does not follow."""
    for function in filter(inspect.isfunction, vars(callback).values()):
        found = inspect.getclosurevars(function)
        yield from (*found.nonlocals.values(), *found.globals.values())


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


def read_training_data(trainer: L.Trainer) -> Source:
    loader = trainer.train_dataloader
    source = read_loader("the host's training data", loader)
    sampler = loader.batch_sampler.sampler  # type: ignore[union-attr]
    if trainer.world_size > 1 and not isinstance(sampler, DistributedSampler):
        raise ValueError(
            f"under DDP the host's training data needs a DistributedSampler, "
            f"got {type(sampler).__name__}: each process may hold other rows"
        )
    return replace(source, shards=trainer.world_size)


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
