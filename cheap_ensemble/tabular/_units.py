"""A fixed change of units in float64, so that large offsets cost no digits in float32.

Each member standardises its own rows again, which cancels this step: it leaks nothing from the
data into a resample.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]


class Units(NamedTuple):
    """A spread of 0 marks a column that never varied, about which nothing can be learned."""

    centre: float
    spread: float

    @classmethod
    def of(cls, values: Floats) -> "Units":
        seen = values[~np.isnan(values)]
        if not len(seen):
            return cls(0.0, 0.0)
        if seen.min() == seen.max():
            return cls(float(seen[0]), 0.0)
        # A power of two divides exactly, and keeps sums and squares in range.
        size = np.ldexp(0.5, np.frexp(np.abs(seen).max())[1])
        seen = seen / size
        return cls(float(seen.mean() * size), float(seen.std() * size))

    def standardize(self, values: Floats) -> Floats:
        return (values - self.centre) / self.spread if self.spread else np.zeros_like(values)
