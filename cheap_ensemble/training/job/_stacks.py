"""Which members share a stack, and the error for those that cannot.

A checkpoint is found by its stack's members, so another division loses a stopped run's progress.
"""

from collections import defaultdict
from collections.abc import Sequence

import torch

from cheap_ensemble.plan import Member, Plan


def divide_into_stacks(
    plan: Plan, members: Sequence[Member], most: int, workers: int
) -> list[list[Member]]:
    """Members can share a stack when their batches have the same sizes."""
    limit = min(most, -(-len(members) // workers))
    n_rows = {group: len(plan.rows(group)) for group in {member.group for member in members}}
    alike: dict[int, list[Member]] = defaultdict(list)
    for member in members:
        alike[n_rows[member.group]].append(member)
    return [stack for group in alike.values() for stack in _interleave(group, limit, workers)]


def bytes_for_a_stack(device: torch.device) -> int:
    """The room on an accelerator."""
    if device.type == "cuda" and torch.cuda.is_available():
        # Whole gigabytes, so that a rerun finds the stacks that it has checkpoints for.
        return max(1, torch.cuda.mem_get_info(device)[0] // 2**31) * 2**30
    return 2**30


def _interleave(members: list[Member], limit: int, workers: int) -> list[list[Member]]:
    """Stacks of at most `limit`, each about the same work."""
    count = -(-len(members) // limit)
    if count > workers:
        count = min(len(members), -(-count // workers) * workers)
    return [members[first::count] for first in range(count)]


class StackingError(ValueError):
    """The stacked engine cannot give the members that the sequential engine would.

    With `engine="stacked"` it reaches the caller. With "auto" it is the reason for falling back.
    """
