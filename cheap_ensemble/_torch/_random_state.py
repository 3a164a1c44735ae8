"""The global random generators: seeding them, and leaving them as they were found."""

import random
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import torch


@contextmanager
def preserved_random_state() -> Iterator[None]:
    python_state, numpy_state = random.getstate(), np.random.get_state()
    # Asking an idle GPU for its state would start it up.
    gpus = range(torch.cuda.device_count()) if torch.cuda.is_initialized() else ()
    mps_state = torch.mps.get_rng_state() if torch.backends.mps.is_available() else None
    try:
        with torch.random.fork_rng(devices=gpus, device_type="cuda"):
            yield
    finally:
        random.setstate(python_state)
        np.random.set_state(numpy_state)
        if mps_state is not None:
            torch.mps.set_rng_state(mps_state)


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
