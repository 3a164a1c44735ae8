"""`weights="best"`: each member ends with the weights that the run's ModelCheckpoint would keep."""

import copy
import math
from typing import Any

import torch
from lightning.fabric.utilities.cloud_io import get_filesystem
from torch import Tensor

from cheap_ensemble._torch import cpu_copy, is_lightning, lightning_classes, overrides


class KeepBest(*lightning_classes("callbacks.Checkpoint")):  # type: ignore[misc]
    """Keeps the best state in memory. As a Checkpoint, it sees all that an epoch's hooks log."""

    def __init__(self, monitor: str, mode: str, period: int, after_training: bool) -> None:
        self.monitor, self.mode = monitor, mode
        self.period, self.after_training = period, after_training
        self.score: float | None = None
        self.state: dict[str, Any] = {}
        self._has_hooks = False

    def setup(self, trainer: Any, module: Any, stage: str) -> None:
        parts = module, *trainer.callbacks
        self._has_hooks = any(overrides(part, "on_save_checkpoint") for part in parts)

    def on_validation_end(self, trainer: Any, module: Any) -> None:
        if not self.after_training and not trainer.sanity_checking:
            self._consider_epoch(trainer, module)

    def on_train_epoch_end(self, trainer: Any, module: Any) -> None:
        if self.after_training:
            self._consider_epoch(trainer, module)

    def on_fit_end(self, trainer: Any, module: Any) -> None:
        if self.score is not None:
            module.load_state_dict(self.state, strict=module.strict_loading)
        self.state = {}

    def state_dict(self) -> dict[str, Any]:
        return {"score": self.score, "state": self.state}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.score, self.state = state_dict["score"], state_dict["state"]

    def _consider_epoch(self, trainer: Any, module: Any) -> None:
        if (trainer.current_epoch + 1) % self.period == 0:
            self._consider(trainer, module)

    def _consider(self, trainer: Any, module: Any) -> None:
        if (value := trainer.callback_metrics.get(self.monitor)) is None:
            return
        score = float(value) if self.mode == "min" else -float(value)
        score = math.inf if math.isnan(score) else score
        if self.score is None or score < self.score:
            self.score = score
            self.state = {
                key: cpu_copy(value) if _is_dense(value) else copy.deepcopy(value)
                for key, value in self._checkpoint_state(trainer, module).items()
            }

    def _checkpoint_state(self, trainer: Any, module: Any) -> dict[str, Any]:
        """Hooks may put other weights into a checkpoint, as weight averaging does."""
        if self._has_hooks:
            return trainer._checkpoint_connector.dump_checkpoint(False)["state_dict"]
        return module.state_dict()


class KeepBestStep(KeepBest):
    """For a ModelCheckpoint whose period counts steps. It waits for a validation when that does."""

    def __init__(self, monitor: str, mode: str, period: int, after_training: bool) -> None:
        super().__init__(monitor, mode, 1, after_training)
        self._every_n_train_steps = period  # under ModelCheckpoint's name, which a budget shortens
        self._waits = False

    def _consider_epoch(self, trainer: Any, module: Any) -> None:
        if self._waits and not self.after_training:
            self._waits = False
            self._consider(trainer, module)

    def on_train_batch_end(self, trainer: Any, module: Any, *_: Any) -> None:
        if not trainer.global_step or trainer.global_step % self._every_n_train_steps:
            return
        epochs = trainer.check_val_every_n_epoch or 1
        validates = trainer.enable_validation and (trainer.current_epoch + 1) % epochs == 0
        is_stale = validates and trainer.is_last_batch and not self.after_training
        if self.monitor not in trainer.callback_metrics or (
            is_stale and module.automatic_optimization
        ):
            self._waits = True
        else:
            self._consider(trainer, module)


def ranking_checkpoint(trainer: Any) -> Any:
    """The first of the run's ModelCheckpoints that has a best."""
    for callback in trainer.callbacks:
        ranks = is_lightning(callback, "callbacks.ModelCheckpoint") and callback.monitor
        if ranks and callback.save_top_k != 0:
            return callback
    raise ValueError(
        "weights='best' needs a ModelCheckpoint that says what is best: add "
        "ModelCheckpoint(monitor='val_loss'), or the like, to the Trainer's callbacks"
    )


def keeper_like(checkpoint: Any, trainer: Any) -> KeepBest:
    """Looks when `checkpoint` does. Call it once the Trainer has its validation data."""
    monitor, mode = checkpoint.monitor, checkpoint.mode
    after_training = bool(checkpoint._should_save_on_train_epoch_end(trainer))
    if checkpoint._every_n_train_steps:
        return KeepBestStep(monitor, mode, checkpoint._every_n_train_steps, after_training)
    return KeepBest(monitor, mode, checkpoint._every_n_epochs or 1, after_training)


def best_state_of_host(trainer: Any) -> dict[str, Any] | None:
    """From the file that the run itself wrote, which is there after a resume too."""
    path, state = ranking_checkpoint(trainer).best_model_path, None
    if trainer.is_global_zero and path and (files := get_filesystem(path)).exists(path):
        with files.open(path, "rb") as file:
            state = torch.load(file, map_location="cpu", weights_only=False)["state_dict"]
    return trainer.strategy.broadcast(state)


def _is_dense(value: object) -> bool:
    return isinstance(value, Tensor) and value.layout is torch.strided
