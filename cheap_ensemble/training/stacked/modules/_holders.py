"""The containers and objects in which a member keeps its state."""

import sys
from collections import deque
from collections.abc import Iterator
from functools import cache
from typing import Any

import lightning as L
from torch import Tensor, nn
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler
from torch.utils.data import Dataset

from cheap_ensemble.training.stacked.modules._values import SCALARS

_CONTENTS = {"training", "_parameters", "_buffers", "_modules", "_dtype", "_device"}
_BOOKKEEPING = frozenset(
    {*vars(L.LightningModule()), "log", "log_dict", "trainer", "_hparams_initial"} - _CONTENTS
)
_OPAQUE_PACKAGES = {"numpy", "pandas", "tqdm", "cheap_ensemble", *sys.stdlib_module_names}


def items_of(value: Any) -> dict[Any, Any] | None:
    """What a value holds, by key or position, or None if it is to be taken as a whole."""
    kind: Any = type(value)
    if issubclass(kind, dict):
        return dict(dict.items(value))
    if issubclass(kind, list | deque):
        return dict(enumerate(value))
    if _has_fields(kind) and hasattr(value, "__dict__"):
        return {name: item for name, item in vars(value).items() if name not in _BOOKKEEPING}
    return None


def set_items(holder: Any, items: dict[Any, Any]) -> None:
    """The inverse of `items_of`, in place."""
    if isinstance(holder, list | deque):
        holder.clear()
        holder.extend(items.values())
        return
    target = holder if isinstance(holder, dict) else vars(holder)
    for key in target.keys() - items.keys() - (set() if target is holder else _BOOKKEEPING):
        del target[key]
    for key, item in items.items():
        if dict.get(target, key, target) is not item:
            target[key] = item


def walk(value: Any, path: str, seen: set[int]) -> Iterator[tuple[str, Any, dict[Any, Any] | None]]:
    """Every tensor and holder that can be reached, once, with its path and its items."""
    if id(value) in seen:
        return
    items = dict(enumerate(value)) if isinstance(value, tuple) else items_of(value)
    if items is not None or isinstance(value, Tensor):
        seen.add(id(value))
        yield path, value, items
        for key, item in (items or {}).items():
            if not isinstance(item, SCALARS):
                yield from walk(item, child_path(path, key), seen)


def child_path(path: str, key: Any) -> str:
    if key in ("_parameters", "_buffers", "_modules") or (not path and key == "network"):
        return path
    return f"{path}.{key}" if path else str(key)


@cache
def _has_fields(kind: type) -> bool:
    if issubclass(kind, nn.Module) or kind.__name__ in ("SimpleNamespace", "Namespace"):
        return True
    if {base.__name__ for base in kind.__mro__} & {"Trainer", "Logger", "DataLoader"}:
        return False
    package = (kind.__module__ or "").partition(".")[0]
    return (package not in _OPAQUE_PACKAGES or package == "__main__") and not issubclass(
        kind, type | tuple | Tensor | Dataset | Optimizer | LRScheduler
    )
