"""Confidence intervals for deep ensembles by Lam's Cheap Bootstrap."""

from typing import TYPE_CHECKING

from cheap_ensemble._lazy import lazy_getattr

if TYPE_CHECKING:
    from cheap_ensemble import plots, stats, tabular
    from cheap_ensemble.callback import CheapBootstrapCallback
    from cheap_ensemble.head import Calibration, CheapEnsemble, IntervalWarning, Prediction
    from cheap_ensemble.training import DivergenceError, EnsembleTrainer, StackingError

__version__ = "0.2.0"
__all__ = [
    "Calibration",
    "CheapBootstrapCallback",
    "CheapEnsemble",
    "DivergenceError",
    "EnsembleTrainer",
    "IntervalWarning",
    "Prediction",
    "StackingError",
    "stats",
]
__getattr__ = lazy_getattr(
    __name__,
    {
        "stats": "stats",
        "plots": "plots",
        "tabular": "tabular",
        "callback": "CheapBootstrapCallback",
        "head": "Calibration CheapEnsemble IntervalWarning Prediction",
        "training": "DivergenceError EnsembleTrainer StackingError",
    },
)


def __dir__() -> list[str]:
    return list(__all__)
