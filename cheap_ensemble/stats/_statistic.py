"""Calling the user's statistic on resamples: singly, stacked, or with weights."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cheap_ensemble._checks import check_choice
from cheap_ensemble.stats._outputs import Outputs
from cheap_ensemble.stats._samples import Samples
from cheap_ensemble.stats._schemes import Rows


class Resample(NamedTuple):
    """Row numbers for each part of the data, and how often each counts (None: once)."""

    rows: list[Rows]
    counts: list[Rows] | None = None


class Statistic:
    """The user's function bound to the data. Call `on_data` first: it fixes the shape."""

    def __init__(
        self,
        function: Callable[..., Any],
        samples: Samples,
        vectorized: bool | None,
        weighted: bool | None,
    ) -> None:
        if not callable(function):
            raise TypeError(f"statistic must be a function, got {function!r:.60}")
        check_choice("vectorized", vectorized, (None, False, True))
        check_choice("weighted", weighted, (None, False, True))
        parameters = _parameters(function)
        default = parameters["weights"].default if "weights" in parameters else NotImplemented
        self._needs_weights = bool(weighted) or (
            weighted is None and default is inspect.Parameter.empty
        )
        self._takes_weights = self._needs_weights or (weighted is None and default is None)
        self._function, self._samples = function, samples
        self._keywords: dict[str, Any] = {}
        self.stacks = False
        if vectorized is None and "axis" in parameters and samples.has_pandas:
            self._keywords = {"axis": samples.first_axis}
        elif vectorized or (vectorized is None and "axis" in parameters):
            samples.move_rows_last()
            self._keywords, self.stacks = {"axis": -1}, True

    def on_data(self) -> NDArray[np.float64]:
        first = self._samples.first_value(self._call_on_data)
        self._outputs = Outputs(
            "statistic", first, self._samples, lambda rows: self._call(Resample(rows))
        )
        self._shape, self.precision = self._outputs.first.shape, self._outputs.precision
        return self._outputs.first

    def is_unchanged_on_data(self) -> bool:
        return self._outputs.equals_first(self._call_on_data())

    def on_each(self, resamples: Sequence[Resample], kind: str, first: int) -> NDArray[np.float64]:
        """Values of shape (len(resamples), ...); `kind` and `first` name them in errors."""
        if self._can_stack(resamples):
            values = self._call_stacked(resamples)
            if (
                values.dtype.kind == "f"
                and type(values) is np.ndarray
                and np.isfinite(values).all()
            ):
                return values.astype(np.float64)
            outputs = iter(values)
        else:
            outputs = map(self._call, resamples)
        return np.stack(
            [
                self._outputs.read(value, f"{kind} {number}")
                for number, value in enumerate(outputs, first)
            ]
        )

    def _can_stack(self, resamples: Sequence[Resample]) -> bool:
        if not self.stacks or len(resamples) == 1 or self._passes_weights(resamples[0]):
            return False
        return len({tuple(map(len, resample.rows)) for resample in resamples}) == 1

    def _passes_weights(self, resample: Resample) -> bool:
        return self._needs_weights or (self._takes_weights and resample.counts is not None)

    def _call_on_data(self) -> Any:
        return self._call(Resample(self._samples.all_rows()))

    def _call(self, resample: Resample) -> Any:
        if not self._passes_weights(resample):
            return self._function(*self._samples.take(_repeated(resample)), **self._keywords)
        counts = resample.counts or [np.ones_like(rows) for rows in resample.rows]
        weights = counts[0] if len(counts) == 1 else tuple(counts)
        return self._function(*self._samples.take(resample.rows), weights=weights, **self._keywords)

    def _call_stacked(self, resamples: Sequence[Resample]) -> NDArray:
        rows = [np.stack(part) for part in zip(*map(_repeated, resamples), strict=True)]
        values = np.asanyarray(self._function(*self._samples.take(rows), **self._keywords))
        if values.shape != (*self._shape, len(resamples)):
            raise ValueError(
                f"statistic changed shape: it returned shape {self._shape} on the data and "
                f"{values.shape} on a stack of {len(resamples)} resamples; if it cannot work along "
                "the last axis of a stack, pass vectorized=False"
            )
        return np.moveaxis(values, -1, 0)


def _repeated(resample: Resample) -> list[Rows]:
    if resample.counts is None:
        return resample.rows
    return list(map(np.repeat, resample.rows, resample.counts))


def _parameters(function: Callable[..., Any]) -> Mapping[str, inspect.Parameter]:
    try:
        return inspect.signature(function).parameters
    except (TypeError, ValueError):  # some built-in functions have no signature
        return {}
