"""Cheap subsampling (Lam 2022, section 5), for statistics free of computation noise."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from cheap_ensemble._checks import check_count
from cheap_ensemble.stats._schemes import Rows


@dataclass(frozen=True)
class Subsampling:
    """A scheme whose resamples hold at most s = `size` distinct rows; None means round(n^0.6)."""

    size: int | None = None

    def __post_init__(self) -> None:
        if self.size is not None:
            object.__setattr__(self, "size", check_count("size", self.size, minimum=2))

    def check(self, n: int) -> None:
        """Raise ValueError unless the scheme can resample n rows."""
        if self._size(n) > n:
            raise ValueError(f"size must be at most the {n} rows, got {self.size}")

    def draw(self, n: int, rng: np.random.Generator) -> Rows:
        """The row numbers of one subsample."""
        return np.sort(rng.choice(n, self._size(n), replace=False, shuffle=False))

    def scale(self, n: int) -> float:
        """The factor that turns the spread of the resample estimates into a standard error."""
        return 1.0

    def describe(self) -> dict[str, Any]:
        """A small JSON-ready record, equal for schemes that draw the same resamples."""
        return {"scheme": type(self).__name__, "size": self.size}

    def _size(self, n: int) -> int:
        return self.size or round(n**0.6)


class MOutOfN(Subsampling):
    """s = `size` rows with replacement, with S multiplied by sqrt(s / n).

    None means s = round(n^0.6).
    """

    def draw(self, n: int, rng: np.random.Generator) -> Rows:
        return rng.integers(n, size=self._size(n))

    def scale(self, n: int) -> float:
        return math.sqrt(self._size(n) / n)


class BagOfLittleBootstraps(Subsampling):
    """Resamples of n rows from one subsample of `size` distinct rows, compared with it.

    None means round(n^0.6) rows. A statistic that takes `weights` sees only those rows.
    """


class SubsampledDoubleBootstrap(Subsampling):
    """Each resample is n rows from a new subsample of `size` distinct rows, compared with it.

    None means round(n^0.6) rows. A statistic that takes `weights` sees only those rows.
    """
