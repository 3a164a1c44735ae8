"""How many perceptrons share a stack, and how many stacks run at once.

A checkpoint is found by its stack's members, so other stacks would lose a stopped run's progress.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import torch

from cheap_ensemble.perceptron import Network
from cheap_ensemble.plan import Member, Plan
from cheap_ensemble.training.job import bytes_for_a_stack, divide_into_stacks

# On a CPU a stack pays while it stays in cache.
_CPU_BYTES = 24 * 2**20
_CPU_BYTES_TILE = 4 * 2**20
_OTHER_DEVICE_BYTES = 2**30
# A larger stack saves no more overhead, and only holds more optimiser state at once.
_CPU_MOST_MEMBERS = 64
# Below this much work in a step, threads lose more to the interpreter lock than they gain. The
# kernel still shares out the members of such a stack among the cores.
_BYTES_WORTH_A_THREAD = 8 * 2**20


@dataclass(frozen=True)
class PerceptronStacking:
    """What the preflight found out about a job. Sizes are for one member."""

    network: Network
    state_bytes: int
    """Weights, gradients, optimiser state and one batch."""
    activation_bytes: int
    in_memory: bool
    """Whether reading the data runs none of the user's code."""
    uses_kernel: bool

    def threads(self, n_members: int, device: torch.device) -> int:
        """One single-threaded stack per core beats all cores inside each small operation."""
        if not self.in_memory or device.type != "cpu":
            return 1
        cores = torch.get_num_threads()
        work = min(n_members, cores * _CPU_MOST_MEMBERS) * (
            self.state_bytes + self.activation_bytes
        )
        return max(1, min(cores, n_members, work // _BYTES_WORTH_A_THREAD))

    def tile_size(self, device: torch.device) -> int:
        """How many of a stack's members have their activations in memory at once."""
        budget = _CPU_BYTES_TILE if device.type == "cpu" else _OTHER_DEVICE_BYTES
        return max(1, budget // self.activation_bytes)

    def stacks(
        self, plan: Plan, members: Sequence[Member], device: torch.device, workers: int
    ) -> list[list[Member]]:
        return divide_into_stacks(plan, members, self._most_members(device), workers)

    def _most_members(self, device: torch.device) -> int:
        on_cpu = min(_CPU_BYTES, _CPU_MOST_MEMBERS * self.state_bytes)
        budget = on_cpu if device.type == "cpu" else bytes_for_a_stack(device)
        return max(1, budget // self.state_bytes)
