"""How many members share a stack, and how many stacks run at once."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import torch

from cheap_ensemble.plan import Member
from cheap_ensemble.training._batches import Schedule
from cheap_ensemble.training._job import Job
from cheap_ensemble.training._stacked.recognise import Perceptron

# On a CPU a stack pays while it stays in cache. These are fixed, not read from the machine or
# timed, so that a seed gives the same stacks, and with them the same dropout masks, everywhere.
_CPU_BYTES_VMAPPED = 48 * 2**20
_CPU_BYTES_PERCEPTRON = 8 * 2**20
_OTHER_DEVICE_BYTES = 2**30
# Below this much work in a step, threads lose more to the interpreter lock than they gain.
_BYTES_WORTH_A_THREAD = 2 * 2**20


@dataclass(frozen=True)
class Stacking:
    """What the rehearsal found out about a job."""

    bytes_per_member: int
    """Weights, gradients, optimiser state and one batch's activations."""
    perceptron: Perceptron | None = None
    thread_safe: bool = False
    """Whether training runs none of the user's code and draws from no global generator."""

    def threads(self, n_members: int, device: torch.device) -> int:
        """One single-threaded stack per core beats all cores inside each small operation."""
        if not self.thread_safe or device.type != "cpu":
            return 1
        worthwhile = n_members * self.bytes_per_member // _BYTES_WORTH_A_THREAD
        return max(1, min(torch.get_num_threads(), n_members, worthwhile))

    def stacks(
        self, job: Job, members: Sequence[Member], device: torch.device, workers: int
    ) -> list[list[Member]]:
        """Members can share a stack when their batches have the same sizes."""
        limit = max(1, self._budget(device) // self.bytes_per_member)
        limit = min(limit, -(-len(members) // workers))
        n_rows = {group: len(job.plan.rows(group)) for group in {m.group for m in members}}
        # In a full batch a resample counts by its distinct rows, and the data has more of those.
        originals_apart = (
            self.perceptron is not None
            and limit < len(members) // workers
            and is_full_batch(Schedule(job.plan, job.source, members[:1]))
        )
        alike: dict[tuple[int, bool], list[Member]] = defaultdict(list)
        for member in members:
            alike[n_rows[member.group], originals_apart and member.group == 0].append(member)
        return [stack for group in alike.values() for stack in _split(group, limit, workers)]

    def _budget(self, device: torch.device) -> int:
        if device.type == "cpu":
            return _CPU_BYTES_PERCEPTRON if self.perceptron else _CPU_BYTES_VMAPPED
        if device.type == "cuda" and torch.cuda.is_available():
            # Whole gigabytes, so that a rerun finds the stacks that it has checkpoints for.
            return max(1, torch.cuda.mem_get_info(device)[0] // 2**31) * 2**30
        return _OTHER_DEVICE_BYTES


def is_full_batch(schedule: Schedule) -> bool:
    whole = all(len(indices) == schedule.sizes[0] for indices in schedule.indices.values())
    return whole and schedule.source.tensors is not None


def _split(members: list[Member], limit: int, workers: int) -> list[list[Member]]:
    """Even stacks of at most `limit` members, and as many for each worker where there are more."""
    count = -(-len(members) // limit)
    if count > workers:
        count = min(len(members), -(-count // workers) * workers)
    bounds = [len(members) * number // count for number in range(count + 1)]
    return [members[start:stop] for start, stop in pairwise(bounds)]
