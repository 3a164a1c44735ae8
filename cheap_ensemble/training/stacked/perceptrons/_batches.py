"""The members' training and validation batches, in the form that both kinds of passes read."""

from collections.abc import Iterator, Sequence
from itertools import islice
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from cheap_ensemble.perceptron import (
    IGNORED_LABEL,
    BatchRun,
    Kernel,
    Network,
    RowTable,
    whole_table,
)
from cheap_ensemble.plan import Member, Stream
from cheap_ensemble.training.data import BatchLoader, Schedule, TensorBatches, quickest_batches
from cheap_ensemble.training.job import StackingError


def read_table(
    network: Network, dtype: torch.dtype, pair: Any, rows: Any = slice(None)
) -> RowTable:
    """Raises StackingError for what the network and its loss would not take in `rows`."""
    is_pair = isinstance(pair, list | tuple) and [type(t) for t in pair] == [Tensor, Tensor]
    if not is_pair or not pair[0].is_floating_point() or pair[0].layout != torch.strided:
        raise StackingError("a batch is not a pair of real inputs and targets")
    x, y = pair
    n_inputs, n_targets = network.widths[0], network.target_columns
    if x.ndim < 2 or (x.numel(), y.numel()) != (len(x) * n_inputs, len(x) * n_targets):
        raise StackingError("a batch's inputs or targets do not have the network's shape")
    if len(x) >= 2**31:
        raise StackingError(f"the table has {len(x):,} rows")
    y = y.detach().reshape(len(x), n_targets)
    if counts := network.loss.class_counts:
        labels = y[:, : len(counts)].cpu()[rows].long()
        if (((labels < 0) | (labels >= torch.tensor(counts))) & (labels != IGNORED_LABEL)).any():
            raise StackingError("a label is not one of the network's classes")
    x = x.detach().reshape(len(x), n_inputs)
    return RowTable(x.to(dtype).contiguous(), y.to(dtype).contiguous())


class TrainingBatches:
    def __init__(self, network: Network, dtype: torch.dtype, schedule: Schedule) -> None:
        self._network, self._dtype, self._schedule = network, dtype, schedule
        source = schedule.source
        self._loader = BatchLoader(source)
        self._table: RowTable | None = None
        if source.tensors is not None:
            self._table = read_table(network, dtype, source.tensors, source.indices)
        self._places = {group: place for place, group in enumerate(schedule.indices)}
        self._distinct = (
            _distinct_rows(schedule) if self._table and schedule.is_full_batch else None
        )
        self._unshuffled: NDArray[np.int32] | None = None
        self.latest: Any = None
        """The last batch that a data set loaded. It may have state, so it is not read again."""

    def leave_shuffling_to(self, kernel: Kernel, member: Member) -> None:
        """Let the kernel shuffle, if it gives the schedule's own order."""
        schedule = self._schedule
        source = schedule.source
        is_plain = source.shuffle and source.shards == 1 and source.sampler is None
        if self._table and self._distinct is None and is_plain:
            own = kernel.shuffled(schedule.indices[member.group], self._keys([member], 0)[0])
            if np.array_equal(own[: sum(schedule.sizes)], schedule.order(member, 0)):
                self._unshuffled = np.array(list(schedule.indices.values()), np.int32)

    def epoch(self, members: Sequence[Member], epoch: int) -> Iterator[BatchRun]:
        schedule, table = self._schedule, self._table
        groups = np.array([self._places[member.group] for member in members], np.int64)
        if not table:
            yield from self._loaded(members, epoch)
        elif self._distinct is not None:
            rows, counts = self._distinct
            yield BatchRun(table, rows, groups, [rows.shape[1]], counts)
        elif self._unshuffled is not None:
            keys = self._keys(members, epoch)
            yield BatchRun(table, self._unshuffled, groups, schedule.sizes, None, keys)
        else:
            orders = np.empty((len(members), sum(schedule.sizes)), np.int32)
            for position, member in enumerate(members):
                orders[position] = schedule.order(member, epoch)
            yield BatchRun(table, orders, np.arange(len(members), dtype=np.int64), schedule.sizes)

    def _keys(self, members: Sequence[Member], epoch: int) -> NDArray[np.uint32]:
        """The words that `numpy.random.SeedSequence` hashes for `Plan.shuffled`."""
        seed = self._schedule.plan.seed
        words = [(seed >> bit) % 2**32 for bit in range(0, max(seed.bit_length(), 128), 32)]
        return np.array([(*words, int(Stream.ORDER), *m, epoch) for m in members], np.uint32)

    def _loaded(self, members: Sequence[Member], epoch: int) -> Iterator[BatchRun]:
        schedule = self._schedule
        seed = schedule.plan.seed_for(Stream.AUGMENTATION, members[0], epoch)
        loaded = self._loader.load(schedule.requests(members, epoch), seed)
        while step := list(islice(loaded, len(members))):
            self.latest = step[0]
            tables = [read_table(self._network, self._dtype, batch) for batch in step]
            if len({len(table.x) for table in tables}) > 1:
                raise StackingError("the members' batches differ in shape")
            table = RowTable(*map(torch.cat, zip(*tables, strict=True)))
            rows = np.arange(len(table.x), dtype=np.int32).reshape(len(members), -1)
            yield BatchRun(table, rows, np.arange(len(members), dtype=np.int64), [rows.shape[1]])


class ValidationBatches:
    def __init__(self, network: Network, dtype: torch.dtype, validation: Any) -> None:
        self._network, self._dtype = network, dtype
        self._validation = quickest_batches(validation)
        self._all: BatchRun | None = None
        if isinstance(self._validation, TensorBatches):
            source = self._validation.source
            table = read_table(network, dtype, source.tensors, source.indices)
            sizes = [
                len(rows) for rows in torch.from_numpy(source.indices).split(source.batch_size)
            ]
            self._all = BatchRun(
                table, source.indices[None].astype(np.int32), np.empty(0, "q"), sizes
            )

    def epoch(self, n_members: int) -> Iterator[BatchRun]:
        if self._all is not None:
            yield self._all._replace(list_of=np.zeros(n_members, np.int64))
            return
        for batch in self._validation:
            yield whole_table(read_table(self._network, self._dtype, batch), n_members)


def _distinct_rows(schedule: Schedule) -> tuple[NDArray[np.int32], NDArray[np.float32]]:
    """Each group's rows once, with their counts: the same mean loss on about 63% of the rows."""
    counted = [np.unique(indices, return_counts=True) for indices in schedule.indices.values()]
    width = max(len(rows) for rows, _ in counted)
    rows = [np.pad(rows, (0, width - len(rows)), "edge") for rows, _ in counted]
    counts = [np.pad(counts, (0, width - len(counts))) for _, counts in counted]
    return np.array(rows, np.int32), np.array(counts, np.float32)
