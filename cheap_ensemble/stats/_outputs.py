"""Checks on what the user's function returns."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from cheap_ensemble._warn import warn
from cheap_ensemble.stats._intervals import finite_array
from cheap_ensemble.stats._labelled_values import ValueLabels
from cheap_ensemble.stats._region import relative_precision


class Outputs:
    """Reads a function's values as arrays: real, finite, and laid out as its `first` value is."""

    def __init__(self, function: str, first: Any) -> None:
        self._function, self._labels = function, ValueLabels(function, first)
        numbers = self._labels.aligned(first, "the data")
        self.first = finite_array(f"the value of {function} on the data", numbers)
        self.precision = relative_precision(numbers)
        if self.first.size == 0:
            raise ValueError(f"{function} returned no value on the data")

    def read(self, value: Any, where: str) -> NDArray[np.float64]:
        numbers = self._labels.aligned(value, where)
        output = finite_array(f"the value of {self._function} on {where}", numbers)
        if output.shape != self.first.shape:
            raise ValueError(
                f"{self._function} changed shape: it returned shape {output.shape} on {where}, "
                f"where {self.first.shape} was expected"
            )
        return output

    def equals_first(self, value: Any) -> bool:
        """To rounding, since the order of a sum may differ."""
        tolerance = 64 * self.precision * np.abs(self.first)
        return bool(np.all(np.abs(self.read(value, "the data") - self.first) <= tolerance))


def warn_if_constant(
    function: str, values: NDArray, standard_error: NDArray, precision: float
) -> None:
    """`values` has shape (B, ...); differences of a few rounding errors count as none."""
    rounding = 4 * precision * np.abs(values).max(0)
    constant = standard_error <= rounding
    if len(values) > 1:
        constant |= np.ptp(values, axis=0) <= rounding
    if constant.any():
        which = f" in {constant.sum()} of its {constant.size} values" if constant.size > 1 else ""
        warn(
            f"{function} is constant over the {len(values)} resample(s){which}, so the interval "
            "says nothing there; if it takes few distinct values, add resamples",
            RuntimeWarning,
        )
