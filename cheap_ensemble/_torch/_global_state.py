"""Undoing what training does to the process's global state."""

import logging
import os
import signal
import sys
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import torch

from cheap_ensemble._torch._random_state import preserved_random_state

_BANNER_LOGGERS = ("lightning.pytorch", "lightning.fabric", "pytorch_lightning", "lightning_fabric")
_REPEATED_WARNINGS = (
    ".*LeafSpec.*",
    r".*`optimizer.step\(\)` has been overridden after learning rate scheduler.*",
    ".*There is a performance drop because we have not yet implemented the batching rule.*",
    ".*You passed in a `val_dataloader` but have no `validation_step`.*",
)


@contextmanager
def global_state_restored() -> Iterator[None]:
    """Silence Lightning's per-fit banners, and undo what training does to global state."""
    # Imported here, so that predicting does not wait for Lightning.
    from lightning.fabric.utilities.rank_zero import rank_zero_only
    from lightning.fabric.utilities.warnings import PossibleUserWarning

    environment = dict(os.environ)
    levels = {name: logging.getLogger(name).level for name in _BANNER_LOGGERS}
    rank = getattr(rank_zero_only, "rank", 0)
    on_interrupt = signal.getsignal(signal.SIGINT)
    try:
        for name, level in levels.items():
            logging.getLogger(name).setLevel(max(level, logging.WARNING))
        with (
            preserved_random_state(),
            warnings.catch_warnings(),
            torch.enable_grad(),
        ):
            warnings.simplefilter("ignore", PossibleUserWarning)
            if twin := sys.modules.get("lightning_fabric.utilities.warnings"):
                warnings.simplefilter("ignore", twin.PossibleUserWarning)
            for message in _REPEATED_WARNINGS:
                warnings.filterwarnings("ignore", message)
            yield
    finally:
        for name, level in levels.items():
            logging.getLogger(name).setLevel(level)
        for name in os.environ.keys() - environment.keys():
            del os.environ[name]
        os.environ.update({k: v for k, v in environment.items() if os.environ.get(k) != v})
        rank_zero_only.rank = rank  # type: ignore[attr-defined]
        # Lightning leaves Ctrl-C ignored after it has handled one.
        if on_interrupt is not None and threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGINT, on_interrupt)
