"""The columns of a data frame, as numbers, labels or text."""

from decimal import Decimal
from numbers import Integral, Real

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from cheap_ensemble.tabular._units import Floats
from cheap_ensemble.tabular.reading import PADDING

_NUMBERS = ("integer", "floating", "mixed-integer-float", "decimal", "boolean")
_MOMENTS = ("datetime64", "datetime", "date")
_DURATIONS = ("timedelta64", "timedelta")


def holds_numbers(column: pd.Series) -> bool:
    if column.dtype.kind == "c":
        raise ValueError(f"column {column.name!r} holds complex numbers, which are not supported")
    return column.dtype.kind in "biufmM" or _content(column) in _NUMBERS + _MOMENTS + _DURATIONS


def holds_integers(column: pd.Series) -> bool:
    """Also where a gap has turned them into floats or objects."""
    if column.dtype == np.float64 and isinstance(column.dtype, np.dtype):
        return column.hasnans and bool((column.dropna() % 1 == 0).all())
    return column.dtype.kind in "iu" or (column.dtype == object and _content(column) == "integer")


def holds_times(column: pd.Series) -> bool:
    return _content(column) in _MOMENTS + _DURATIONS


def holds_moments(column: pd.Series) -> bool:
    return _content(column) in _MOMENTS


def _content(column: pd.Series) -> str:
    if column.dtype.kind in "mM":
        return "datetime" if column.dtype.kind == "M" else "timedelta"
    return pd.api.types.infer_dtype(column.dropna() if column.dtype == object else column)


def numbers_in(column: pd.Series, times: bool) -> Floats:
    """NaN where a value is missing. Dates and durations become seconds."""
    if not times and isinstance(column.dtype, np.dtype) and column.dtype.kind in "biuf":
        return _finite(column.name, column.to_numpy(dtype=np.float64))
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = column.astype(object)
    if holds_times(column) != times and column.notna().any():
        raise ValueError(
            f"column {column.name!r} held {'dates or durations' if times else 'numbers'} in "
            f"training, and now holds {column.dropna().iloc[0]!r}"
        )
    if isinstance(column.dtype, pd.ArrowDtype) and column.dtype.kind in "mM":
        # Arrow refuses to round nanoseconds to floats.
        column = pa.array(column).to_pandas().rename(column.name)
    if _content(column) in _MOMENTS:
        column = pd.to_datetime(column, utc=True) - pd.Timestamp(0, unit="s", tz="UTC")
    if _content(column) in _DURATIONS:
        column = pd.to_timedelta(column).dt.total_seconds()
    if column.dtype.kind not in "biuf":
        for row, value in enumerate(column.astype(object).where(column.notna(), 0)):
            if not isinstance(value, Real | Decimal | np.bool_):
                raise ValueError(
                    f"column {column.name!r} must hold numbers, got {value!r} in row {row}"
                )
    return _finite(column.name, column.to_numpy(dtype=np.float64, na_value=np.nan))


def _finite(name: object, values: Floats) -> Floats:
    if np.isinf(values).any():
        raise ValueError(
            f"column {name!r} holds infinity in row {np.argmax(np.isinf(values))}: "
            "use NaN for a missing value"
        )
    return values


def labels_in(column: pd.Series) -> tuple[NDArray[np.intp], list[str | None]]:
    """Each row's position in a list of labels, where None stands for a missing value."""
    try:
        codes, values = pd.factorize(column)
    except TypeError as error:
        raise TypeError(
            f"column {column.name!r}: each argument must be a string or a number ({error})"
        ) from None
    numbers: dict[str | None, int] = {}
    labels = [*map(_label, values), *([None] if (codes < 0).any() else [])]
    merged = np.array([numbers.setdefault(label, len(numbers)) for label in labels])
    return merged[codes], list(numbers)


def cells_in(column: pd.Series) -> pa.Array:
    """The trimmed text that a CSV file of the column would hold."""
    codes, labels = labels_in(column)
    return as_cells(labels).take(codes)


def as_cells(labels: list[str | None]) -> pa.Array:
    # A file name may hold half a surrogate pair, which Arrow refuses.
    texts = [(label or "").encode(errors="backslashreplace") for label in labels]
    return pc.utf8_trim(pa.array(texts, pa.string()), PADDING)


def _label(value: object) -> str:
    """One missing value turns a column of whole numbers into floats: 3.0 must still be 3."""
    if isinstance(value, Real) and not isinstance(value, Integral) and float(value).is_integer():
        return str(int(float(value)))
    return str(value)
