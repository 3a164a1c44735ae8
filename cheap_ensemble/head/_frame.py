"""Predictions as a data frame."""

from typing import TYPE_CHECKING

import numpy as np
from torch import Tensor

from cheap_ensemble._extras import needs_extra

if TYPE_CHECKING:
    import pandas as pd


def frame_of(columns: dict[str, Tensor]) -> "pd.DataFrame":
    """Each tensor has shape (n, *out), and gives one column for each output."""
    with needs_extra("tabular"):
        import pandas as pd

    arrays = {name: np.atleast_1d(values.numpy(force=True)) for name, values in columns.items()}
    outputs = list(np.ndindex(next(iter(arrays.values())).shape[1:]))
    table: dict[str, np.ndarray] = {}
    for output in outputs:
        suffix = "".join(f"_{i}" for i in output) if len(outputs) > 1 else ""
        table |= {name + suffix: values[:, *output] for name, values in arrays.items()}
    return pd.DataFrame(table)
