"""scikit-learn estimators that go from a table to predictions with intervals."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from cheap_ensemble._extras import needs_extra

if TYPE_CHECKING:
    from cheap_ensemble.tabular._classifier import CheapEnsembleClassifier
    from cheap_ensemble.tabular._encoding import UnseenCategoryWarning
    from cheap_ensemble.tabular._regressor import CheapEnsembleRegressor

__all__ = ["CheapEnsembleClassifier", "CheapEnsembleRegressor", "UnseenCategoryWarning"]

# Loaded on first use, so that reading a table does not wait for torch.
_HOMES = dict(zip(__all__, ("_classifier", "_regressor", "_encoding"), strict=True))


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    with needs_extra("tabular"):
        return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted(__all__)
