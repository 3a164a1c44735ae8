"""Lightning ships as `lightning` and as `pytorch_lightning`, with separate classes in each."""

import sys
from importlib import import_module
from importlib.util import find_spec
from operator import attrgetter
from typing import Any

from torch import nn

BATCH_HOOKS = ("on_before_batch_transfer", "transfer_batch_to_device", "on_after_batch_transfer")
_PACKAGES = {"lightning": "lightning.pytorch", "pytorch_lightning": "pytorch_lightning"}
_SHARED_SETTINGS = ("log", "rank_zero_deprecation_category")

_COMPILED_METHODS = ("forward", "training_step", "validation_step", "test_step", "predict_step")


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


def lightning_classes(path: str) -> tuple[Any, ...]:
    """A class in each installed package: the bases for a callback that either Trainer takes."""
    names = (name for root, name in _PACKAGES.items() if root in sys.modules or find_spec(root))
    # Importing either package takes over the logger and the warning class that both use.
    shared = vars(import_module("lightning_utilities.core.rank_zero"))
    before = {key: shared[key] for key in _SHARED_SETTINGS if key in shared}
    classes = tuple(attrgetter(path)(import_module(name)) for name in names)
    shared.update(before)
    return classes


def without_compilation(model: Any) -> Any:
    """The LightningModule inside `torch.compile`, with its own methods. Others stay as they are."""
    inner = getattr(model, "_modules", {}).get("_orig_mod", model)
    if not is_lightning(inner, "LightningModule"):
        return model
    if inner._compiler_ctx is not None:  # a Trainer has put compiled methods on the instance
        for name in _COMPILED_METHODS:
            original = vars(inner)[name] = inner._compiler_ctx[f"original_{name}"]
            if getattr(original, "__func__", None) is getattr(type(inner), name):
                del vars(inner)[name]
        inner._compiler_ctx = None
    return inner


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
