"""What rules out stacking before any step has run."""

import lightning as L
from lightning.pytorch import callbacks
from lightning.pytorch.core.hooks import DataHooks, ModelHooks
from lightning.pytorch.loggers.logger import DummyLogger
from lightning.pytorch.utilities.model_helpers import is_overridden
from torch import nn
from torch.utils.data import DataLoader, IterableDataset, RandomSampler, SubsetRandomSampler

from cheap_ensemble._torch import seed_globals
from cheap_ensemble.training.job import Job, StackingError, summary

_BATCH_HOOKS = ("on_before_batch_transfer", "transfer_batch_to_device", "on_after_batch_transfer")
_TRAINING_HOOKS = (
    *(name for name in vars(ModelHooks) if not name.startswith(("_", "on_test", "on_predict"))),
    *_BATCH_HOOKS,
    *("setup", "configure_callbacks", "backward", "optimizer_step", "optimizer_zero_grad"),
    *("configure_gradient_clipping", "clip_gradients", "lr_scheduler_step", "log"),
)
MODULE_HOOKS = ("_forward_hooks", "_forward_pre_hooks", "_backward_hooks", "_backward_pre_hooks")
_PRECISIONS = ("32-true", "64-true", "bf16-mixed")


def check_no_obstacles(job: Job, module: L.LightningModule) -> None:
    """Raise StackingError with the first reason found."""
    _check_hooks(job, module)
    _check_recipe(job)
    for name, parameter in module.named_parameters():
        if nn.parameter.is_lazy(parameter):
            raise StackingError(f"{name} is lazy and has no shape yet")
        if parameter._backward_hooks or parameter._post_accumulate_grad_hooks:
            raise StackingError(f"{name} has a gradient hook")
    for name, part in module.named_modules():
        _check_layer(name.removeprefix("network."), part)


def _check_recipe(job: Job) -> None:
    recipe = job.recipe
    if recipe.precision not in _PRECISIONS:
        raise StackingError(f"precision={recipe.precision!r} needs a Trainer for each member")
    for name, value in recipe.sequential_options.items():
        if recipe.can_stop_early or not name.startswith("min_"):
            raise StackingError(f"{name}={value!r} needs a Trainer for each member")
    for logger in recipe.loggers:
        if not isinstance(logger, DummyLogger):
            raise StackingError(f"the logger {type(logger).__name__} records each member's steps")
    for callback in recipe.callbacks:
        if type(callback) is not callbacks.EarlyStopping and not isinstance(
            callback, callbacks.ProgressBar
        ):
            raise StackingError(
                f"the callback {type(callback).__name__} must see each member's fit"
            )
    if isinstance(job.validation, list | tuple | dict):
        raise StackingError("there are several validation loaders")
    if recipe.can_stop_early and _loads_at_random(job.validation):
        raise StackingError("members would stop on one shared draw of the random validation data")


def _loads_at_random(validation: object) -> bool:
    if not isinstance(validation, DataLoader):
        return False
    if validation.drop_last and isinstance(validation.sampler, RandomSampler | SubsetRandomSampler):
        return True
    if validation.batch_size is None or isinstance(validation.dataset, IterableDataset):
        return False
    draws = []
    for seed in range(4):
        seed_globals(seed)
        draws.append(summary(validation.collate_fn([validation.dataset[0]])))
    return any(draw != draws[0] for draw in draws)


def _check_hooks(job: Job, module: L.LightningModule) -> None:
    if not module.automatic_optimization:
        raise StackingError("it uses manual optimisation")
    for hook in _TRAINING_HOOKS:
        if hook in vars(module) or is_overridden(hook, module, L.LightningModule):
            raise StackingError(f"it overrides the hook {hook}")
    if job.validation is None and is_overridden("val_dataloader", module, L.LightningModule):
        raise StackingError("it loads its own validation data in val_dataloader")
    for hook in _BATCH_HOOKS:
        if job.datamodule is not None and is_overridden(hook, job.datamodule, DataHooks):
            raise StackingError(f"the datamodule overrides the hook {hook}")


def _check_layer(name: str, part: nn.Module) -> None:
    label = f"{type(part).__name__} {name!r}" if name else type(part).__name__
    if isinstance(part, nn.RNNBase):
        raise StackingError(f"{label} is recurrent, and torch.vmap cannot batch it")
    if any(getattr(part, hooks) for hooks in MODULE_HOOKS):
        raise StackingError(f"{label} has a forward or backward hook")
    if isinstance(part, nn.Embedding | nn.EmbeddingBag) and (
        part.sparse or part.scale_grad_by_freq or part.max_norm is not None
    ):
        raise StackingError(f"{label} uses sparse, scale_grad_by_freq or max_norm")
