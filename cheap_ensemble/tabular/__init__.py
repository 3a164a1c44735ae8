"""scikit-learn estimators that go from a table to predictions with intervals."""

from typing import TYPE_CHECKING, Any

from cheap_ensemble._extras import needs_extra
from cheap_ensemble._lazy import lazy_getattr
from cheap_ensemble.tabular._limits import MAX_CATEGORIES, MAX_CLASSES, MAX_COLUMNS

if TYPE_CHECKING:
    from cheap_ensemble.tabular._classifier import CheapEnsembleClassifier
    from cheap_ensemble.tabular._encoding import UnseenCategoryWarning
    from cheap_ensemble.tabular._regressor import CheapEnsembleRegressor

__all__ = ["CheapEnsembleClassifier", "CheapEnsembleRegressor", "UnseenCategoryWarning"]

# Loaded on first use, so that reading a table does not wait for torch.
_load = lazy_getattr(
    __name__, dict(zip(("_classifier", "_regressor", "_encoding"), __all__, strict=True))
)


def __getattr__(name: str) -> Any:
    with needs_extra("tabular"):
        return _load(name)


def __dir__() -> list[str]:
    return sorted(__all__)
