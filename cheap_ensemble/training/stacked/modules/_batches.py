"""The members' batches for one step, as one batch with the members on each tensor's first axis."""

from collections.abc import Iterator, Sequence
from itertools import islice
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils._pytree import tree_flatten, tree_map, tree_unflatten

from cheap_ensemble.plan import Member, Stream
from cheap_ensemble.training.data import BatchLoader, Schedule
from cheap_ensemble.training.stacked.modules._errors import NotStackable
from cheap_ensemble.training.stacked.modules._values import PerMember, are_alike_tensors, combine


class StackedBatches:
    """For a member alone, its batches as they are."""

    def __init__(self, schedule: Schedule) -> None:
        self._schedule, self._loader = schedule, BatchLoader(schedule.source)

    def epoch(self, members: Sequence[Member], epoch: int) -> Iterator[Any]:
        schedule = self._schedule
        tensors = schedule.source.tensors
        if tensors is None:
            seed = schedule.plan.seed_for(Stream.AUGMENTATION, members[0], epoch)
            batches = self._loader.load(schedule.requests(members, epoch), seed)
            while step := list(islice(batches, len(members))):
                yield stack_batches(step)
            return
        # The largest array of a long table's training, so it is filled in place and kept narrow.
        dtype = np.int32 if len(tensors[0]) < 2**31 else np.int64
        order = np.empty((len(members), sum(schedule.sizes)), dtype)
        for position, member in enumerate(members):
            order[position] = schedule.order(member, epoch)
        for indices in torch.from_numpy(order).split(schedule.sizes, dim=1):
            shape = indices.shape if len(members) > 1 else indices.shape[1:]
            flat = indices.reshape(-1)
            yield [t.index_select(0, flat.to(t.device)).view(*shape, *t.shape[1:]) for t in tensors]


def stack_batches(batches: Sequence[Any]) -> Any:
    if len(batches) == 1:
        return batches[0]
    flattened = [tree_flatten(batch) for batch in batches]
    structure = flattened[0][1]
    if any(other != structure for _, other in flattened):
        raise NotStackable("the members' batches differ in structure")
    columns = zip(*(leaves for leaves, _ in flattened), strict=True)
    return tree_unflatten([_stack_leaf(column) for column in columns], structure)


def batch_of_member(batch: Any, position: int) -> Any:
    def own(leaf: Any) -> Any:
        if isinstance(leaf, PerMember):
            return leaf.member_values[position]
        return leaf[position] if isinstance(leaf, Tensor) else leaf

    return tree_map(own, batch)


def _stack_leaf(values: Sequence[Any]) -> Any:
    if not any(isinstance(value, Tensor) for value in values):
        return combine(values)
    if not are_alike_tensors(values):
        raise NotStackable("the members' batches differ in shape")
    return torch.stack(list(values))
