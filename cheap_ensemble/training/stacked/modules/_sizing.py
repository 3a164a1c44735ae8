"""How many members share a stack."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch

from cheap_ensemble.plan import Member, Plan
from cheap_ensemble.training.job import bytes_for_a_stack, divide_into_stacks

# On a CPU a stack pays while it stays in cache. These are fixed, not read from the machine or
# timed, so that a seed gives the same stacks, and with them the same dropout masks, everywhere.
_CPU_BYTES = 48 * 2**20
# A larger stack saves no more overhead, and only holds more optimiser state at once.
_CPU_MOST_MEMBERS = 64
# Models so large that fewer fit keep the cores busy alone, and lose to vmap's slower kernels.
_CPU_FEWEST_MEMBERS = 8


@dataclass(frozen=True)
class ModuleStacking:
    """What the preflight found out about a job."""

    member_bytes: int
    """One member's weights, gradients, optimiser state, batch and activations."""
    batches_validation: bool = True
    """If not, each member validates alone."""

    def threads(self, n_members: int, device: torch.device) -> int:
        """The user's code draws from global generators, so stacks take turns."""
        return 1

    def stacks(
        self, plan: Plan, members: Sequence[Member], device: torch.device, workers: int
    ) -> list[list[Member]]:
        return divide_into_stacks(plan, members, self._most_members(device), workers)

    def trains_alone(self, device: torch.device) -> bool:
        return self._most_members(device) == 1

    def _most_members(self, device: torch.device) -> int:
        if device.type == "cpu":
            fitting = _CPU_BYTES // self.member_bytes
            return 1 if fitting < _CPU_FEWEST_MEMBERS else min(fitting, _CPU_MOST_MEMBERS)
        return max(1, bytes_for_a_stack(device) // self.member_bytes)
