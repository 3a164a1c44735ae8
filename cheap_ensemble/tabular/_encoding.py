"""From a data frame to the networks' inputs: numbers first, then marks of 0 or 1.

Missing values stay NaN here. Each member fills them with the means of its own rows.
"""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from cheap_ensemble._warn import warn
from cheap_ensemble.tabular._inputs import holds_numbers, holds_times, labels_in, numbers_in
from cheap_ensemble.tabular._limits import MAX_CATEGORIES, MAX_INPUTS
from cheap_ensemble.tabular._preparation import Preparation
from cheap_ensemble.tabular._units import Units
from cheap_ensemble.tabular._warnings import UnseenCategoryWarning

# Rarer categories than these share one input, which bounds the memory that a column takes.
_INPUTS_PER_COLUMN = 256
_FARTHEST = 1e30  # standard deviations; float32 ends soon after


@dataclass(frozen=True)
class NumberEncoding:
    position: int
    centre: float
    spread: float
    times: bool
    marks_missing: bool

    @classmethod
    def learn(cls, position: int, column: pd.Series) -> "NumberEncoding":
        times = holds_times(column)
        values = numbers_in(column, times)
        missing = np.isnan(values)
        return cls(position, *Units.of(values), times, bool(missing.any() and not missing.all()))

    def read(self, frame: pd.DataFrame) -> tuple[NDArray, NDArray]:
        """The standardised values, and which of them are missing."""
        column = frame.iloc[:, self.position]
        values = numbers_in(column, self.times)
        with np.errstate(over="ignore"):
            standardized = Units(self.centre, self.spread).standardize(values)
        if (far := np.abs(standardized) > _FARTHEST).any():
            raise ValueError(
                f"column {column.name!r} holds {values[far][0]:g} in row {np.argmax(far)}, "
                f"too far from its training values, which lie around {self.centre:g}"
            )
        return standardized, np.isnan(values)


@dataclass(frozen=True)
class CategoryEncoding:
    """Each of the `common` labels has an input, and the `rare` share one. None means missing."""

    position: int
    common: list[str | None]
    rare: list[str | None]

    @classmethod
    def learn(cls, position: int, column: pd.Series) -> "CategoryEncoding":
        codes, labels = labels_in(column)
        if (count := len(labels) - (None in labels)) > MAX_CATEGORIES:
            raise ValueError(
                f"column {column.name!r} has {count:,} categories, and the limit is "
                f"{MAX_CATEGORIES:,}: merge the rare ones, or drop it if it is an identifier"
            )
        ranked = [labels[code] for code in np.argsort(-np.bincount(codes), kind="stable")]
        return cls(position, ranked[:_INPUTS_PER_COLUMN], ranked[_INPUTS_PER_COLUMN:])

    @property
    def width(self) -> int:
        return len(self.common) + bool(self.rare)

    def read(self, frame: pd.DataFrame) -> tuple[NDArray, list[str]]:
        """The input that each row sets, or -1 for none; and the labels that are new."""
        codes, labels = labels_in(frame.iloc[:, self.position])
        places = dict.fromkeys(self.rare, len(self.common))
        places |= {label: place for place, label in enumerate(self.common)}
        unseen = [label for label in labels if label is not None and label not in places]
        return np.array([places.get(label, -1) for label in labels])[codes], unseen


@dataclass(frozen=True)
class Encoded:
    """A checked table, held compactly: only the rows in use are spread out into inputs."""

    dense: NDArray[np.float64]
    places: list[tuple[NDArray, int]]
    unseen: dict[Any, list[str]]

    def __len__(self) -> int:
        return len(self.dense)

    def inputs(self, rows: slice | NDArray, dtype: type) -> NDArray:
        blocks: list[NDArray] = [self.dense[rows].astype(dtype)]
        for places, width in self.places:
            block = (places[rows, None] == np.arange(width)).astype(dtype)
            block[places[rows] < 0] = np.nan  # filled with the categories' shares
            blocks.append(block)
        return np.hstack(blocks)

    def warn_of_unseen(self) -> None:
        for name, labels in self.unseen.items():
            listed = ", ".join(map(repr, labels[:5])) + (", ..." if len(labels) > 5 else "")
            warn(
                f"column {name!r} has categories that training did not see ({listed}): they are "
                "read as an average category, and the intervals do not allow for that",
                UnseenCategoryWarning,
            )


@dataclass(frozen=True)
class Encoder:
    numbers: list[NumberEncoding]
    categories: list[CategoryEncoding]

    @classmethod
    def learn(cls, frame: pd.DataFrame) -> "Encoder":
        encoder = cls([], [])
        for position, (_, column) in enumerate(frame.items()):
            if holds_numbers(column):
                encoder.numbers.append(NumberEncoding.learn(position, column))
            else:
                encoder.categories.append(CategoryEncoding.learn(position, column))
        if encoder.width > MAX_INPUTS:
            widest = max(encoder.categories, key=lambda column: column.width, default=None)
            example = (
                f" ({frame.columns[widest.position]!r} makes {widest.width})" if widest else ""
            )
            raise ValueError(
                f"the columns make {encoder.width:,} network inputs, one for each number and "
                f"category{example}, and the limit is {MAX_INPUTS:,}: leave out columns or merge "
                "categories"
            )
        return encoder

    @classmethod
    def from_dict(cls, saved: dict[str, Any]) -> "Encoder":
        return cls(
            [NumberEncoding(**column) for column in saved["numbers"]],
            [CategoryEncoding(**column) for column in saved["categories"]],
        )

    @property
    def width(self) -> int:
        dense = sum(1 + column.marks_missing for column in self.numbers)
        return dense + sum(column.width for column in self.categories)

    def encode(self, frame: pd.DataFrame) -> Encoded:
        values, marks, places, unseen = [], [], [], {}
        for number in self.numbers:
            standardized, missing = number.read(frame)
            values.append(standardized)
            if number.marks_missing:
                marks.append(missing)
        for category in self.categories:
            chosen, new = category.read(frame)
            places.append((chosen, category.width))
            if new:
                unseen[frame.columns[category.position]] = new
        dense = np.column_stack([np.empty((len(frame), 0)), *values, *marks])
        return Encoded(dense, places, unseen)


def check_table_size(frame: pd.DataFrame) -> None:
    """Refuse a table that is too large for the estimators, without importing them."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # fit gives them
        Encoder.learn(Preparation.learn(frame)[1])
