"""Each member's batches in each epoch. Both engines read them from here."""

from collections.abc import Callable, Iterator, Sequence
from itertools import zip_longest
from typing import Any

import numpy as np
import torch
from torch.utils.data import BatchSampler, DataLoader, Dataset, Subset

from cheap_ensemble._torch import seed_globals
from cheap_ensemble.plan import Member, Plan, Stream
from cheap_ensemble.stats import Rows
from cheap_ensemble.training.data._source import Source

Request = tuple[Rows, int]
"""A batch's indices in the data set, and the seed for its random augmentation."""


class Schedule:
    """The batches of members whose groups have the same number of rows."""

    def __init__(self, plan: Plan, source: Source, members: Sequence[Member]) -> None:
        self.plan, self.source = plan, source
        groups = {member.group for member in members}
        rows = {group: plan.rows(group) for group in groups}
        self.indices = {group: source.indices[numbers] for group, numbers in rows.items()}
        self._rows = rows if source.sampler is not None else {}
        first = rows[members[0].group]
        if source.make_loader is not None:
            self.sizes = [source.batch_size] * source.make_loader.n_batches(first)
            return
        n_visited = len(first) if source.sampler is None else source.sampler.epoch_size(first)
        self._layout, self.sizes = _cut(n_visited, source)
        if plan.budget is not None and len(first) < plan.n_rows:
            self._layout, self.sizes = _mended(self._layout, self.sizes, n_visited, source)
        if not self.sizes:
            raise ValueError(
                f"{members[0]} has no batches: drop_last=True and its resample has fewer rows "
                f"than batch_size={source.batch_size}"
            )

    def __len__(self) -> int:
        return len(self.sizes)

    @property
    def is_full_batch(self) -> bool:
        if self.source.sampler is not None or self.source.make_loader is not None:
            return False
        return all(len(indices) == self.sizes[0] for indices in self.indices.values())

    def order(self, member: Member, epoch: int) -> Rows:
        """The data set's indices as the member visits them, to be cut into `sizes`."""
        indices = self.indices[member.group]
        if self.source.sampler is not None:
            rng = np.random.default_rng(self.plan.seed_for(Stream.ORDER, member, epoch))
            rows = self.source.sampler.order(self._rows[member.group], rng, epoch)
            indices = self.source.indices[rows]
        elif self.source.shuffle:
            indices = self.plan.shuffled(indices, member, epoch)
        return indices[self._layout]

    def requests(self, members: Sequence[Member], epoch: int) -> Iterator[Request]:
        """Step by step, one request for each member."""
        orders = [self.order(member, epoch) for member in members]
        start = 0
        for step, size in enumerate(self.sizes):
            for member, order in zip(members, orders, strict=True):
                seed = self.plan.seed_for(Stream.AUGMENTATION, member, epoch, step)
                yield order[start : start + size], seed
            start += size


def check_every_member_has_batches(plan: Plan, source: Source) -> None:
    """A smaller resample may not fill one batch, or not suit the sampler or `make_loader`."""
    if source.drop_last or source.sampler or source.make_loader:
        for group in range(plan.n_resamples + 1):
            Schedule(plan, source, [Member(group, 0)])


def _cut(n_rows: int, source: Source) -> tuple[Rows | slice, list[int]]:
    """The positions that an epoch visits, and the batch sizes that they are cut into."""
    size = source.batch_size
    if source.shards == 1:
        full, rest = divmod(n_rows, size)
        sizes = [size] * full + ([rest] if rest and not source.drop_last else [])
        return slice(sum(sizes)), sizes
    shards = [np.arange(rank, n_rows, source.shards) for rank in range(source.shards)]
    turns = zip_longest(*(np.split(shard, range(size, len(shard), size)) for shard in shards))
    smallest = size if source.drop_last else 1
    batches = [b for turn in turns for b in turn if b is not None and len(b) >= smallest]
    return np.concatenate(batches) if batches else slice(0), [len(batch) for batch in batches]


def _mended(
    layout: Rows | slice, sizes: list[int], n_rows: int, source: Source
) -> tuple[Rows | slice, list[int]]:
    """A budget chose these rows, so they must not leave no batch, or one too small to normalise."""
    larger = [size for size in sizes if size > 1]
    if source.batch_size == 1 and sizes:
        return layout, sizes
    if not larger:
        return slice(n_rows), [n_rows]
    return layout, [larger[0] + sizes.count(1), *larger[1:]]


def fetch(source: Source, request: Request) -> Any:
    """Load one batch. The seed makes augmentation the same on any engine and worker."""
    indices, seed = request
    if source.tensors is not None:
        return [tensor[indices] for tensor in source.tensors]
    seed_globals(seed)
    if source.make_loader is not None:  # a trial batch: it may not cope with only a few rows
        return next(iter(source.make_loader(source.indices, seed)))
    dataset, keys = source.dataset, indices.tolist()
    get_many = getattr(dataset, "__getitems__", None)
    return source.collate_fn(get_many(keys) if get_many else [dataset[key] for key in keys])


class BatchLoader:
    """Loads requests in order, in worker processes if the user's DataLoader had them."""

    def __init__(self, source: Source) -> None:
        self._source = source
        self._queue = _RequestSampler()
        self._workers: DataLoader[Any] | None = None
        if source.tensors is None and source.worker_options.get("num_workers"):
            options = dict(source.worker_options)
            options["worker_init_fn"] = _InitWorker(options["worker_init_fn"], source.dataset)
            self._workers = DataLoader(
                _BatchDataset(source),
                batch_size=None,
                sampler=self._queue,
                collate_fn=_unchanged,
                generator=torch.Generator(),
                **options,
            )

    def load(self, requests: Iterator[Request], seed: int) -> Iterator[Any]:
        if self._workers is None:
            return (fetch(self._source, request) for request in requests)
        self._queue.requests = list(requests)
        assert self._workers.generator is not None
        self._workers.generator.manual_seed(seed)
        return iter(self._workers)


class MemberLoader:
    """One member's training loader, as Lightning sees it."""

    def __init__(self, schedule: Schedule, member: Member, epoch: Callable[[], int]) -> None:
        self._schedule, self._member, self._epoch = schedule, member, epoch
        source, indices = schedule.source, schedule.indices[member.group]
        self._users: Any = None
        if source.make_loader is not None:
            seed = schedule.plan.seed_for(Stream.AUGMENTATION, member)
            self._users = source.make_loader(indices, seed)
            return
        self._loader = BatchLoader(source)
        # Modules read these from trainer.train_dataloader, to weight a prior for instance.
        self.batch_size, self.drop_last = source.batch_size, source.drop_last
        self.collate_fn = source.collate_fn
        vars(self).update({"num_workers": 0, "pin_memory": False} | source.worker_options)
        sampler: Any = _SamplerStub(sum(schedule.sizes))
        self.sampler = sampler
        self.batch_sampler = BatchSampler(sampler, source.batch_size, source.drop_last)
        self.dataset = _ResampledDataset(source.dataset, indices.tolist())

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or self._users is None:
            raise AttributeError(name)
        return getattr(self._users, name)

    def __len__(self) -> int:
        return len(self._schedule if self._users is None else self._users)

    def __iter__(self) -> Iterator[Any]:
        # A generator, so the epoch is read at the first batch: Lightning calls iter() early.
        member, epoch = self._member, self._epoch()
        seed = self._schedule.plan.seed_for(Stream.AUGMENTATION, member, epoch)
        if self._users is None:
            yield from self._loader.load(self._schedule.requests([member], epoch), seed)
        else:
            seed_globals(seed)
            yield from self._users


class _ResampledDataset(Subset[Any]):
    """Lends the data set's own attributes, such as a set_epoch that a hook calls."""

    def __getattr__(self, name: str) -> Any:
        if name == "dataset":  # not set yet, while being copied
            raise AttributeError(name)
        return getattr(self.dataset, name)

    def __setattr__(self, name: str, value: Any) -> None:
        if name in ("dataset", "indices"):
            super().__setattr__(name, value)
        else:
            setattr(self.dataset, name, value)


class _SamplerStub:
    """The plan orders a member's rows. A hook that would change a sampler in other ways fails."""

    __slots__ = ("_length",)

    def __init__(self, length: int) -> None:
        self._length = length

    def __len__(self) -> int:
        return self._length

    def set_epoch(self, epoch: int) -> None:
        pass


class _RequestSampler:
    def __init__(self) -> None:
        self.requests: list[Request] = []

    def __iter__(self) -> Iterator[Request]:
        return iter(self.requests)


class _BatchDataset(Dataset[Any]):
    def __init__(self, source: Source) -> None:
        self.source = source

    def __getitem__(self, request: Request) -> Any:
        return fetch(self.source, request)


class _InitWorker:
    """Shows the user's worker_init_fn their own data set in get_worker_info()."""

    def __init__(self, init: Callable[[int], None] | None, dataset: Dataset[Any]) -> None:
        self.init, self.dataset = init, dataset

    def __call__(self, worker_id: int) -> None:
        object.__setattr__(torch.utils.data.get_worker_info(), "dataset", self.dataset)
        if self.init is not None:
            self.init(worker_id)


def _unchanged(batch: Any) -> Any:
    return batch
