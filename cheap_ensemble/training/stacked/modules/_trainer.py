"""What a stacked member's code sees as its Trainer.

It answers what it can answer as a real one would, and ends the stacked run for anything else.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cache
from types import SimpleNamespace
from typing import Any

import torch

from cheap_ensemble._torch import is_lightning, lightning_package
from cheap_ensemble.plan import Member
from cheap_ensemble.training.job import Job, idle_trainer, own_loggers, own_root
from cheap_ensemble.training.stacked.modules._checkpoint_files import CheckpointFiles, checkpoint_of
from cheap_ensemble.training.stacked.modules._errors import NotStackable
from cheap_ensemble.training.stacked.modules._logs import LoggedValues
from cheap_ensemble.training.stacked.modules._values import combine


@dataclass
class Progress:
    """Where a stack is in its fit. All its members share it."""

    n_batches: int
    is_trial: bool = False
    """While it is set, nothing reaches a logger."""
    epoch: int = 0
    step: int = 0
    batch_index: int = 0
    stage: str | None = "train"
    publish_step_values: Callable[[], None] | None = None
    file_writers: dict[str, Member] = field(default_factory=dict)
    """For each file that a hook has written, the last member to do so."""


@cache
def _real_names() -> frozenset[str]:
    return frozenset(dir(idle_trainer(accelerator="cpu", devices=1)))


class _OnlyWhatIsDefined:
    _label = "trainer"

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        raise NotStackable(f"the model or a callback uses {self._label}.{name}")


class _Strategy(_OnlyWhatIsDefined):
    """One process on one device."""

    _label = "trainer.strategy"
    world_size, global_rank, is_global_zero = 1, 0, True

    def __init__(self, device: torch.device, optimizers: list[Any], files: CheckpointFiles) -> None:
        self.root_device, self.remove_checkpoint = device, files.remove
        self.optimizers = self._lightning_optimizers = optimizers

    def broadcast(self, value: Any, *args: Any, **kwargs: Any) -> Any:
        return value

    reduce = reduce_boolean_decision = all_gather = broadcast

    def barrier(self, name: str | None = None) -> None:
        pass


class MemberTrainer(_OnlyWhatIsDefined):
    world_size = num_devices = num_nodes = 1
    global_rank = local_rank = node_rank = num_sanity_val_steps = 0
    is_global_zero = True
    sanity_checking = testing = predicting = interrupted = fast_dev_run = barebones = False
    ckpt_path = progress_bar_callback = _val_check_time_interval = None
    val_check_interval, log_every_n_steps = 1.0, 50

    def __init__(
        self, job: Job, member: Member, module: Any, device: torch.device, progress: Progress
    ) -> None:
        recipe, options = job.recipe, job.recipe.sequential_options
        optimizers: list[Any] = []
        files = CheckpointFiles(lightning_package(module))
        loggers = [] if progress.is_trial else own_loggers(recipe, member)
        vars(self).update(
            {name: options.get(name, 1.0) for name in ("limit_train_batches", "limit_val_batches")},
            min_epochs=options.get("min_epochs"),
            min_steps=options.get("min_steps"),
            check_val_every_n_epoch=options.get("check_val_every_n_epoch", 1),
            max_epochs=recipe.max_epochs,
            max_steps=recipe.max_steps,
            precision=recipe.precision,
            accumulate_grad_batches=recipe.accumulate_grad_batches,
            gradient_clip_val=recipe.gradient_clip_val,
            gradient_clip_algorithm=recipe.gradient_clip_algorithm,
            num_training_batches=progress.n_batches,
            estimated_stepping_batches=recipe.total_steps(progress.n_batches),
            default_root_dir=str(own_root(recipe, member)),
            lightning_module=module,
            model=module,
            datamodule=None,
            val_dataloaders=None,
            num_val_batches=[],
            optimizers=optimizers,
            lr_scheduler_configs=[],
            strategy=_Strategy(device, optimizers, files),
            should_stop=False,
            _progress=progress,
            _files=files,
            _callbacks=[],
            _values=LoggedValues(),
            _loggers=loggers,
            _has_loggers=bool(recipe.loggers),
        )

    def __getattr__(self, name: str) -> Any:
        if name not in _real_names():
            raise AttributeError(f"'Trainer' object has no attribute {name!r}")
        return super().__getattr__(name)

    def __setattr__(self, name: str, value: Any) -> None:
        if name != "should_stop" and name in _real_names():
            raise NotStackable(f"the model or a callback sets trainer.{name}")
        vars(self)[name] = value

    current_epoch = property(lambda self: self._progress.epoch)
    global_step = property(lambda self: self._progress.step)
    training = property(lambda self: self._progress.stage == "train")
    validating = evaluating = property(lambda self: self._progress.stage == "validate")
    enable_validation = property(lambda self: self.val_dataloaders is not None)
    train_dataloader = property(lambda self: self._make_loader())
    logger = property(lambda self: next(iter(self.loggers), None))
    checkpoint_callback = property(lambda self: next(iter(self.checkpoint_callbacks), None))
    early_stopping_callback = property(lambda self: next(iter(self.early_stopping_callbacks), None))

    @property
    def is_last_batch(self) -> bool:
        return bool(self._progress.batch_index == self._progress.n_batches - 1)

    @property
    def state(self) -> Any:
        states, stage = lightning_package(self.model).trainer.states, self._progress.stage
        return SimpleNamespace(
            fn=states.TrainerFn.FITTING,
            status=states.TrainerStatus.RUNNING,
            stage=stage and states.RunningStage(stage),
        )

    @property
    def callback_metrics(self) -> LoggedValues:
        if self._progress.publish_step_values is not None:
            self._progress.publish_step_values()
        return self._values

    @property
    def loggers(self) -> list[Any]:
        if self._progress.is_trial and self._has_loggers:
            return [lightning_package(self.model).loggers.logger.DummyLogger()]
        return self._loggers

    @property
    def log_dir(self) -> str:
        folder = getattr(self.logger, "log_dir", None) or getattr(self.logger, "save_dir", None)
        return folder if isinstance(folder, str) else self.default_root_dir

    @property
    def callbacks(self) -> list[Any]:
        self._files.write_from_now_on()  # whoever asks may be about to open a checkpoint
        return self._callbacks

    @property
    def checkpoint_callbacks(self) -> list[Any]:
        return [c for c in self.callbacks if is_lightning(c, "callbacks.Checkpoint")]

    @property
    def early_stopping_callbacks(self) -> list[Any]:
        return [c for c in self._callbacks if is_lightning(c, "callbacks.EarlyStopping")]

    def print(self, *args: Any, **kwargs: Any) -> None:
        print(*args, **kwargs)

    def save_checkpoint(
        self, filepath: Any, weights_only: bool | None = None, storage_options: Any = None
    ) -> None:
        self._files.save(filepath, checkpoint_of(self, self._callbacks, bool(weights_only)))


class SharedTrainer:
    """The trainers of all members, as a batched step sees them."""

    _OWN = (
        *("callback_metrics", "optimizers", "lr_scheduler_configs", "strategy", "should_stop"),
        *(
            "logger",
            "loggers",
            "log_dir",
            "default_root_dir",
            "train_dataloader",
            "val_dataloaders",
        ),
    )
    _NOT_IN_A_STEP = (
        "callbacks",
        "checkpoint_callback",
        "early_stopping_callback",
        "save_checkpoint",
    )

    def __init__(self, trainers: Sequence[MemberTrainer], datamodule_is_gathered: bool) -> None:
        own = {*self._OWN, *(() if datamodule_is_gathered else ("datamodule",))}
        vars(self).update(_trainers=trainers, _own=own)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        if name.startswith(self._NOT_IN_A_STEP):
            raise NotStackable(f"the step uses trainer.{name}")
        if name in self._own or name not in _real_names():
            return combine([getattr(trainer, name) for trainer in self._trainers])
        return getattr(self._trainers[0], name)

    def __setattr__(self, name: str, value: Any) -> None:
        raise NotStackable(f"the step sets trainer.{name}")
