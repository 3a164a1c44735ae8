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
        """Check that the scheme can resample the data.

        Args:
            n: How many rows the data has.

        Raises:
            ValueError: If it cannot.
        """
        if self._size(n) > n:
            raise ValueError(f"size must be at most the {n} rows, got {self.size}")

    def draw(self, n: int, rng: np.random.Generator) -> Rows:
        """Draw one subsample.

        Args:
            n: How many rows the data has.
            rng: The NumPy generator to draw from.

        Returns:
            Its row numbers.
        """
        return np.sort(rng.choice(n, self._size(n), replace=False, shuffle=False))

    def scale(self, n: int) -> float:
        """What turns the spread of the resample estimates into a standard error.

        Args:
            n: How many rows the data has.

        Returns:
            The factor, which is 1 for the ordinary bootstrap.
        """
        return 1.0

    def describe(self) -> dict[str, Any]:
        """A small JSON-ready record, equal for schemes that draw the same resamples."""
        return {"scheme": type(self).__name__, "size": self.size}

    def _size(self, n: int) -> int:
        return self.size or round(n**0.6)


class MOutOfN(Subsampling):
    """`size` rows with replacement, with the standard error multiplied by sqrt(size / n).

    Args:
        size: The rows in a subsample. None means round(n^0.6), for n rows of data.
    """

    def draw(self, n: int, rng: np.random.Generator) -> Rows:
        return rng.integers(n, size=self._size(n))

    def scale(self, n: int) -> float:
        return math.sqrt(self._size(n) / n)


class BagOfLittleBootstraps(Subsampling):
    """Resamples of n rows from one subsample of `size` distinct rows, compared with it.

    A statistic that takes `weights` sees only the subsample's rows.

    Args:
        size: The rows in a subsample. None means round(n^0.6), for n rows of data.
    """


class SubsampledDoubleBootstrap(Subsampling):
    """Each resample is n rows from a new subsample of `size` distinct rows, compared with it.

    A statistic that takes `weights` sees only the subsample's rows.

    Args:
        size: The rows in a subsample. None means round(n^0.6), for n rows of data.
    """
