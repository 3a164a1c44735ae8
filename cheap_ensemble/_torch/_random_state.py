"""The global random generators: seeding them, and leaving them as they were found."""

import random
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import torch

# A list for each open `preserved_random_state` that began before CUDA started. It gets the seeds
# that CUDA started with, before they are first replaced.
_awaiting_cuda: dict[object, list[int]] = {}


@contextmanager
def preserved_random_state() -> Iterator[None]:
    python_state, numpy_state = random.getstate(), np.random.get_state()
    torch_state = torch.get_rng_state()
    mps_state = torch.mps.get_rng_state() if torch.backends.mps.is_available() else None
    try:
        with _preserved_cuda_state():
            yield
    finally:
        random.setstate(python_state)
        np.random.set_state(numpy_state)
        torch.set_rng_state(torch_state)
        if mps_state is not None:
            torch.mps.set_rng_state(mps_state)


def seed_globals(seed: int) -> None:
    """Seed the generators that user code draws from without being handed one."""
    random.seed(seed)
    np.random.seed(seed)
    # torch.manual_seed records a stack trace for each absent accelerator, which takes milliseconds.
    torch.default_generator.manual_seed(seed)
    if torch.cuda.is_initialized():
        _note_cuda_seeds()
        torch.cuda.manual_seed_all(seed)
    if torch.backends.mps.is_available():
        torch.mps.manual_seed(seed)


@contextmanager
def _preserved_cuda_state() -> Iterator[None]:
    if torch.cuda.is_initialized():
        states = torch.cuda.get_rng_state_all()
        try:
            yield
        finally:
            torch.cuda.set_rng_state_all(states)
        return
    # Asking an idle GPU for its state would start it up. If training starts it, nothing was drawn
    # before, so its seeds are all of its state.
    key = object()
    _awaiting_cuda[key] = []
    try:
        yield
    finally:
        if torch.cuda.is_initialized():
            _note_cuda_seeds()
        for index, seed in enumerate(_awaiting_cuda.pop(key)):
            torch.cuda.default_generators[index].manual_seed(seed)


def _note_cuda_seeds() -> None:
    for seeds in list(_awaiting_cuda.values()):
        if not seeds:
            seeds.extend(generator.initial_seed() for generator in torch.cuda.default_generators)
