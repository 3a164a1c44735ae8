"""The definition of a member: one real `Trainer.fit`."""

import copy
import os
import signal
from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

import lightning as L
import torch
from lightning.pytorch.callbacks import Checkpoint as CheckpointCallback
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint
from lightning.pytorch.plugins.environments import LightningEnvironment
from lightning.pytorch.utilities.data import extract_batch_size
from lightning.pytorch.utilities.exceptions import SIGTERMException
from torch import Tensor

from cheap_ensemble._state import ModuleState, capture, restore
from cheap_ensemble.plan import Member, Stream
from cheap_ensemble.training._batches import MemberLoader, Schedule
from cheap_ensemble.training._guest import seed_globals
from cheap_ensemble.training._job import Job, Tick, Trained, users_model
from cheap_ensemble.training._member_outputs import own_callbacks, own_loggers, own_root
from cheap_ensemble.training._python_state import attributes, summary
from cheap_ensemble.training._run_dir import Checkpoint
from cheap_ensemble.training._watch import Watch, pick_validation_loss, returned_loss


def train_member(
    job: Job, member: Member, device: torch.device, checkpoint: Checkpoint, tick: Tick
) -> Trained:
    try:
        return _fit(job, member, device, checkpoint, tick)
    except _IncompleteCheckpoint:
        checkpoint.discard()
        return _fit(job, member, device, checkpoint, tick)


def _fit(
    job: Job, member: Member, device: torch.device, checkpoint: Checkpoint, tick: Tick
) -> Trained:
    module = job.build(member)
    watcher = _Watcher(job, member, tick)
    callbacks = own_callbacks(job.recipe, member)
    trainer = _make_trainer(
        job, member, device, [watcher, _Resumer(checkpoint, watcher, callbacks), *callbacks]
    )
    schedule = Schedule(job.plan, job.source, [member])
    loader = MemberLoader(schedule, member, lambda: trainer.current_epoch)
    seed = job.plan.seed_for(Stream.NOISE, member)
    seed_globals(seed)
    os.environ["PL_GLOBAL_SEED"] = str(seed)
    try:
        trainer.fit(module, loader, job.validation)
    except SystemExit as exit:
        # Lightning turns Ctrl-C into exit code 1, and SIGTERM into the exit code of success.
        if isinstance(exit.__context__, KeyboardInterrupt):
            raise exit.__context__ from None
        if not isinstance(exit, SIGTERMException):
            raise
    if trainer.received_sigterm:
        raise SystemExit(128 + signal.SIGTERM)
    if watcher.best is not None:
        restore(module, watcher.best)
    # A Trainer sits in reference cycles, so its large parts would wait for the collector.
    for optimizer in trainer.optimizers:
        optimizer.state.clear()
    module.zero_grad()
    module.trainer = None
    return Trained(member, users_model(module).cpu(), watcher.watch.finish(member))


def _make_trainer(
    job: Job, member: Member, device: torch.device, callbacks: list[L.Callback]
) -> L.Trainer:
    recipe = job.recipe
    clips = bool(recipe.gradient_clip_val)
    trainer = L.Trainer(
        accelerator=device.type,
        devices=1 if device.index is None else [device.index],
        precision=recipe.precision,  # type: ignore[arg-type]
        max_epochs=recipe.max_epochs,
        max_steps=recipe.max_steps,
        gradient_clip_val=recipe.gradient_clip_val,
        gradient_clip_algorithm=recipe.gradient_clip_algorithm if clips else None,
        accumulate_grad_batches=recipe.accumulate_grad_batches,
        callbacks=callbacks,
        logger=own_loggers(recipe, member) or False,
        default_root_dir=own_root(recipe, member),
        enable_checkpointing=any(isinstance(c, CheckpointCallback) for c in callbacks),
        enable_progress_bar=False,
        enable_model_summary=False,
        num_sanity_val_steps=0,
        # Or a SLURM or torchrun job's variables would make each member think that it has peers.
        plugins=[LightningEnvironment()],
        **recipe.sequential_options,
    )
    if job.datamodule is not None:
        # The copy lends its batch hooks and attributes. Its data is set up already.
        datamodule = copy.copy(job.datamodule)
        vars(datamodule).update(dict.fromkeys(("prepare_data", "setup", "teardown"), _skip))
        datamodule.trainer, trainer.datamodule = trainer, datamodule  # type: ignore[attr-defined]
    return trainer


def _skip(*args: Any, **kwargs: Any) -> None:
    pass


class _Watcher(L.Callback):
    """Seeds each epoch, follows the losses and keeps the best weights."""

    def __init__(self, job: Job, member: Member, tick: Tick) -> None:
        self.watch = Watch(job.recipe.patience)
        self.best: ModuleState | None = None
        self.tick = tick
        self._plan, self._member = job.plan, member
        self._losses: list[Tensor] = []
        self._returned: list[tuple[Tensor, int]] = []

    def on_train_epoch_start(self, trainer: L.Trainer, module: L.LightningModule) -> None:
        seed_globals(self._plan.seed_for(Stream.NOISE, self._member, trainer.current_epoch))
        self._losses = []

    def on_train_batch_end(
        self, trainer: L.Trainer, module: L.LightningModule, outputs: Any, *_: Any
    ) -> None:
        if (loss := returned_loss(outputs)) is not None:
            self._losses.append(loss.detach().float() * trainer.accumulate_grad_batches)
            if self.watch.first_loss is None:
                self.watch.first_loss = float(self._losses[0])

    def on_validation_batch_end(
        self,
        trainer: L.Trainer,
        module: L.LightningModule,
        outputs: Any,
        batch: Any,
        batch_idx: int,
        dataloader_idx: int = 0,
    ) -> None:
        if dataloader_idx == 0 and (loss := returned_loss(outputs)) is not None:
            self._returned.append((loss, extract_batch_size(batch)))

    def on_validation_end(self, trainer: L.Trainer, module: L.LightningModule) -> None:
        rows = sum(size for _, size in self._returned)
        returned = sum(float(loss) * size for loss, size in self._returned) / rows if rows else None
        self._returned = []
        logged = {name: float(value) for name, value in trainer.callback_metrics.items()}
        if self.watch.validated(self._member, pick_validation_loss(logged, returned)):
            self.best = capture(module)
        trainer.should_stop |= self.watch.stopped_early

    def on_train_epoch_end(self, trainer: L.Trainer, module: L.LightningModule) -> None:
        loss = float(torch.stack(self._losses).mean()) if self._losses else None
        weights = [p for p in module.parameters() if p.requires_grad]
        finite = all(torch.nn.parameter.is_lazy(p) or bool(p.isfinite().all()) for p in weights)
        self.watch.end_epoch(self._member, loss, finite)
        self.tick(1)

    def on_train_end(self, trainer: L.Trainer, module: L.LightningModule) -> None:
        self.watch.stopped_early |= trainer.should_stop


class _IncompleteCheckpoint(Exception):
    """The member had state that its checkpoint could not hold."""


class _Resumer(L.Callback):
    """Checkpoints at the start of an epoch, when every hook of the last one has run."""

    def __init__(
        self, checkpoint: Checkpoint, watcher: _Watcher, callbacks: Sequence[L.Callback]
    ) -> None:
        self._checkpoint, self._watcher, self._callbacks = checkpoint, watcher, callbacks

    def on_train_epoch_start(self, trainer: L.Trainer, module: L.LightningModule) -> None:
        if trainer.current_epoch and not trainer.should_stop:
            self._checkpoint.save_if_due(
                lambda: {
                    "module": capture(module),
                    "parts": [part.state_dict() for part in self._parts(trainer)],
                    "watch": asdict(self._watcher.watch),
                    "best": self._watcher.best,
                    "python": self._python_state(module),
                }
            )

    def on_train_start(self, trainer: L.Trainer, module: L.LightningModule) -> None:
        if (saved := self._checkpoint.load()) is None:
            return
        parts = self._parts(trainer)
        if len(parts) != len(saved["parts"]):
            raise _IncompleteCheckpoint
        restore(module, ModuleState(*saved["module"]))
        for part, state in zip(parts, saved["parts"], strict=True):
            part.load_state_dict(state)
        trainer.fit_loop.restarting = False
        if self._python_state(module) != saved["python"]:
            raise _IncompleteCheckpoint
        self._watcher.watch = Watch(**saved["watch"])
        self._watcher.best = saved["best"] and ModuleState(*saved["best"])
        self._watcher.tick(trainer.current_epoch)

    def _parts(self, trainer: L.Trainer) -> list[Any]:
        schedulers = [config.scheduler for config in trainer.lr_scheduler_configs]
        stateful = [*trainer.optimizers, *schedulers, *self._callbacks]
        return [*stateful, trainer.precision_plugin, trainer.fit_loop]

    def _python_state(self, module: L.LightningModule) -> str:
        """What must be back after a resume, or the member starts again instead."""
        unknown = [c for c in self._callbacks if type(c) not in (EarlyStopping, ModelCheckpoint)]
        fields = [{k: v for k, v in vars(c).items() if not callable(v)} for c in unknown]
        trainable = [parameter.requires_grad for parameter in module.parameters()]
        return repr([sorted(attributes(users_model(module)).items()), summary(fields), trainable])
