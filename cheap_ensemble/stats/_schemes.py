"""Ways to draw a resample of rows, shared by the trainer and the functions of this package."""

import hashlib
import math
import warnings
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from cheap_ensemble._checks import check_count, check_fraction

Rows = NDArray[np.int64]

_FEW_UNITS = 10


class Resampling(ABC):
    """A way to draw resamples from n rows. A subclass needs only `draw` and `describe`."""

    def check(self, n: int) -> None:
        """Raise ValueError unless the scheme can resample n rows."""
        if n < 2:
            raise ValueError(f"resampling needs at least 2 rows, got {n}")

    @abstractmethod
    def draw(self, n: int, rng: np.random.Generator) -> Rows:
        """The row numbers of one resample."""

    def scale(self, n: int) -> float:
        """The factor that turns the spread of the resample estimates into a standard error."""
        return 1.0

    def hold_out(self, n: int, fraction: float, rng: np.random.Generator) -> tuple[Rows, Rows]:
        """Split the rows into those kept and about `fraction` held out, each in order."""
        return _split(n, rng.permutation(n)[: _held_count(n, fraction)])

    def select(self, rows: ArrayLike) -> "Resampling":
        """The same scheme for the data set made of `rows`."""
        return self

    @abstractmethod
    def describe(self) -> dict[str, Any]:
        """A small JSON-ready record, equal for schemes that draw the same resamples."""


@dataclass(frozen=True)
class Bootstrap(Resampling):
    """n rows with replacement: the ordinary bootstrap, for independent rows."""

    def draw(self, n: int, rng: np.random.Generator) -> Rows:
        return rng.integers(n, size=n)

    def describe(self) -> dict[str, Any]:
        return {"scheme": "bootstrap"}


@dataclass(frozen=True)
class Subsample(Resampling):
    """m = ceil(fraction·n) distinct rows, with S multiplied by sqrt(m / (n - m)).

    From Ohlendorff et al., arXiv:2501.10289. Ensembles and other noisy computations need a
    fraction of at least 0.5.
    """

    fraction: float = 0.5

    def __post_init__(self) -> None:
        object.__setattr__(self, "fraction", check_fraction("fraction", self.fraction))

    def check(self, n: int) -> None:
        super().check(n)
        if self._size(n) >= n:
            raise ValueError(f"fraction={self.fraction} leaves out none of the {n} rows: lower it")

    def draw(self, n: int, rng: np.random.Generator) -> Rows:
        return np.sort(rng.choice(n, self._size(n), replace=False, shuffle=False))

    def scale(self, n: int) -> float:
        self.check(n)
        return math.sqrt(self._size(n) / (n - self._size(n)))

    def describe(self) -> dict[str, Any]:
        return {"scheme": "subsample", "fraction": self.fraction}

    def _size(self, n: int) -> int:
        return math.ceil(self.fraction * n * (1 - 1e-14))  # 0.55 * 100 is just above 55


@dataclass(frozen=True)
class CircularBlocks(Resampling):
    """n rows in runs of `block_length` neighbours, for a series whose rows are in time order.

    Blocks start anywhere and wrap around the end, so every row is equally likely. They should be
    several times longer than the series' memory; None means round(sqrt(n)).
    """

    block_length: int | None = None

    def __post_init__(self) -> None:
        if self.block_length is not None:
            object.__setattr__(self, "block_length", check_count("block_length", self.block_length))

    def check(self, n: int) -> None:
        super().check(n)
        if self._length(n) >= n:
            raise ValueError(f"block_length must be below the {n} rows, got {self.block_length}")
        if self._length(n) > math.ceil(math.sqrt(n)):
            _warn_if_few(n // self._length(n), "whole blocks")

    def draw(self, n: int, rng: np.random.Generator) -> Rows:
        length = self._length(n)
        starts = rng.integers(n, size=math.ceil(n / length))
        return (starts[:, None] + np.arange(length)).ravel()[:n] % n

    def hold_out(self, n: int, fraction: float, rng: np.random.Generator) -> tuple[Rows, Rows]:
        return _split(n, np.arange(n - _held_count(n, fraction), n))

    def describe(self) -> dict[str, Any]:
        return {"scheme": "circular_blocks", "block_length": self.block_length}

    def _length(self, n: int) -> int:
        return self.block_length or round(math.sqrt(n))


class _Labelled(Resampling):
    """A scheme over rows that labels divide into sets."""

    _argument: str
    _name: str

    def __init__(self, labels: ArrayLike) -> None:
        self._codes = _number_by_first_appearance(self._argument, labels)
        self._sizes = np.bincount(self._codes)
        self._starts = np.cumsum(self._sizes) - self._sizes
        self._rows_by_set = np.argsort(self._codes, kind="stable").astype(np.int64)

    def check(self, n: int) -> None:
        self._check_length(n)
        super().check(n)

    def select(self, rows: ArrayLike) -> Resampling:
        return type(self)(self._codes[np.asarray(rows)])

    def describe(self) -> dict[str, Any]:
        digest = hashlib.sha256(self._codes.astype("<i8").tobytes()).hexdigest()
        return {"scheme": self._name, "count": len(self._sizes), "sha256": digest}

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Labelled) and self.describe() == other.describe()

    def __hash__(self) -> int:
        return hash(self.describe()["sha256"])

    def __repr__(self) -> str:
        summary = f"{len(self._sizes)} {self._argument} over {len(self._codes)} rows"
        return f"{type(self).__name__}(<{summary}>)"

    def _check_length(self, n: int) -> None:
        if n != len(self._codes):
            raise ValueError(
                f"{self._argument} must have one entry for each of the {n} rows, "
                f"got {len(self._codes)}"
            )


class Stratified(_Labelled):
    """Rows with replacement within each label, so that every label keeps its count.

    The interval then takes those counts as fixed.
    """

    _argument = "labels"
    _name = "stratified"

    def check(self, n: int) -> None:
        super().check(n)
        if self._sizes.max() == 1:
            raise ValueError(
                f"labels has {n} different values in {n} rows, so every resample would equal "
                "the data: stratify by classes or bins"
            )
        # A stratum of k rows shows (k - 1) / k of its variance.
        if len(self._sizes) > n / 5:
            warnings.warn(
                f"labels has {len(self._sizes)} different values in {n} rows: strata this small "
                "make the intervals too narrow",
                stacklevel=2,
            )

    def draw(self, n: int, rng: np.random.Generator) -> Rows:
        self._check_length(n)
        return self._rows_by_set[self._starts[self._codes] + rng.integers(self._sizes[self._codes])]

    def hold_out(self, n: int, fraction: float, rng: np.random.Generator) -> tuple[Rows, Rows]:
        self._check_length(n)
        shuffled = np.lexsort((rng.random(n), self._codes))
        codes = self._codes[shuffled]
        rank, size = np.arange(n) - self._starts[codes], self._sizes[codes]
        progress = (rank + rng.random(len(self._sizes))[codes]) / size
        spare = rank < size - 1  # every label keeps a row
        if not spare.any():
            raise ValueError(f"no row can be held out: each of the {n} labels has only one")
        return _split(n, shuffled[spare][np.argsort(progress[spare])[: _held_count(n, fraction)]])


class ByGroup(_Labelled):
    """Whole groups with replacement, for rows that share a patient, a site or a customer.

    As many groups are drawn as the data has, so resamples differ in size.
    """

    _argument = "groups"
    _name = "by_group"

    def __init__(self, groups: ArrayLike) -> None:
        super().__init__(groups)

    def check(self, n: int) -> None:
        super().check(n)
        if len(self._sizes) < 2:
            raise ValueError("groups must name at least 2 different groups, got 1")
        _warn_if_few(len(self._sizes), "groups")

    def draw(self, n: int, rng: np.random.Generator) -> Rows:
        self._check_length(n)
        drawn = rng.integers(len(self._sizes), size=len(self._sizes))
        sizes = self._sizes[drawn]
        shifts = self._starts[drawn] - (np.cumsum(sizes) - sizes)
        return self._rows_by_set[np.repeat(shifts, sizes) + np.arange(sizes.sum())]

    def hold_out(self, n: int, fraction: float, rng: np.random.Generator) -> tuple[Rows, Rows]:
        self._check_length(n)
        if len(self._sizes) < 3:
            raise ValueError(
                f"holding out whole groups needs at least 3 groups, got {len(self._sizes)}"
            )
        candidates = rng.permutation(len(self._sizes))[:-2]  # two groups stay, to be resampled
        misfit = np.abs(np.cumsum(self._sizes[candidates]) - _held_count(n, fraction))
        held_groups = candidates[: np.argmin(misfit) + 1]
        return _split(n, np.flatnonzero(np.isin(self._codes, held_groups)))


def check_for_noisy_runs(resampling: object, n: int) -> Resampling:
    """The scheme, None being the bootstrap, if it is sound for n rows and a noisy computation."""
    if resampling is None:
        resampling = Bootstrap()
    if not isinstance(resampling, Resampling):
        raise TypeError(
            "resampling must be None or an instance of Bootstrap, Stratified, ByGroup, "
            f"CircularBlocks or Subsample from cheap_ensemble.stats, got {resampling!r}"
        )
    resampling.check(n)
    if resampling.scale(n) < 1:
        raise ValueError(
            f"resampling must draw at least half the rows, got {resampling!r}: its factor on the "
            "standard error would also shrink the seed noise, which more rows do not reduce"
        )
    return resampling


def _warn_if_few(count: int, units: str) -> None:
    if count < _FEW_UNITS:
        warnings.warn(
            f"the data has only {count} {units}: with fewer than {_FEW_UNITS}, intervals cover "
            "clearly less often than their level says",
            stacklevel=3,
        )


def _held_count(n: int, fraction: float) -> int:
    fraction = check_fraction("fraction", fraction)
    if n < 2:
        raise ValueError(f"holding out rows needs at least 2 rows, got {n}")
    return min(max(round(fraction * n), 1), n - 1)


def _split(n: int, held: NDArray) -> tuple[Rows, Rows]:
    is_held = np.zeros(n, dtype=bool)
    is_held[held] = True
    return np.flatnonzero(~is_held), np.flatnonzero(is_held)


def _number_by_first_appearance(name: str, labels: ArrayLike) -> Rows:
    """Codes that depend on which rows share a label, and not on the labels' type or names."""
    values = np.asarray(labels, dtype=object)
    if values.size == 0 or values.shape not in ((values.size,), (values.size, 1)):
        raise ValueError(f"{name} must have one entry for each row, got shape {values.shape}")
    numbers: dict[object, int] = {}
    codes = np.array([numbers.setdefault(value, len(numbers)) for value in values.ravel()])
    for value, code in numbers.items():
        # NaN and NaT differ from themselves, and pandas' NA compares as NA.
        if value is None or not isinstance(same := value == value, bool | np.bool_) or not same:
            raise ValueError(f"{name} has a missing value in row {np.argmax(codes == code)}")
    return codes.astype(np.int64)
