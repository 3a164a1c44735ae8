"""Borrowing the process's global state, and giving it back."""

import logging
import os
import random
import signal
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from lightning.fabric.utilities.rank_zero import rank_zero_only
from lightning.fabric.utilities.warnings import PossibleUserWarning

from cheap_ensemble._random_state import preserved_random_state

_BANNER_LOGGERS = ("lightning.pytorch", "lightning.fabric", "pytorch_lightning", "lightning_fabric")
_REPEATED_WARNINGS = (
    ".*LeafSpec.*",
    r".*`optimizer.step\(\)` has been overridden after learning rate scheduler.*",
    ".*There is a performance drop because we have not yet implemented the batching rule.*",
    ".*You passed in a `val_dataloader` but have no `validation_step`.*",
)


def seed_globals(seed: int) -> None:
    """Seed the generators that user code draws from without being handed one."""
    random.seed(seed)
    np.random.seed(seed)
    # torch.manual_seed records a stack trace for each absent accelerator, which takes milliseconds.
    torch.default_generator.manual_seed(seed)
    if torch.cuda.is_initialized():
        torch.cuda.manual_seed_all(seed)
    if torch.backends.mps.is_available():
        torch.mps.manual_seed(seed)


def switches_of(dataset: object) -> dict[str, Any]:
    """The attributes by which a hook may steer a data set: flags, strengths, transforms."""
    if not hasattr(dataset, "__dict__"):
        return {}
    defaults = {k: v for k, v in vars(type(dataset)).items() if isinstance(v, bool | float)}
    return {
        name: value
        for name, value in (defaults | vars(dataset)).items()
        if isinstance(value, bool | float | str) or callable(value)
    }


def set_switches(dataset: object, switches: dict[str, Any]) -> None:
    for name, value in switches.items():
        if getattr(dataset, name, None) is not value:
            setattr(dataset, name, value)


@contextmanager
def switches_restored(dataset: object) -> Iterator[None]:
    """All members read one data set, so one's hooks must not steer it for the next."""
    switches = switches_of(dataset)
    try:
        yield
    finally:
        set_switches(dataset, switches)


@contextmanager
def as_guest() -> Iterator[None]:
    """Silence Lightning's per-fit banners, and undo what training does to global state."""
    environment = dict(os.environ)
    levels = {name: logging.getLogger(name).level for name in _BANNER_LOGGERS}
    rank = getattr(rank_zero_only, "rank", 0)
    on_interrupt = signal.getsignal(signal.SIGINT)
    mps_state = torch.mps.get_rng_state() if torch.backends.mps.is_available() else None
    try:
        for name, level in levels.items():
            logging.getLogger(name).setLevel(max(level, logging.WARNING))
        with (
            preserved_random_state(),
            warnings.catch_warnings(),
            torch.enable_grad(),
        ):
            warnings.simplefilter("ignore", PossibleUserWarning)
            for message in _REPEATED_WARNINGS:
                warnings.filterwarnings("ignore", message)
            yield
    finally:
        for name, level in levels.items():
            logging.getLogger(name).setLevel(level)
        for name in os.environ.keys() - environment.keys():
            del os.environ[name]
        os.environ.update(environment)
        rank_zero_only.rank = rank  # type: ignore[attr-defined]
        if mps_state is not None:
            torch.mps.set_rng_state(mps_state)
        # Lightning leaves Ctrl-C ignored after it has handled one.
        if on_interrupt is not None and threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGINT, on_interrupt)
