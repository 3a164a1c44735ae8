"""The user's samples: checked, matched with schemes, and indexed by row."""

import math
import warnings
from collections.abc import Callable, Sequence
from numbers import Integral
from typing import Any

import numpy as np

from cheap_ensemble._checks import check_choice
from cheap_ensemble._warn import warn
from cheap_ensemble.stats._frames import is_pandas, is_polars, is_polars_frame
from cheap_ensemble.stats._schemes import Rows, Subsample

_LARGEST_SCALE_RATIO = 1.25


class Samples:
    """Arrays, pandas objects or Polars objects whose rows lie along `axis`.

    Attributes:
        sizes: the row count of each independently resampled part; paired samples are one part.
    """

    def __init__(self, data: Sequence[Any], paired: bool, axis: int) -> None:
        if not isinstance(data, tuple | list):
            raise TypeError(
                f"data must be a tuple of samples, such as (x,), got {type(data).__name__}"
            )
        if not data:
            raise ValueError("data must hold at least one sample, got none")
        check_choice("paired", paired, (False, True))
        if isinstance(axis, bool) or not isinstance(axis, Integral):
            raise TypeError(f"axis must be an integer, got {axis!r}")
        self._samples: list[Any] = list(map(_indexable, data))
        self._new_labels_from: int | None = None
        self._axes: list[int] = [self._row_axis(i, int(axis)) for i in range(len(data))]
        lengths = [s.shape[a] for s, a in zip(self._samples, self._axes, strict=True)]
        if min(lengths) < 2:
            raise ValueError(f"each sample needs at least 2 rows along axis {axis}, got {lengths}")
        if paired and len(set(lengths)) > 1:
            raise ValueError(f"paired samples must be equally long, got lengths {lengths}")
        self.sizes: list[int] = lengths[:1] if paired else lengths

    @property
    def has_pandas(self) -> bool:
        return any(map(is_pandas, self._samples))

    @property
    def frames(self) -> list[Any]:
        """The samples that reach the function as pandas or Polars objects."""
        return [sample for sample in self._samples if is_pandas(sample) or is_polars(sample)]

    @property
    def first_axis(self) -> int:
        """`axis`, counted from the front of the first sample."""
        return self._axes[0]

    @property
    def n_values(self) -> int:
        return sum(math.prod(sample.shape) for sample in self._samples)

    def move_rows_last(self) -> None:
        """Lay the samples out as SciPy does for a vectorized statistic."""
        moved = [
            np.moveaxis(np.asanyarray(sample), axis, -1)
            for sample, axis in zip(self._samples, self._axes, strict=True)
        ]
        try:
            leading = np.broadcast_shapes(*(sample.shape[:-1] for sample in moved))
        except ValueError:
            raise ValueError(
                "the samples of a vectorized statistic must broadcast apart from axis, got shapes "
                f"{[sample.shape for sample in self._samples]}; else pass vectorized=False"
            ) from None
        self._samples = [
            s if s.shape[:-1] == leading else np.broadcast_to(s, (*leading, s.shape[-1]))
            for s in moved
        ]
        self._axes = [len(leading)] * len(moved)

    def all_rows(self) -> list[Rows]:
        return [np.arange(n) for n in self.sizes]

    def take(self, rows: Sequence[Rows]) -> list[Any]:
        """Copies, so that a function that writes into its input cannot change the data."""
        each = list(rows) * (len(self._samples) // len(self.sizes))
        return list(map(self._take_from, self._samples, self._axes, each))

    def first_value(self, evaluate: Callable[[], Any]) -> Any:
        """`evaluate()`, which also settles whether Polars objects are passed as arrays.

        Frames go as they are, and series alone as arrays. If that fails, the other way is tried.
        """
        if not any(map(is_polars, self._samples)):
            return evaluate()
        native = self._samples
        arrays = [np.asarray(s) if is_polars(s) else s for s in native]
        first, second = (native, arrays) if any(map(is_polars_frame, native)) else (arrays, native)
        self._samples = first
        try:
            return evaluate()
        except Exception as error:
            self._samples = second
            try:
                return evaluate()
            except Exception:
                raise error from None

    def avoid_repeated_labels(
        self, function: str, schemes: Sequence[Any], same_on_data: Callable[[], bool]
    ) -> None:
        """Give each row of a pandas resample its own label, unless the function reads the labels.

        With a repeated index, `.loc` and joins return each repeated row several times over.
        """
        indexes = [
            sample.axes[axis]
            for sample, axis in zip(self._samples, self._axes, strict=True)
            if is_pandas(sample)
        ]
        if not indexes or all(isinstance(scheme, Subsample) for scheme in schemes):
            return
        numbered = [int(index.max()) for index in indexes if index.dtype.kind in "iu"]
        self._new_labels_from = max([0, *numbered]) + 1
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                if same_on_data():
                    return
        except Exception:  # it looks a label up, or needs dates
            pass
        self._new_labels_from = None
        warn(
            f"{function} gives another value under another index, so resamples keep the index, "
            "and repeat its labels: `.loc[labels]` and joins then count those rows too often. To "
            "be safe, pass the labels as a column, with reset_index()",
            RuntimeWarning,
        )

    def _take_from(self, sample: Any, axis: int, rows: Rows) -> Any:
        if is_polars(sample):
            return sample[:, rows.tolist()] if axis else sample[rows]
        if not is_pandas(sample):
            if sample.flags.c_contiguous:  # else `take` copies it whole
                return sample.take(rows, axis=axis)
            return sample[(slice(None),) * axis + (rows,)]
        taken = sample.take(rows, axis=axis)
        if self._new_labels_from is None:
            return taken
        # Unused and in no order, so that any reliance on the labels changes the value.
        labels = self._new_labels_from + np.random.default_rng(0).permutation(len(rows))
        return taken.set_axis(labels, axis=axis)

    def one_scheme_each(self, resampling: object) -> list[Any]:
        if not isinstance(resampling, tuple | list):
            return [resampling] * len(self.sizes)
        if len(resampling) != len(self.sizes):
            raise ValueError(
                f"resampling must be one scheme or a list of {len(self.sizes)}, one for each "
                f"unpaired sample, got {len(resampling)}"
            )
        return list(resampling)

    def common_scale(self, schemes: Sequence[Any]) -> float:
        """One factor on S must serve all samples; the largest errs on the safe side."""
        scales = [scheme.scale(n) for scheme, n in zip(schemes, self.sizes, strict=True)]
        if max(scales) > _LARGEST_SCALE_RATIO * min(scales):
            raise ValueError(
                f"resampling must draw about the same share of each unpaired sample, got {schemes} "
                f"for {self.sizes} rows: pass a list of schemes with sizes in proportion"
            )
        return max(scales)

    def _row_axis(self, index: int, axis: int) -> int:
        ndim = len(self._samples[index].shape)
        if ndim == 0:
            raise ValueError(
                f"data must be a tuple of samples, such as (x,), but data[{index}] is the single "
                f"value {self._samples[index].item()!r:.60}"
            )
        if ndim == 1 and axis in range(max(len(sample.shape) for sample in self._samples)):
            return 0
        if not -ndim <= axis < ndim:
            raise ValueError(f"axis={axis} is out of range for data[{index}], with {ndim} axes")
        return axis % ndim


def _indexable(sample: Any) -> Any:
    if is_polars(sample):
        return sample.collect() if hasattr(sample, "collect") else sample
    return sample if is_pandas(sample) else np.asanyarray(sample)
