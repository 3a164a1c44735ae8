"""A run of consecutive batches for every member of a stack, as lists of rows into one table."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from torch import Tensor


class RowTable(NamedTuple):
    """Both have two axes, and the weights' dtype."""

    x: Tensor
    y: Tensor


class BatchRun(NamedTuple):
    table: RowTable
    lists: NDArray[np.int32]
    """Each is a list of the table's rows, to be cut into `sizes`."""
    list_of: NDArray[np.int64]
    """For each member, which list it reads."""
    sizes: Sequence[int]
    counts: NDArray[np.float32] | None = None
    """How often each entry of `lists` counts in its batch. Zeros pad the end of a list."""
    shuffle_keys: NDArray[np.uint32] | None = None
    """If given, the kernel first shuffles each member's list as the plan would, from its key."""

    def one_by_one(self) -> Iterator["BatchRun"]:
        start = 0
        for size in self.sizes:
            lists = np.ascontiguousarray(self.lists[:, start : start + size])
            yield self._replace(lists=lists, sizes=[size])
            start += size


def whole_table(table: RowTable, n_members: int, batch_size: int | None = None) -> BatchRun:
    """Every member reads all the rows in order, as one batch unless a size is given."""
    rows = np.arange(len(table.x), dtype=np.int32)
    full, rest = divmod(len(rows), size := batch_size or len(rows) or 1)
    sizes = [size] * full + [rest] * bool(rest)
    return BatchRun(table, rows[None], np.zeros(n_members, np.int64), sizes)
