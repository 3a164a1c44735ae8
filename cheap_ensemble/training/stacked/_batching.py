"""The members' batches for one step, stacked along a new first axis."""

from collections.abc import Iterator, Sequence
from itertools import islice
from typing import Any, NoReturn

import numpy as np
import torch
from torch import Tensor
from torch.utils._pytree import tree_flatten, tree_unflatten

from cheap_ensemble.plan import Member, Stream
from cheap_ensemble.training.data import BatchLoader, Schedule
from cheap_ensemble.training.job import StackingError


class StackedBatches:
    def __init__(self, schedule: Schedule, device: torch.device) -> None:
        self._schedule, self._device = schedule, device
        self._loader = BatchLoader(schedule.source)

    def epoch(self, members: Sequence[Member], epoch: int) -> Iterator[Any]:
        schedule = self._schedule
        tensors = schedule.source.tensors
        if tensors is None:
            seed = schedule.plan.seed_for(Stream.AUGMENTATION, members[0], epoch)
            batches = self._loader.load(schedule.requests(members, epoch), seed)
            while step := list(islice(batches, len(members))):
                yield stack_batches(step, self._device)
            return
        # The largest array of a long table's training, so it is filled in place and kept narrow.
        dtype = np.int32 if len(tensors[0]) < 2**31 else np.int64
        order = np.empty((len(members), sum(schedule.sizes)), dtype)
        for position, member in enumerate(members):
            order[position] = schedule.order(member, epoch)
        for indices in torch.from_numpy(order).split(schedule.sizes, dim=1):
            yield gather(tensors, indices, self._device)


def gather(tensors: Sequence[Tensor], indices: Tensor, device: torch.device) -> list[Tensor]:
    flat = indices.reshape(-1).to(tensors[0].device)
    return [t.index_select(0, flat).view(*indices.shape, *t.shape[1:]).to(device) for t in tensors]


def stack_batches(batches: Sequence[Any], device: torch.device) -> Any:
    flattened = [tree_flatten(batch) for batch in batches]
    structure = flattened[0][1]
    if any(other != structure for _, other in flattened):
        raise StackingError("the members' batches differ in structure")
    columns = zip(*(leaves for leaves, _ in flattened), strict=True)
    return tree_unflatten([_stack_leaf(column, device) for column in columns], structure)


def _stack_leaf(values: Sequence[Any], device: torch.device) -> Any:
    first = values[0]
    if all(isinstance(value, Tensor) for value in values):
        if any(value.shape != first.shape for value in values):
            raise StackingError("the members' batches differ in shape")
        return torch.stack(list(values)).to(device)
    plain = isinstance(first, str | int | float | None)
    if plain and all(type(value) is type(first) for value in values):
        return first if all(value == first for value in values) else _DiffersByMember()
    raise StackingError(f"a batch holds a {type(first).__name__}, which cannot be stacked")


class _DiffersByMember:
    """Stands for a file name or the like, which a step may carry but not read."""

    def _refuse(self, *args: Any) -> NoReturn:
        raise StackingError("the step reads a part of the batch that is not a tensor")

    __eq__ = __hash__ = __bool__ = __str__ = __format__ = __getattr__ = _refuse
