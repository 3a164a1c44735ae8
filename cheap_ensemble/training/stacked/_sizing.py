"""How many members share a stack, and how many stacks run at once."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch

from cheap_ensemble._torch import Layer
from cheap_ensemble.plan import Member, Plan

# On a CPU a stack pays while it stays in cache. These are fixed, not read from the machine or
# timed, so that a seed gives the same stacks, and with them the same dropout masks, everywhere.
_CPU_BYTES_VMAPPED = 48 * 2**20
_CPU_BYTES_PERCEPTRON = 24 * 2**20
_CPU_BYTES_TILE = 4 * 2**20
_OTHER_DEVICE_BYTES = 2**30
# A larger stack saves no more overhead, and only holds more optimiser state at once.
_CPU_MOST_MEMBERS = 64
# Models so large that fewer fit keep the cores busy alone, and lose to vmap's slower kernels.
_CPU_FEWEST_VMAPPED = 8
# Below this much work in a step, threads lose more to the interpreter lock than they gain.
_BYTES_WORTH_A_THREAD = 8 * 2**20


class Perceptron(NamedTuple):
    layers: tuple[Layer, ...]
    classifies: bool
    standardized: bool


@dataclass(frozen=True)
class Stacking:
    """What the preflight found out about a job. Sizes are for one member."""

    state_bytes: int
    """Weights, gradients, optimiser state and one batch."""
    activation_bytes: int
    validates: bool
    perceptron: Perceptron | None = None
    thread_safe: bool = False
    """Whether training runs none of the user's code and draws from no global generator."""

    def threads(self, n_members: int, device: torch.device) -> int:
        """One single-threaded stack per core beats all cores inside each small operation."""
        if not self.thread_safe or device.type != "cpu":
            return 1
        cores = torch.get_num_threads()
        work = min(n_members, cores * _CPU_MOST_MEMBERS) * (
            self.state_bytes + self.activation_bytes
        )
        return max(1, min(cores, n_members, work // _BYTES_WORTH_A_THREAD))

    def tile_size(self, device: torch.device) -> int:
        """How many of a stack's perceptrons have their activations in memory at once."""
        budget = _CPU_BYTES_TILE if device.type == "cpu" else _OTHER_DEVICE_BYTES
        return max(1, budget // self.activation_bytes)

    def stacks(
        self, plan: Plan, members: Sequence[Member], device: torch.device, workers: int
    ) -> list[list[Member]]:
        """Members can share a stack when their batches have the same sizes."""
        limit = min(self._most_members(device), -(-len(members) // workers))
        n_rows = {group: len(plan.rows(group)) for group in {member.group for member in members}}
        alike: dict[int, list[Member]] = defaultdict(list)
        for member in members:
            alike[n_rows[member.group]].append(member)
        return [stack for group in alike.values() for stack in _divide(group, limit, workers)]

    def _most_members(self, device: torch.device) -> int:
        size = self.state_bytes + (0 if self.perceptron else self.activation_bytes)
        fitting = max(1, self._budget(device) // size)
        if device.type != "cpu":
            return fitting
        if not self.perceptron and fitting < _CPU_FEWEST_VMAPPED:
            return 1
        return min(fitting, _CPU_MOST_MEMBERS)

    def _budget(self, device: torch.device) -> int:
        if device.type == "cpu":
            return _CPU_BYTES_PERCEPTRON if self.perceptron else _CPU_BYTES_VMAPPED
        if device.type == "cuda" and torch.cuda.is_available():
            # Whole gigabytes, so that a rerun finds the stacks that it has checkpoints for.
            return max(1, torch.cuda.mem_get_info(device)[0] // 2**31) * 2**30
        return _OTHER_DEVICE_BYTES


def _divide(members: list[Member], limit: int, workers: int) -> list[list[Member]]:
    """Stacks of at most `limit`, interleaved so that each is about the same work."""
    count = -(-len(members) // limit)
    if count > workers:
        count = min(len(members), -(-count // workers) * workers)
    return [members[first::count] for first in range(count)]
