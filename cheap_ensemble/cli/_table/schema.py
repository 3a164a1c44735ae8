"""How `fit` read each column, kept so that `predict` reads it the same way."""

from dataclasses import dataclass


@dataclass(frozen=True)
class NumberColumn:
    name: str
    decimal: str | None  # None where no cell of the file showed a decimal mark
    unit: str
    low: float
    high: float


@dataclass(frozen=True)
class CategoryColumn:
    name: str
    levels: list[str]


Column = NumberColumn | CategoryColumn


@dataclass(frozen=True)
class Schema:
    features: list[Column]
    targets: list[Column]
    separator: str | None
    missing: list[str]  # spellings that the user added to the usual ones

    @property
    def classes(self) -> list[str] | None:
        """The target's labels, or None for a regression."""
        target = self.targets[0]
        return target.levels if isinstance(target, CategoryColumn) else None
