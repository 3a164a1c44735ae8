"""Checks on what the user's function returns."""

import warnings

import numpy as np
from numpy.typing import ArrayLike, NDArray

from cheap_ensemble.stats._intervals import finite_array


def checked_output(
    value: ArrayLike, function: str, where: str, shape: tuple[int, ...] | None
) -> NDArray[np.float64]:
    """`value` as an array: real, finite and, unless that is None, of the given shape."""
    output = finite_array(f"the value of {function} on {where}", value)
    if shape is not None and output.shape != shape:
        raise ValueError(
            f"{function} changed shape: it returned shape {output.shape} on {where}, "
            f"where {shape} was expected"
        )
    if output.size == 0:
        raise ValueError(f"{function} returned no value on {where}")
    return output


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
        warnings.warn(
            f"{function} is constant over the {len(values)} resample(s){which}, so the interval "
            "says nothing there; if it takes few distinct values, add resamples",
            RuntimeWarning,
            stacklevel=3,
        )
