"""How `fit` read each column, kept so that `predict` reads it the same way."""

from dataclasses import dataclass

from cheap_ensemble.tabular import reading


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


@dataclass(frozen=True)
class DateColumn:
    name: str
    style: reading.DateStyle
    low: float  # in seconds since 1970
    high: float


Column = NumberColumn | CategoryColumn | DateColumn


@dataclass(frozen=True)
class Schema:
    features: list[Column]
    targets: list[Column]
    separator: str | None
    missing: list[str]  # spellings that the user added to the usual ones
    header: list[str]  # every column of the file, in order; empty in a folder of version 1
    has_header: bool

    def names_by_place(self, width: int) -> list[str]:
        """The names in a file without a header: the training file's, with or without targets."""
        targets = {target.name for target in self.targets}
        others = [name for name in self.header if name not in targets]
        for names in (self.header, others):
            if len(names) == width:
                return names
        if not self.header:
            raise ValueError("this model does not record the order of its columns: add a header")
        raise ValueError(
            f"a file without a header needs the training file's {len(self.header)} columns in "
            f"their order, or the {len(others)} without the target, and this one has {width}"
        )

    @property
    def classes(self) -> list[str] | None:
        """The target's labels, or None for a regression."""
        target = self.targets[0]
        return target.levels if isinstance(target, CategoryColumn) else None
