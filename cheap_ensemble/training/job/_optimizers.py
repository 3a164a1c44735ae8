"""The forms that configure_optimizers may return, read into one."""

from collections.abc import Mapping
from typing import Any, NamedTuple


class Scheduled(NamedTuple):
    scheduler: Any
    interval: str
    frequency: int


def read_optimizers(configured: Any) -> tuple[list[Any], list[Scheduled]]:
    items = list(configured) if isinstance(configured, list | tuple) else [configured]
    schedulers: list[Any] = []
    if len(items) == 2 and isinstance(items[0], list):
        items, schedulers = items[0], items[1] if isinstance(items[1], list) else [items[1]]
    schedulers = schedulers + [
        item["lr_scheduler"]
        for item in items
        if isinstance(item, Mapping) and "lr_scheduler" in item
    ]
    configs = [s if isinstance(s, Mapping) else {"scheduler": s} for s in schedulers]
    return (
        [item["optimizer"] if isinstance(item, Mapping) else item for item in items],
        [
            Scheduled(c["scheduler"], c.get("interval", "epoch"), c.get("frequency", 1))
            for c in configs
        ],
    )
