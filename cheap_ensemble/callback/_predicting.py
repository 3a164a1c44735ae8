"""The callback's part in `Trainer.predict`."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import lightning as L
import torch

from cheap_ensemble._warn import warn
from cheap_ensemble.callback._predict_run import PredictRun
from cheap_ensemble.head import CheapEnsemble, IntervalWarning, Prediction


class PredictionHooks(L.Callback):
    _ensemble: CheapEnsemble | None
    _predict_run: PredictRun | None = None
    prediction: Prediction | list[Prediction] | None

    def _ensemble_to_predict(self, host: L.LightningModule) -> CheapEnsemble | None:
        raise NotImplementedError

    def on_predict_start(self, trainer: L.Trainer, pl_module: L.LightningModule) -> None:
        self.prediction = None
        self._close_predict_run()
        if isinstance(getattr(pl_module, "ensemble", None), CheapEnsemble):
            return  # `as_lightning()` returns its own intervals
        with _outside_inference_mode():
            self._ensemble = self._ensemble_to_predict(pl_module)
        if self._ensemble is not None:
            self._predict_run = PredictRun(self._ensemble, trainer, pl_module)
            with self._sparing_the_host(), self._predict_run.sparing_outputs():
                self._predict_run.start()

    def on_predict_batch_start(
        self,
        trainer: L.Trainer,
        pl_module: L.LightningModule,
        batch: Any,
        batch_idx: int,
        dataloader_idx: int = 0,
    ) -> None:
        # Before the host: it has not yet changed the batch, and a file that it writes is its own.
        if self._predict_run is not None:
            with self._sparing_the_host(), self._predict_run.sparing_outputs():
                self._predict_run.predict(batch, batch_idx, dataloader_idx)

    def on_predict_batch_end(
        self,
        trainer: L.Trainer,
        pl_module: L.LightningModule,
        outputs: Any,
        batch: Any,
        batch_idx: int,
        dataloader_idx: int = 0,
    ) -> None:
        if self._predict_run is not None:
            with self._sparing_the_host():
                self._predict_run.compare(outputs)

    def on_predict_end(self, trainer: L.Trainer, pl_module: L.LightningModule) -> None:
        if (run := self._predict_run) is None:
            return
        with self._sparing_the_host():
            self.prediction = run.joined()
        self._close_predict_run()
        for message in run.warnings if self.prediction is not None else ():
            warn(message, IntervalWarning)

    def on_exception(
        self, trainer: L.Trainer, pl_module: L.LightningModule, exception: BaseException
    ) -> None:
        self._close_predict_run()

    @contextmanager
    def _sparing_the_host(self) -> Iterator[None]:
        """The host's own predictions must not be lost to a fault in the members'."""
        try:
            with _outside_inference_mode():
                yield
        except Exception as error:
            self._close_predict_run()
            message = f"No intervals for this predict: {type(error).__name__}: {error}"
            warn(message, IntervalWarning)

    def _close_predict_run(self) -> None:
        run, self._predict_run = self._predict_run, None
        if run is not None:
            with _outside_inference_mode():
                run.close()


@contextmanager
def _outside_inference_mode() -> Iterator[None]:
    """Weights that were loaded or moved in inference mode could never take a gradient again."""
    with torch.inference_mode(False), torch.no_grad():
        yield
