"""The files of a member's ModelCheckpoint.

A small member's checkpoint takes longer to write than its epoch to train, and the next epoch mostly
replaces it. So it waits in memory for a few seconds, or until something could open it.
"""

import copy
from collections.abc import Sequence
from typing import Any

from torch import Tensor

from cheap_ensemble._torch import lightning_package


class CheckpointFiles:
    def __init__(self, lightning: Any) -> None:
        self._io = lightning.plugins.TorchCheckpointIO()
        self._waiting: dict[str, dict[str, Any]] = {}
        self.may_wait = False
        """Set while a plain ModelCheckpoint runs, which does not read its files back."""
        self._always_write = False

    def save(self, path: Any, checkpoint: dict[str, Any]) -> None:
        self._waiting[str(path)] = checkpoint
        if self._always_write or not self.may_wait:
            self.write()

    def remove(self, path: Any) -> None:
        self._waiting.pop(str(path), None)
        self._io.remove_checkpoint(path)

    def write(self) -> None:
        while self._waiting:
            path, checkpoint = self._waiting.popitem()
            self._io.save_checkpoint(checkpoint, path)

    def write_from_now_on(self) -> None:
        self._always_write = True
        self.write()


def checkpoint_of(trainer: Any, callbacks: Sequence[Any], weights_only: bool) -> dict[str, Any]:
    """What Lightning saves, but for the state of its loops, which it can do without."""
    module, datamodule = trainer.lightning_module, trainer.datamodule
    checkpoint = {
        "epoch": trainer.current_epoch,
        "global_step": trainer.global_step,
        "pytorch-lightning_version": lightning_package(module).__version__,
        "state_dict": module.state_dict(),
    }
    if not weights_only:
        checkpoint["callbacks"] = {c.state_key: s for c in callbacks if (s := c.state_dict())}
        checkpoint["optimizer_states"] = [each.state_dict() for each in trainer.optimizers]
        checkpoint["lr_schedulers"] = [
            c.scheduler.state_dict() for c in trainer.lr_scheduler_configs
        ]
    for owner in (module, datamodule):
        if owner is not None and owner.hparams:
            if hasattr(owner, "_hparams_name"):
                checkpoint[owner.CHECKPOINT_HYPER_PARAMS_NAME] = owner._hparams_name
            checkpoint[owner.CHECKPOINT_HYPER_PARAMS_KEY] = dict(owner.hparams)
    if datamodule is not None and (state := datamodule.state_dict()):
        checkpoint[type(datamodule).__qualname__] = state
    for callback in () if weights_only else callbacks:
        callback.on_save_checkpoint(trainer, module, checkpoint)
    module.on_save_checkpoint(checkpoint)
    return _own_copy(checkpoint)


def _own_copy(value: Any) -> Any:
    """A deep copy of a view would take the whole stack along."""
    if isinstance(value, Tensor):
        return value.detach().to("cpu", copy=True)
    if isinstance(value, dict):
        copied = copy.copy(value)
        copied.update({key: _own_copy(item) for key, item in value.items()})
        return copied
    return [_own_copy(item) for item in value] if type(value) is list else value
