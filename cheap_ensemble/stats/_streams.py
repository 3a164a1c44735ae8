"""Numbered random streams, so that resample b does not depend on how many others are drawn."""

import numpy as np

Seed = int | np.random.Generator | np.random.SeedSequence | None


def root_entropy(rng: Seed) -> int:
    try:
        generator = np.random.default_rng(rng)
    except (TypeError, ValueError) as error:
        raise type(error)(
            f"rng must be None, a non-negative integer or a numpy Generator, got {rng!r}"
        ) from None
    return int.from_bytes(generator.bytes(16))


def stream(entropy: int, number: int) -> np.random.Generator:
    return np.random.default_rng(np.random.SeedSequence(entropy, spawn_key=(number,)))
