"""Ways to draw a resample of rows, shared by the trainer and the functions of this package."""

import hashlib
import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from cheap_ensemble._checks import check_count, check_fraction
from cheap_ensemble._warn import warn

Rows = NDArray[np.int64]

_FEW_UNITS = 10
SMALLEST_NOISY_FRACTION = 1 / 4
"""Sixths and eighths covered under 0.90 on some networks: see docs/network-coverage.md."""


class Resampling(ABC):
    """A way to draw resamples from n rows. A subclass needs only `draw` and `describe`."""

    def check(self, n: int) -> None:
        """Check that the scheme can resample the data.

        Args:
            n: How many rows the data has.

        Raises:
            ValueError: If it cannot.
        """
        if n < 2:
            raise ValueError(f"resampling needs at least 2 rows, got {n}")

    @abstractmethod
    def draw(self, n: int, rng: np.random.Generator) -> Rows:
        """Draw one resample.

        Args:
            n: How many rows the data has.
            rng: The NumPy generator to draw from.

        Returns:
            Its row numbers.
        """

    def scale(self, n: int) -> float:
        """What turns the spread of the resample estimates into a standard error.

        Args:
            n: How many rows the data has.

        Returns:
            The factor, which is 1 for the ordinary bootstrap.
        """
        return 1.0

    def hold_out(self, n: int, fraction: float, rng: np.random.Generator) -> tuple[Rows, Rows]:
        """Split the rows in a way that keeps the scheme's structure.

        Args:
            n: How many rows the data has.
            fraction: About what share of them to hold out.
            rng: The NumPy generator to draw from.

        Returns:
            The row numbers that are kept and those that are held out, each in order.
        """
        return _split(n, rng.permutation(n)[: _held_count(n, fraction)])

    def select(self, rows: ArrayLike) -> "Resampling":
        """Narrow the scheme to a part of the data.

        Args:
            rows: The row numbers of that part.

        Returns:
            The same scheme for the data set made of those rows.
        """
        return self

    @abstractmethod
    def describe(self) -> dict[str, Any]:
        """A small JSON-ready record, equal for schemes that draw the same resamples."""

    def _draw_part(self, n: int, fraction: float, rng: np.random.Generator) -> Rows:
        """Distinct rows, about `fraction` of all, with the structure that `draw` keeps."""
        raise NotImplementedError

    def _part_size(self, n: int, fraction: float) -> tuple[float, int]:
        """How many independent units `_draw_part` takes on average, and how many there are."""
        return _share_of(n, fraction), n


@dataclass(frozen=True)
class Bootstrap(Resampling):
    """n rows with replacement: the ordinary bootstrap, for independent rows."""

    def draw(self, n: int, rng: np.random.Generator) -> Rows:
        return rng.integers(n, size=n)

    def describe(self) -> dict[str, Any]:
        return {"scheme": "bootstrap"}

    def _draw_part(self, n: int, fraction: float, rng: np.random.Generator) -> Rows:
        return rng.choice(n, _share_of(n, fraction), replace=False, shuffle=False)


@dataclass(frozen=True, repr=False)
class Subsample(Resampling):
    """m = ceil(fraction·n) distinct rows, with S multiplied by sqrt(m / (n - m)).

    From Ohlendorff et al., arXiv:2501.10289.

    Args:
        fraction: the share of the data in each subsample. Ensembles and other noisy computations
            need at least 1/4.
        of: the structure to keep. `ByGroup` draws that share of the groups, each whole, and m and
            n then count groups. `CircularBlocks` draws blocks that do not overlap. `Stratified`
            draws that share of each label, and at least one row. The default draws single rows.

    Raises:
        TypeError: if `of` is none of these schemes.
        ValueError: if `fraction` is not strictly between 0 and 1.
    """

    fraction: float = 0.5
    of: Resampling = field(default=Bootstrap(), kw_only=True)

    def __post_init__(self) -> None:
        object.__setattr__(self, "fraction", check_fraction("fraction", self.fraction))
        if not can_be_subsampled(self.of):
            raise TypeError(
                "of must be an instance of Bootstrap, Stratified, ByGroup or CircularBlocks, "
                f"got {self.of!r}"
            )

    def check(self, n: int) -> None:
        self.of.check(n)
        self.scale(n)

    def draw(self, n: int, rng: np.random.Generator) -> Rows:
        return np.sort(self.of._draw_part(n, self.fraction, rng))

    def scale(self, n: int) -> float:
        drawn, total = self.of._part_size(n, self.fraction)
        if drawn >= total:
            units = "groups" if isinstance(self.of, ByGroup) else "rows"
            raise ValueError(
                f"fraction={self.fraction} leaves out none of the {total} {units}: lower it"
            )
        return math.sqrt(drawn / (total - drawn))

    def hold_out(self, n: int, fraction: float, rng: np.random.Generator) -> tuple[Rows, Rows]:
        return self.of.hold_out(n, fraction, rng)

    def select(self, rows: ArrayLike) -> Resampling:
        return replace(self, of=self.of.select(rows))

    def describe(self) -> dict[str, Any]:
        structure = {} if self.of == Bootstrap() else {"of": self.of.describe()}
        return {"scheme": "subsample", "fraction": self.fraction} | structure

    def __repr__(self) -> str:
        structure = "" if self.of == Bootstrap() else f", of={self.of!r}"
        return f"Subsample(fraction={self.fraction}{structure})"


@dataclass(frozen=True)
class CircularBlocks(Resampling):
    """Runs of neighbouring rows, for a series whose rows are in time order.

    Blocks start anywhere and wrap around the end, so every row is equally likely.

    Args:
        block_length: The rows in a block. It should be several times the series' memory. None
            means the square root of the number of rows.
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

    def _draw_part(self, n: int, fraction: float, rng: np.random.Generator) -> Rows:
        length = self._length(n)
        whole = n // length
        # The short block comes last, so that it does not add a cut to most subsamples.
        starts = np.append(rng.permutation(whole), whole) * length + rng.integers(n)
        return (starts[:, None] + np.arange(length)).ravel()[: _share_of(n, fraction)] % n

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

    Args:
        labels: One label for each row, such as its class.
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
            warn(
                f"labels has {len(self._sizes)} different values in {n} rows: strata this small "
                "make the intervals too narrow",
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

    def _draw_part(self, n: int, fraction: float, rng: np.random.Generator) -> Rows:
        self._check_length(n)
        # One random offset rounds every label's share up or down, without bias and to a fixed sum.
        ends = (np.cumsum(self._sizes) * _share_of(n, fraction) + rng.integers(n)) // n
        counts = np.maximum(np.diff(ends, prepend=0), 1)
        shuffled = np.lexsort((rng.random(n), self._codes))
        codes = self._codes[shuffled]
        return shuffled[np.arange(n) - self._starts[codes] < counts[codes]]

    def _part_size(self, n: int, fraction: float) -> tuple[float, int]:
        return float(np.maximum(self._sizes * _share_of(n, fraction), n).sum() / n), n


class ByGroup(_Labelled):
    """Whole groups with replacement, for rows that share a patient, a site or a customer.

    As many groups are drawn as the data has, so resamples differ in size.

    Args:
        groups: One label for each row. Rows with equal labels are drawn together.

    Examples:
        >>> import numpy as np
        >>> from cheap_ensemble import stats
        >>> rows = stats.ByGroup(np.repeat(np.arange(10), 3)).draw(30, np.random.default_rng(0))
        >>> times_drawn = np.bincount(rows, minlength=30).reshape(10, 3)
        >>> print((times_drawn == times_drawn[:, :1]).all())
        True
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

    def _draw_part(self, n: int, fraction: float, rng: np.random.Generator) -> Rows:
        self._check_length(n)
        drawn = rng.permutation(len(self._sizes))[: _share_of(len(self._sizes), fraction)]
        return np.flatnonzero(np.isin(self._codes, drawn))

    def _part_size(self, n: int, fraction: float) -> tuple[float, int]:
        return _share_of(len(self._sizes), fraction), len(self._sizes)


def can_be_subsampled(scheme: object) -> bool:
    """Whether `Subsample` knows what structure the scheme keeps. A subclass may draw otherwise."""
    return type(scheme) in (Bootstrap, Stratified, ByGroup, CircularBlocks)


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
    if resampling.scale(n) ** 2 < SMALLEST_NOISY_FRACTION / (1 - SMALLEST_NOISY_FRACTION) - 1e-12:
        raise ValueError(
            f"resampling must draw at least a quarter of the rows, got {resampling!r}: a run on "
            "fewer is too unlike a run on the data to show how that one varies; half is safest"
        )
    return resampling


def _warn_if_few(count: int, units: str) -> None:
    if count < _FEW_UNITS:
        warn(
            f"the data has only {count} {units}: with fewer than {_FEW_UNITS}, intervals cover "
            "clearly less often than their level says",
        )


def _share_of(count: int, fraction: float) -> int:
    return math.ceil(fraction * count * (1 - 1e-14))  # 0.55 * 100 is just above 55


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
