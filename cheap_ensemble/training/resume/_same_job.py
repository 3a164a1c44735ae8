"""Comparing two jobs' descriptions, so that resuming and extending never mix two jobs."""

import math
from collections.abc import Mapping
from typing import Any


def check_same_job(earlier: Mapping[str, Any], now: Mapping[str, Any], problem: str) -> None:
    now = _flatten(now)
    differences = [
        f"{name} was {_brief(value)} and is now {_brief(now[name])}"
        for name, value in _flatten(earlier).items()
        if name in now and not _same(value, now[name])
    ]
    if differences:
        raise ValueError(f"{problem}: {'; '.join(differences)}")


def _flatten(settings: Mapping[str, Any]) -> dict[str, Any]:
    """Optimiser options count one by one, so that one added by a later torch changes nothing."""
    flat = dict(settings)
    for number, group in enumerate(flat.pop("optimizer options", None) or ()):
        flat |= {f"the optimizer's {name} in group {number}": v for name, v in group.items()}
    return flat


def _same(earlier: Any, now: Any) -> bool:
    if isinstance(earlier, dict) and isinstance(now, dict) and "about" in earlier:
        # Computed values, which other hardware rounds differently.
        pairs = zip(earlier["about"], now["about"], strict=False)
        return all(math.isclose(a, b, rel_tol=1e-4, abs_tol=1e-9) for a, b in pairs)
    return bool(earlier == now)


def _brief(value: Any) -> str:
    text = str(value["about"] if isinstance(value, dict) and "about" in value else value)
    return text if len(text) <= 120 else f"{text[:120]}..."
