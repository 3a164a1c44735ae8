"""Whatever users pass as X, as a data frame."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.utils import check_array

from cheap_ensemble.tabular._limits import MAX_COLUMNS


def as_frame(X: Any, min_rows: int = 1) -> pd.DataFrame:
    shape = getattr(X, "shape", ())
    _check_width(shape)
    if len(shape) == 2 and hasattr(X, "to_pandas"):  # Polars and Arrow
        X = X.to_pandas()
    if not isinstance(X, pd.DataFrame):
        if sparse.issparse(X):
            X = X.toarray()
        elif isinstance(X, list | tuple):
            X = np.array(X, dtype=object)  # or one string would turn every number into text
        elif isinstance(X, np.ma.MaskedArray):
            X = np.where(X.mask, None, X.data)  # type: ignore[call-overload]
        X = pd.DataFrame(
            check_array(X, dtype=None, ensure_all_finite=False, ensure_min_samples=min_rows),
            copy=False,
        )
        _check_width(X.shape)
    if len(X) < min_rows or not X.shape[1]:
        raise ValueError(
            f"X must have at least {min_rows} row(s) and 1 column, got the shape {X.shape}"
        )
    return X


def _check_width(shape: tuple[int, ...]) -> None:
    if len(shape) == 2 and shape[1] > MAX_COLUMNS:
        raise ValueError(f"X has {shape[1]:,} columns, and the limit is {MAX_COLUMNS:,}")
