"""The two callbacks in each sequential member's fit: one follows its losses, one resumes it."""

from dataclasses import asdict
from typing import Any

import lightning as L
import torch
from lightning.pytorch.loops.loop import _Loop

from cheap_ensemble._torch import all_finite, is_framework_class, is_lightning, seed_globals
from cheap_ensemble.plan import Member, Stream
from cheap_ensemble.store import ModuleState, capture, restore
from cheap_ensemble.training.job import Job, LearningCurve, Tick, attributes, summary, users_model
from cheap_ensemble.training.resume import Checkpoint
from cheap_ensemble.training.sequential._losses import LossRecorder

_RESUMABLE = ("callbacks.EarlyStopping", "callbacks.ModelCheckpoint")


class CurveRecorder(LossRecorder):
    """Seeds each epoch, follows the losses and keeps the best weights."""

    def __init__(self, job: Job, member: Member, tick: Tick) -> None:
        super().__init__(member, job.recipe.patience)
        self.best: ModuleState | None = None
        self.tick, self._plan = tick, job.plan

    def setup(self, trainer: Any, module: L.LightningModule, stage: str) -> None:
        # `fit` was given loaders, so it has not looked for batch hooks in the data module.
        trainer._data_connector._datahook_selector.datamodule = trainer.datamodule

    def on_train_epoch_start(self, trainer: L.Trainer, module: L.LightningModule) -> None:
        seed_globals(self._plan.seed_for(Stream.NOISE, self._member, trainer.current_epoch))

    def on_validation_end(self, trainer: L.Trainer, module: L.LightningModule) -> None:
        if self.curve.validated(self._member, self.validation_loss(trainer)):
            self.best = capture(module)
        trainer.should_stop |= self.curve.stopped_early

    def on_train_epoch_end(self, trainer: L.Trainer, module: L.LightningModule) -> None:
        weights = [p for p in module.parameters() if p.requires_grad]
        finite = all(torch.nn.parameter.is_lazy(p) or all_finite(p) for p in weights)
        self.curve.end_epoch(self._member, self.training_loss(), finite)
        self.tick(1)

    def on_train_end(self, trainer: L.Trainer, module: L.LightningModule) -> None:
        self.curve.stopped_early |= trainer.should_stop


class IncompleteCheckpoint(Exception):
    """The member had state that its checkpoint could not hold."""


class ResumeCallback(L.Callback):
    """Checkpoints at the start of an epoch, when every hook of the last one has run."""

    def __init__(self, checkpoint: Checkpoint, recorder: CurveRecorder) -> None:
        self._checkpoint, self._recorder = checkpoint, recorder
        self._saved: Any = None

    def on_train_start(self, trainer: L.Trainer, module: L.LightningModule) -> None:
        self._saved = self._checkpoint.load()
        if self._saved is not None:
            trainer.fit_loop.load_state_dict(self._saved["loop"])
            # A new epoch starts. The fit loop's own setter would go on with the last one's batches.
            _Loop.restarting.fset(trainer.fit_loop, False)  # type: ignore[attr-defined]

    def on_train_epoch_start(self, trainer: L.Trainer, module: L.LightningModule) -> None:
        if self._saved is not None:  # only now, as others' on_train_start may reset state
            self._restore(trainer, module, self._saved)
            self._saved = None
        elif trainer.current_epoch and not trainer.should_stop:
            self._checkpoint.save_if_due(
                lambda: {
                    "loop": trainer.fit_loop.state_dict(),
                    "module": capture(module),
                    "parts": [part.state_dict() for part in self._parts(trainer)],
                    "watch": asdict(self._recorder.curve),
                    "best": self._recorder.best,
                    "python": self._python_state(trainer, module),
                }
            )

    def _restore(self, trainer: L.Trainer, module: L.LightningModule, saved: Any) -> None:
        parts = self._parts(trainer)
        if len(parts) != len(saved["parts"]):
            raise IncompleteCheckpoint
        restore(module, ModuleState(*saved["module"]))
        try:
            for part, state in zip(parts, saved["parts"], strict=True):
                part.load_state_dict(state)
        except ValueError:  # a callback had added parameter groups
            raise IncompleteCheckpoint from None
        if self._python_state(trainer, module) != saved["python"]:
            raise IncompleteCheckpoint
        self._recorder.curve = LearningCurve(**saved["watch"])
        self._recorder.best = saved["best"] and ModuleState(*saved["best"])
        self._recorder.tick(trainer.current_epoch)

    def _parts(self, trainer: L.Trainer) -> list[Any]:
        schedulers = [config.scheduler for config in trainer.lr_scheduler_configs]
        stateful = [*trainer.optimizers, *schedulers, *self._users_callbacks(trainer)]
        return [*stateful, trainer.precision_plugin]

    def _users_callbacks(self, trainer: Any) -> list[L.Callback]:
        return [c for c in trainer.callbacks if c not in (self, self._recorder)]

    def _python_state(self, trainer: L.Trainer, module: L.LightningModule) -> str:
        """What must be back after a resume, or the member starts again instead."""
        callbacks = self._users_callbacks(trainer)
        unknown = [
            c
            for c in callbacks
            if not (is_framework_class(type(c)) and is_lightning(c, *_RESUMABLE))
        ]
        fields = [{k: v for k, v in vars(c).items() if not callable(v)} for c in unknown]
        trainable = [parameter.requires_grad for parameter in module.parameters()]
        return repr([sorted(attributes(users_model(module)).items()), summary(fields), trainable])
