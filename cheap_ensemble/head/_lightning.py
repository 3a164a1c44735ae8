"""The ensemble as a LightningModule, for `Trainer.predict`."""

from functools import cache
from typing import Any

from cheap_ensemble._torch import lightning_package, uncompiled
from cheap_ensemble.head._calling import Calling, Place
from cheap_ensemble.head._hooks import members_predicting
from cheap_ensemble.head._options import OutputOptions


def predictor_for(ensemble: Any, predict_step: bool) -> Any:
    package = lightning_package(uncompiled(ensemble.original[0]))
    return _predictor_class(package.LightningModule)(ensemble, predict_step)


@cache
def _predictor_class(base: type) -> type:
    """A `lightning.Trainer` takes it whichever package the members are from."""
    bases = dict.fromkeys((_PredictorSteps, base, lightning_package(None).LightningModule))
    return type("EnsemblePredictor", tuple(bases), {"__module__": __name__})


class _PredictorSteps:
    """Batches reach `predict_step` untouched: each member runs the batch hooks for itself."""

    _trainer: Any
    configure_sharded_model = None  # or each package takes the other's default for an override

    def __init__(self, ensemble: Any, predict_step: bool) -> None:
        super().__init__()
        self.ensemble, self._through_step = ensemble, predict_step

    def __reduce__(self) -> Any:
        return predictor_for, (self.ensemble, self._through_step)

    def _call_batch_hook(self, hook_name: str, batch: Any, *args: Any) -> Any:
        return batch

    def predict_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> Any:
        ensemble, datamodule = self.ensemble, getattr(self._trainer, "datamodule", None)
        method = "predict_step" if self._through_step else "forward"
        calling = Calling(OutputOptions.of(ensemble), True, method, datamodule=datamodule)
        with members_predicting(ensemble._members(), self._trainer, datamodule, self._through_step):
            place = Place(batch_idx, dataloader_idx)
            return ensemble._predict_batch(ensemble._outputs_of(calling), batch, place)
