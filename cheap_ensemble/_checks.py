"""Argument checks whose errors name the argument and its value."""

import math
from collections.abc import Collection
from numbers import Integral, Real

MAX_NETWORKS = 100_000
"""The largest ensemble. Far above real use, it stops a slip of the keys before memory fills."""


def check_count(name: str, value: object, minimum: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"{name} must be an integer of at least {minimum}, got {value!r}")
    if int(value) < minimum:
        raise ValueError(f"{name} must be at least {minimum}, got {value!r}")
    return int(value)


def check_network_count(n_members: int, n_resamples: int, members_per_resample: int) -> None:
    total = n_members + n_resamples * members_per_resample
    if total > MAX_NETWORKS:
        raise ValueError(
            f"an ensemble may have at most {MAX_NETWORKS:,} networks, but n_members={n_members}, "
            f"n_resamples={n_resamples} and members_per_resample={members_per_resample} "
            f"make {total:,}"
        )


def check_fraction(name: str, value: object) -> float:
    """Check for a number strictly between 0 and 1, such as a confidence level."""
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} must be a number between 0 and 1, got {value!r}")
    number = float(value)
    if not 0 < number < 1:
        hint = f" (for {number:g}%, pass {number / 100:g})" if 1 < number < 100 else ""
        raise ValueError(f"{name} must lie strictly between 0 and 1, got {value!r}{hint}")
    return number


def check_choice(name: str, value: object, choices: Collection[object]) -> None:
    if not any(type(value) is type(choice) and value == choice for choice in choices):
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, got {value!r}")


def check_positive(name: str, value: object) -> float:
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} must be a positive number, got {value!r}")
    if not 0 < float(value) < math.inf:
        raise ValueError(f"{name} must be positive and finite, got {value!r}")
    return float(value)
