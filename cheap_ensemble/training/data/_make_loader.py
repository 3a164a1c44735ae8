"""The user's own function from a resample's row numbers to a loader."""

import hashlib
from collections.abc import Callable, Mapping, Sized
from typing import Any

from torch.utils.data import DataLoader

from cheap_ensemble._checks import check_count
from cheap_ensemble._torch import preserved_random_state, seed_globals
from cheap_ensemble.stats import Rows

MakeLoader = Callable[[Rows], Any]


def check_make_loader(make_loader: object, n_rows: object) -> None:
    if make_loader is not None and not callable(make_loader):
        raise TypeError(
            f"make_loader must be a function from row numbers to a loader, got {make_loader!r}"
        )
    if n_rows is not None:
        check_count("n_rows", n_rows, minimum=2)
        if make_loader is None:
            raise ValueError(f"n_rows={n_rows} counts the rows for make_loader, which is not given")


class LoaderFactory:
    """Calls `make_loader` with a seed, checks the result, and remembers its length."""

    def __init__(self, make_loader: MakeLoader) -> None:
        self._make = make_loader
        self._lengths: dict[bytes, int] = {}

    def __call__(self, rows: Rows, seed: int) -> Any:
        with preserved_random_state():
            seed_globals(seed)
            loader = self._make(rows.copy())
        several = isinstance(loader, Mapping) or (
            isinstance(loader, list | tuple) and any(isinstance(p, DataLoader) for p in loader)
        )
        if several or not isinstance(loader, Sized):
            raise TypeError(
                "make_loader must return one DataLoader, or other batches that have a length, "
                f"got {type(loader).__name__}"
            )
        if len(loader) == 0:
            raise ValueError(f"make_loader returned no batches for {len(rows)} rows")
        return loader

    def n_batches(self, rows: Rows) -> int:
        key = hashlib.sha256(rows.tobytes()).digest()
        if key not in self._lengths:
            self._lengths[key] = len(self(rows, 0))
        return self._lengths[key]
