"""What rules out stacking, as far as it shows before any step has run."""

import inspect
from collections.abc import Iterator, Sequence
from typing import Any

from torch import nn

from cheap_ensemble._torch import is_lightning, overrides
from cheap_ensemble.training.job import ELEMENTWISE_OPTIMIZERS, Job, is_users
from cheap_ensemble.training.stacked.modules._errors import place_of

_PRECISIONS = ("32-true", "64-true", "bf16-mixed", "16-mixed")
_OPTIONS = ("min_epochs", "limit_train_batches", "limit_val_batches", "check_val_every_n_epoch")
_HOOKS_THAT_REPLACE_THE_LOOP = (
    *("backward", "optimizer_step", "optimizer_zero_grad"),
    *("configure_gradient_clipping", "clip_gradients", "log"),
)
# Lightning's other callbacks work on the Trainer's insides, or on the time that one fit takes.
_LIGHTNING_CALLBACKS = {
    *("Callback", "LambdaCallback", "EarlyStopping", "Checkpoint", "ModelCheckpoint"),
    *("BaseFinetuning", "BackboneFinetuning"),
}


def obstacles_in_job(job: Job) -> Iterator[str]:
    recipe = job.recipe
    if recipe.precision not in _PRECISIONS:
        yield f"precision={recipe.precision!r} needs a Trainer for each member"
    for name, value in recipe.sequential_options.items():
        is_idle = name == "min_steps" and not recipe.can_stop_early
        if (name not in _OPTIONS or value is None) and not is_idle:
            yield f"{name}={value!r} needs a Trainer for each member"
    if isinstance(job.validation, list | tuple | dict):
        yield "there are several validation loaders"


def obstacles_in_module(module: Any) -> Iterator[str]:
    if not module.automatic_optimization:
        yield f"it uses manual optimisation{place_of(module.training_step)}"
    for hook in _HOOKS_THAT_REPLACE_THE_LOOP:
        if overrides(module, hook):
            yield f"it overrides the hook {hook}{place_of(getattr(module, hook))}"
    if "dataloader_iter" in inspect.signature(module.training_step).parameters:
        yield f"training_step reads the loader itself{place_of(module.training_step)}"
    parts = (part for part in module.modules() if type(part).__name__ == "OptimizedModule")
    if getattr(module, "_compiler_ctx", None) or next(parts, None) is not None:
        yield "it is compiled"
    for name, parameter in module.named_parameters():
        if nn.parameter.is_lazy(parameter):
            yield f"{name.removeprefix('network.')} is lazy and has no shape yet"
            break


def obstacles_in_callbacks(callbacks: Sequence[Any]) -> Iterator[str]:
    for callback in callbacks:
        name = type(callback).__name__
        bases = [kind for kind in type(callback).__mro__ if "lightning" in _root_package(kind)]
        if {kind.__name__ for kind in bases} - _LIGHTNING_CALLBACKS:
            yield f"the callback {name} needs a Trainer for each member"
        elif is_lightning(callback, "callbacks.ModelCheckpoint") and (
            callback._every_n_train_steps or callback._train_time_interval
        ):
            yield f"{name} saves in the middle of an epoch"


def obstacles_in_optimizers(optimizers: Sequence[Any], module: Any) -> Iterator[str]:
    place = place_of(getattr(module, "make_optimizer", module.configure_optimizers))
    if len(optimizers) != 1:
        yield f"it has {len(optimizers)} optimisers{place}"
    for optimizer in optimizers:
        if type(optimizer) not in ELEMENTWISE_OPTIMIZERS:
            yield f"the optimiser {type(optimizer).__name__} is not known to be element-wise{place}"
        elif optimizer._optimizer_step_pre_hooks or optimizer._optimizer_step_post_hooks:
            yield f"the optimiser has step hooks{place}"


def _root_package(kind: type) -> str:
    package = kind.__module__.partition(".")[0]
    return "" if is_users(package) else package
