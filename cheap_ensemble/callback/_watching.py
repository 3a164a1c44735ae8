"""What the callback notes of the host's own fit: its first batch, its losses and its time."""

import math
import time
from collections.abc import Callable
from typing import Any

import lightning as L

from cheap_ensemble.plan import Member
from cheap_ensemble.training import LossRecorder


class HostWatcher(LossRecorder):
    """Made when training starts. `on_first_batch` gets the batch as the loader yields it."""

    def __init__(self, trainer: Any, on_first_batch: Callable[[Any], None]) -> None:
        super().__init__(Member(0, 0), None)
        self._started = None if trainer.global_step else time.monotonic()
        self._plugin = plugin = trainer.precision_plugin
        convert = plugin.convert_input

        # No hook sees a batch before the batch hooks, and reading one more could change the host's.
        def tapped(batch: Any) -> Any:
            if trainer.training:
                self.close()
                on_first_batch(batch)
            return convert(batch)

        vars(plugin)["convert_input"] = tapped

    def on_validation_end(self, trainer: Any, module: Any) -> None:
        self.curve.validated(self._member, self.validation_loss(trainer))

    def on_train_epoch_end(self, trainer: Any, module: Any) -> None:
        self.curve.end_epoch(self._member, self.training_loss(), True)

    def close(self) -> None:
        vars(self._plugin).pop("convert_input", None)

    def seconds(self) -> float | None:
        """None for a fit that was resumed."""
        return None if self._started is None else time.monotonic() - self._started

    def finished_curve(self, trainer: Any) -> dict[str, Any]:
        self.curve.first_loss = math.inf  # whether the host's loss is too high is the user's to say
        self.curve.train = [loss for loss in self.curve.train if math.isfinite(loss)]
        self.curve.stopped_early = bool(trainer.should_stop)
        return self.curve.finish(self._member)


class WatchingHooks(L.Callback):
    """Passes the host's hooks on to the watcher, while there is one."""

    _watcher: HostWatcher | None = None

    def on_train_batch_end(self, *args: Any, **kwargs: Any) -> None:
        if self._watcher is not None:
            self._watcher.on_train_batch_end(*args, **kwargs)

    def on_validation_batch_end(self, *args: Any, **kwargs: Any) -> None:
        if self._watcher is not None:
            self._watcher.on_validation_batch_end(*args, **kwargs)

    def on_validation_end(self, trainer: L.Trainer, pl_module: L.LightningModule) -> None:
        if self._watcher is not None:
            self._watcher.on_validation_end(trainer, pl_module)

    def on_train_epoch_end(self, trainer: L.Trainer, pl_module: L.LightningModule) -> None:
        if self._watcher is not None:
            self._watcher.on_train_epoch_end(trainer, pl_module)

    def _stop_watching(self) -> HostWatcher | None:
        watcher, self._watcher = self._watcher, None
        if watcher is not None:
            watcher.close()
        return watcher
