"""One member of a stack: a real module with its own callbacks, optimiser, loggers and curve."""

import copy
import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path
from typing import Any

import torch
from torchmetrics import Metric

from cheap_ensemble._torch import (
    BATCH_HOOKS,
    is_lightning,
    lightning_package,
    move_unregistered,
    overrides,
    seed_globals,
)
from cheap_ensemble.plan import Member, Stream
from cheap_ensemble.store import ModuleState, restore
from cheap_ensemble.training.data import MemberLoader, Schedule
from cheap_ensemble.training.job import (
    Job,
    LearningCurve,
    Trained,
    call_step,
    files_watched,
    is_users,
    limited_batches,
    own_callbacks,
    own_files,
    own_model_callbacks,
    python_random_state,
    users_model,
)
from cheap_ensemble.training.stacked.modules._errors import NotStackable
from cheap_ensemble.training.stacked.modules._logs import Entry, EpochLog, LogCall
from cheap_ensemble.training.stacked.modules._obstacles import (
    obstacles_in_callbacks,
    obstacles_in_module,
)
from cheap_ensemble.training.stacked.modules._precision import default_dtype
from cheap_ensemble.training.stacked.modules._trainer import MemberTrainer, Progress

STEP_HOOKS = (
    *("on_train_batch_start", "on_before_zero_grad", "on_before_backward", "on_after_backward"),
    *("on_before_optimizer_step", "on_train_batch_end"),
    *("on_validation_batch_start", "on_validation_batch_end"),
)


@dataclass
class LossScale:
    """The state of a GradScaler with torch's defaults, for "16-mixed"."""

    scale: float = 2.0**16
    good_steps: int = 0

    def update(self, is_finite: bool) -> None:
        self.good_steps = self.good_steps + 1 if is_finite else 0
        if not is_finite:
            self.scale /= 2
        elif self.good_steps == 2000:
            self.scale, self.good_steps = 2 * self.scale, 0


class StackMember:
    def __init__(self, job: Job, member: Member, device: torch.device, progress: Progress) -> None:
        self.job, self.member, self.device, self.progress = job, member, device, progress
        self.module: Any = job.build(member)
        self.lightning = lightning_package(self.module)
        self.trainer = MemberTrainer(job, member, self.module, device, progress)
        self.callbacks: list[Any] = self.trainer._callbacks
        self.callbacks += self._all_callbacks()
        self.curve, self.loss_scale = LearningCurve(job.recipe.patience), LossScale()
        self.best: ModuleState | None = None
        self.logs = {stage: EpochLog(1, device) for stage in ("train", "validate")}
        """What its hooks outside the steps have logged in this epoch."""
        self.log_in_step: Callable[[str, LogCall], None] | None = None
        self.hook = ""
        self._seed = job.plan.seed_for(Stream.NOISE, member)
        self._listeners: dict[str, list[Any]] = {}

    @property
    def optimizer(self) -> Any:
        return self.trainer.optimizers[0]

    def obstacles(self) -> Iterator[str]:
        yield from obstacles_in_module(self.module)
        yield from obstacles_in_callbacks(self.callbacks)

    @contextmanager
    def own_turn(self) -> Iterator[None]:
        """Around code that runs for this member alone."""
        os.environ["PL_GLOBAL_SEED"] = str(self._seed)
        recipe = self.job.recipe
        with (
            own_files(recipe, self.member) if recipe.file_guard else files_watched(self._note_file)
        ):
            yield

    def _note_file(self, path: str, is_written: bool) -> None:
        """A hook that keeps its best weights in a fixed file must not get another member's."""
        writers = self.progress.file_writers
        if is_written:
            writers[path] = self.member
        elif writers.get(path, self.member) != self.member:
            raise NotStackable(f"a hook reads {Path(path).name}, which another member has written")

    def start(self, schedule: Schedule) -> None:
        """Lightning's way from the start of `fit` to the first epoch."""
        job, module, fields = self.job, self.module, vars(self.trainer)
        seed_globals(self._seed)
        if job.datamodule is not None:
            fields["datamodule"] = copy.copy(job.datamodule)
            fields["datamodule"].trainer = self.trainer
        progress = self.progress
        fields["_make_loader"] = cache(
            partial(MemberLoader, schedule, self.member, lambda: progress.epoch)
        )
        self.attach(self.trainer)
        module.prepare_data()
        self.call("setup", stage="fit")
        is_double = job.recipe.precision == "64-true"
        if overrides(module, "configure_model"):
            with torch.device(self.device), default_dtype(torch.float64 if is_double else None):
                module.configure_model()
        self.attach(self.trainer)
        if is_double:
            module.double()
        if self.device.type != "cpu" or module.device != self.device:
            module.to(self.device)
        before = _random_state()
        self._configure_optimizers()
        self.drew_optimizer_settings = _random_state() != before
        self.call("on_fit_start")
        for logger in self.trainer.loggers:
            if self.module._log_hyperparams and self.module.hparams_initial:
                logger.log_hyperparams(self.module.hparams_initial)
        self._open_validation_data()
        self.call("on_train_start")

    def finish(self) -> Trained:
        """The hooks at the end of a fit may open the checkpoints."""
        ends = ("on_train_end", "on_fit_end", "teardown")
        files, stage = self.trainer._files, self.progress.stage
        asks = any(not _is_plain_checkpoint(owner) for end in ends for owner in self.listeners(end))
        if asks or self.job.recipe.scratch_dir is None:
            files.write_from_now_on()
        self.call("on_train_end")
        self.curve.stopped_early |= self.trainer.should_stop
        self._move_to_cpu()
        self.call("on_fit_end")
        self.call("teardown", stage="fit")
        self.progress.stage = stage
        for logger in self.trainer.loggers:
            logger.finalize("success")
        return self.result()

    def write_files(self) -> None:
        if hasattr(self, "trainer"):
            self.trainer._files.write()
            for logger in self.trainer.loggers:
                logger.save()

    def result(self) -> Trained:
        if self.best is not None:
            restore(self.module, self.best)
        self.close()
        return Trained(self.member, users_model(self.module), self.curve.finish(self.member))

    def close(self) -> None:
        """Let go of all that is large.

        `save_hyperparameters` leaves its callers' frames in a cycle, which waits for the collector.
        """
        self._move_to_cpu()
        for part in (*self.module.modules(), *self.callbacks):
            if "_trainer" in vars(part) and is_lightning(part, "LightningModule"):
                vars(part)["_trainer"] = None
            if getattr(vars(part).get("log"), "__name__", None) == "_log_for_member":
                del vars(part)["log"]
        for optimizer in self.trainer.optimizers:
            optimizer.state.clear()
        self.module.zero_grad()
        self.log_in_step = self.best = None
        del self.trainer

    def attach(self, trainer: Any) -> None:
        def _log_for_member(*args: Any, **kwargs: Any) -> None:
            self._log(LogCall(*args, **kwargs))

        for part in self.module.modules():
            if isinstance(part, self.lightning.LightningModule):
                vars(part).update(_trainer=trainer, log=_log_for_member)
        for callback in self.callbacks:
            vars(callback).update(log=_log_for_member, log_dict=self.module.log_dict)
        if self.trainer.datamodule is not None:
            self.trainer.datamodule.trainer = trainer

    def listeners(self, hook: str) -> list[Any]:
        """The callbacks that have this hook, and the module if it has, in Lightning's order."""
        if hook not in self._listeners:
            found = [c for c in self.callbacks if overrides(c, hook) and not _is_idle(c, hook)]
            own = [self.module] if overrides(self.module, hook) else []
            monitors = ("callbacks.EarlyStopping", "callbacks.Checkpoint")
            last = [c for c in found if hook == "on_train_epoch_end" and is_lightning(c, *monitors)]
            self._listeners[hook] = [c for c in found if c not in last] + own + last
        return self._listeners[hook]

    def call(self, hook: str, *args: Any, **kwargs: Any) -> Any:
        """Returns what the module's own hook returned."""
        result, self.hook = None, hook
        for owner in self.listeners(hook):
            if owner is self.module:
                result = getattr(owner, hook)(*args, **kwargs)
                continue
            self.trainer._files.may_wait = _is_plain_checkpoint(owner)
            getattr(owner, hook)(self.module._trainer, self.module, *args, **kwargs)
            self.trainer._files.may_wait = False
        return result

    def run_step(self, hook: str, batch: Any, index: int) -> Any:
        self.hook = hook
        return call_step(getattr(self.module, hook), batch, index)

    def batch_hook(self, hook: str) -> Any:
        """As in Lightning, the data module's comes before the module's."""
        owners = (self.trainer.datamodule, self.module)
        return next(
            (getattr(o, hook) for o in owners if o is not None and overrides(o, hook)), None
        )

    def step_objects(self) -> list[Any]:
        """All whose code runs in a step, the module first."""
        callbacks = [c for c in self.callbacks if any(c in self.listeners(h) for h in STEP_HOOKS)]
        datamodule = self.trainer.datamodule
        hooked = datamodule is not None and any(overrides(datamodule, h) for h in BATCH_HOOKS)
        return [self.module, *callbacks, *([datamodule] if hooked else [])]

    def step_schedulers(self, interval: str, count: int, *, on_plateau: bool) -> None:
        """`count` is the number of finished epochs, or of this epoch's finished batches."""
        for config in self.trainer.lr_scheduler_configs:
            is_due = config.interval == interval and count % config.frequency == 0
            if not is_due or config.reduce_on_plateau != on_plateau:
                continue
            value = self.trainer.callback_metrics.get(config.monitor) if on_plateau else None
            if value is not None or not on_plateau:
                self.module.lr_scheduler_step(config.scheduler, value)
            elif config.strict:
                raise NotStackable(
                    f"ReduceLROnPlateau monitors {config.monitor!r}, which is not logged"
                )

    def publish(self, entries: Sequence[Entry], position: int) -> None:
        for entry in entries:
            for name in entry.names:
                self.trainer._values.set_later(name, entry.column, position)

    def _log(self, call: LogCall) -> None:
        stage = self.progress.stage or "train"
        by_step = self.log_in_step is not None and stage == "train"
        call = call._replace(
            on_step=by_step if call.on_step is None else call.on_step,
            on_epoch=not by_step if call.on_epoch is None else call.on_epoch,
        )
        if self.log_in_step is not None:
            return self.log_in_step(self.hook, call)
        metrics = [call.value] if isinstance(call.value, Metric) else []
        self.logs[stage].add(self.hook, call._replace(batch_size=call.batch_size or 1), metrics)
        return self.publish([e for e in self.logs[stage].totals() if e.names[0] == call.name], 0)

    def _all_callbacks(self) -> list[Any]:
        recipe, own = self.job.recipe, []
        if overrides(self.module, "configure_callbacks"):
            with own_model_callbacks(recipe, self.member, self.module):
                own = self.module.configure_callbacks()
        # Those that the module asks for replace the Trainer's of the same kind.
        given = own_callbacks(recipe, self.member) if recipe.callbacks else []
        kept = [c for c in given if not any(isinstance(other, type(c)) for other in own)]
        return sorted([*kept, *own], key=lambda c: is_lightning(c, "callbacks.Checkpoint"))

    def _configure_optimizers(self) -> None:
        reading = self.lightning.core.optimizer
        optimizers, schedulers, monitor = reading._configure_optimizers(
            self.module.configure_optimizers()
        )
        self.trainer.optimizers.extend(optimizers)
        self.trainer.lr_scheduler_configs.extend(
            reading._configure_schedulers_automatic_opt(schedulers, monitor)
        )
        for optimizer in optimizers:
            optimizer._opt_called = (
                True  # the stack's steps for it, which its schedulers cannot see
            )

    def _open_validation_data(self) -> None:
        loader, limit = self.job.validation, self.trainer.limit_val_batches
        if not overrides(self.module, "validation_step") or limit == 0:
            return
        if loader is None and overrides(self.module, "val_dataloader"):
            loader = self.module.val_dataloader()
        if isinstance(loader, list | tuple | dict):
            raise NotStackable("there are several validation loaders")
        if loader is not None and (count := _n_validation_batches(loader, limit)):
            vars(self.trainer).update(val_dataloaders=loader, num_val_batches=[count])

    def _move_to_cpu(self) -> None:
        if self.device.type != "cpu":
            self.module.cpu()
            for layer in self.module.modules():
                move_unregistered(layer, torch.Tensor.cpu)


def _n_validation_batches(loader: Any, limit: float) -> Any:
    """How many batches Lightning takes from a loader: infinitely many if it has no length."""
    try:
        length = len(loader)
    except (TypeError, NotImplementedError):
        return limit if isinstance(limit, int) else float("inf")
    return limited_batches(length, limit)


def _is_plain_checkpoint(callback: Any) -> bool:
    """Whether it keeps one file, so that it never asks which names are taken."""
    is_plain = type(callback).__name__ == "ModelCheckpoint" and not is_users(
        type(callback).__module__
    )
    return is_plain and callback.save_top_k in (0, 1) and callback.save_last != "link"


def _is_idle(callback: Any, hook: str) -> bool:
    """ModelCheckpoint looks at every step, but one that saves by steps is not stacked."""
    home = getattr(getattr(callback, hook), "__module__", None) or ""
    return hook in STEP_HOOKS and home.endswith(".callbacks.model_checkpoint")


def _random_state() -> Any:
    return python_random_state(), torch.get_rng_state().numpy().tobytes()
