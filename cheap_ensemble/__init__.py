"""Confidence intervals for deep ensembles by Lam's Cheap Bootstrap."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from cheap_ensemble import stats
    from cheap_ensemble.callback import CheapBootstrapCallback
    from cheap_ensemble.head import Calibration, CheapEnsemble, IntervalWarning, Prediction
    from cheap_ensemble.training import EnsembleTrainer

__all__ = [
    "Calibration",
    "CheapBootstrapCallback",
    "CheapEnsemble",
    "EnsembleTrainer",
    "IntervalWarning",
    "Prediction",
    "stats",
]

# Loaded on first use, so that `stats` and the command line's help do not wait for torch.
_HOMES = {
    "Calibration": "head",
    "CheapBootstrapCallback": "callback",
    "CheapEnsemble": "head",
    "EnsembleTrainer": "training",
    "IntervalWarning": "head",
    "Prediction": "head",
}


def __getattr__(name: str) -> Any:
    if name == "stats":
        return import_module(f"{__name__}.stats")
    if name in _HOMES:
        return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
