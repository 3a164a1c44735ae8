"""What an ensemble remembers of its training, and saves with its members."""

from dataclasses import dataclass, field, fields
from typing import Any, Self


@dataclass(frozen=True)
class TrainingRecord:
    engine: str | None = None
    settings: dict[str, Any] | None = None
    """The job's description, which `extend` must find again."""
    curves: list[dict[str, Any]] = field(default_factory=list)
    """For each member, its losses by epoch and whether it stopped early."""
    repeats_rows: bool | None = None
    """Whether the resamples were drawn with replacement."""
    columns: list[list[str] | None] | None = None
    """The names of each input's columns, where it was a data frame."""
    inputs: dict[str, Any] | None = None
    """What training did with a batch: a `TrainingInputs`."""
    reloading: dict[str, Any] | None = None
    """What a trial of `save` and `load` showed: a `Reloading`."""
    estimator: dict[str, Any] | None = None
    """In a saved estimator, the description of its table."""

    @classmethod
    def from_json(cls, saved: dict[str, Any]) -> Self:
        return cls(**{part.name: saved[part.name] for part in fields(cls) if part.name in saved})

    def to_json(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if value is not None}
