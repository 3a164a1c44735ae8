"""The attributes by which hooks steer a data set that all members read."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any


def dataset_settings(dataset: object) -> dict[str, Any]:
    """The attributes by which a hook may steer a data set: flags, strengths, transforms."""
    if not hasattr(dataset, "__dict__"):
        return {}
    defaults = {k: v for k, v in vars(type(dataset)).items() if isinstance(v, bool | float)}
    return {
        name: value
        for name, value in (defaults | vars(dataset)).items()
        if isinstance(value, bool | float | str) or callable(value)
    }


def set_dataset_settings(dataset: object, settings: dict[str, Any]) -> None:
    for name, value in settings.items():
        if getattr(dataset, name, None) is not value:
            setattr(dataset, name, value)


@contextmanager
def dataset_settings_restored(dataset: object) -> Iterator[None]:
    """All members read one data set, so one's hooks must not steer it for the next."""
    settings = dataset_settings(dataset)
    try:
        yield
    finally:
        set_dataset_settings(dataset, settings)
