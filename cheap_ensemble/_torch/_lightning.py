"""Lightning ships as `lightning` and as `pytorch_lightning`, with separate classes in each."""

import sys
from importlib import import_module
from operator import attrgetter
from typing import Any

from torch import nn

_PACKAGES = {"lightning": "lightning.pytorch", "pytorch_lightning": "pytorch_lightning"}


def lightning_package(thing: object) -> Any:
    """The package that a module, trainer, callback or logger belongs to; by default `lightning`."""
    roots = (kind.__module__.partition(".")[0] for kind in type(thing).__mro__)
    return import_module(
        _PACKAGES[next((root for root in roots if root in _PACKAGES), "lightning")]
    )


def is_lightning(thing: object, *paths: str) -> bool:
    """`isinstance` for classes of either package, named as in "callbacks.EarlyStopping"."""
    loaded = (sys.modules[name] for name in _PACKAGES.values() if name in sys.modules)
    return any(isinstance(thing, attrgetter(path)(each)) for each in loaded for path in paths)


def overrides(thing: object, hook: str) -> bool:
    """Whether a module, data module or callback has a hook of its own, not Lightning's default."""
    if hook in getattr(thing, "__dict__", ()):
        return True
    owner = next((kind for kind in type(thing).__mro__ if hook in vars(kind)), None)
    if owner is None:
        return False
    root, _, inner = owner.__module__.removeprefix("lightning.").partition(".")
    is_base = inner.startswith(("core.", "utilities.")) or inner == "callbacks.callback"
    return not (root in ("pytorch", "pytorch_lightning") and is_base) and owner is not nn.Module
