"""scikit-learn estimators that go from a table to predictions with intervals."""

from typing import TYPE_CHECKING, Any

from cheap_ensemble._extras import needs_extra
from cheap_ensemble._lazy import lazy_getattr
from cheap_ensemble.tabular._limits import MAX_CATEGORIES, MAX_CLASSES, MAX_COLUMNS
from cheap_ensemble.tabular._warnings import (
    ColumnWarning,
    ExtrapolationWarning,
    UnseenCategoryWarning,
)

if TYPE_CHECKING:
    from cheap_ensemble.tabular._bias import BiasCheck, BiasWarning, check_bias
    from cheap_ensemble.tabular._classifier import CheapEnsembleClassifier
    from cheap_ensemble.tabular._encoding import check_table_size
    from cheap_ensemble.tabular._regressor import CheapEnsembleRegressor

__all__ = [
    "BiasCheck",
    "BiasWarning",
    "CheapEnsembleClassifier",
    "CheapEnsembleRegressor",
    "ColumnWarning",
    "ExtrapolationWarning",
    "UnseenCategoryWarning",
    "check_bias",
]

# Loaded on first use, so that reading a table does not wait for torch.
_load = lazy_getattr(
    __name__,
    {
        "_bias": "BiasCheck BiasWarning check_bias",
        "_classifier": "CheapEnsembleClassifier",
        "_regressor": "CheapEnsembleRegressor",
        "_encoding": "check_table_size",
        "reading": "reading",
    },
)


def __getattr__(name: str) -> Any:
    with needs_extra("tabular"):
        return _load(name)


def __dir__() -> list[str]:
    return sorted(__all__)
