"""Checks on what the user's function returns."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cheap_ensemble._warn import warn
from cheap_ensemble.stats._intervals import finite_array
from cheap_ensemble.stats._labelled_values import ValueLabels, warn_of_position
from cheap_ensemble.stats._region import relative_precision
from cheap_ensemble.stats._row_order import looks_reordered, order_changes
from cheap_ensemble.stats._samples import Samples
from cheap_ensemble.stats._schemes import Rows


class Outputs:
    """Reads a function's values as arrays: real, finite, and laid out as its `first` value is."""

    def __init__(
        self, function: str, first: Any, samples: Samples, evaluate: Callable[[list[Rows]], Any]
    ) -> None:
        """`evaluate` gives the function's value on some rows, as it gave `first` on all."""
        self._function, self._labels = function, ValueLabels(function, first, samples.frames)
        self._sizes, self._evaluate = samples.sizes, evaluate
        self._doubts_order = self._labels.may_be_unordered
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
        if self._doubts_order and looks_reordered(output, self.first):
            self._check_order()
        return output

    def _check_order(self) -> None:
        """Once, and only on suspicion, since it costs evaluations."""
        self._doubts_order = False
        if order_changes(
            lambda rows: self.read(self._evaluate(rows), "the data"), self._sizes, self.first
        ):
            problem = "has no labels and comes in another order (sort it, or keep group_by's keys)"
            warn_of_position(self._function, problem)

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
