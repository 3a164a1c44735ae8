"""The check that a batched step does what each member's own step does.

Two members take the same step alone and together, on float64 copies of their state. There rounding
is a millionth of the smallest term that a user might add to a loss.
"""

import copy
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_map

from cheap_ensemble._torch import preserved_random_state, seed_globals
from cheap_ensemble.training.stacked.modules._batches import stack_batches
from cheap_ensemble.training.stacked.modules._errors import NotStackable, place_of
from cheap_ensemble.training.stacked.modules._member import StackMember
from cheap_ensemble.training.stacked.modules._precision import (
    NARROW_FLOATS,
    ExactOperations,
    default_dtype,
)
from cheap_ensemble.training.stacked.modules._state_copy import state_copied, walk_all
from cheap_ensemble.training.stacked.modules._steps import Steps

_TOLERANCE, _SINGLE_TOLERANCE = 1e-10, 1e-5
# A comparison takes as long as a few steps of a small stack.
_STEPS_BETWEEN_COMPARISONS = 200
_FREE_COMPARISONS = 8


class ComparisonSchedule:
    """A step is checked if it calls other functions than any before it, and every so often."""

    def __init__(self) -> None:
        self._traces: set[int] = set()
        self._steps = 0
        self._credit = float(_FREE_COMPARISONS)

    def is_due(self, trace: int, is_last: bool) -> bool:
        self._steps += 1
        self._credit += 1 / _STEPS_BETWEEN_COMPARISONS
        self._traces = self._traces or {trace}  # the preflight has checked the first step
        if trace not in self._traces and self._credit >= 1:
            self._traces.add(trace)
            self._credit -= 1
            return True
        return is_last or self._steps % _STEPS_BETWEEN_COMPARISONS == 0


def compare_step(members: Sequence[StackMember], batches: Sequence[Any], index: int) -> None:
    """Take the step of the present stage with scattered members, and leave them as they were."""
    alone = [
        _outcomes([member], [batch], index)[0]
        for member, batch in zip(members, batches, strict=True)
    ]
    for expected, found in zip(alone, _outcomes(members, batches, index), strict=True):
        gradients = [t for name, t in expected.items() if name.startswith("the gradient")]
        # A gradient that is zero in theory, as for a bias before BatchNorm, is all rounding.
        floor = 0.01 * sum(float(_finite(t).square().sum()) for t in gradients) ** 0.5
        for name in {**expected, **found}:
            if name in expected and name in found:
                same = _agree(expected[name], found[name], floor if "gradient" in name else 1e-3)
            else:
                same = not name.startswith("the ")
            if not same:
                hook = (
                    "training_step" if members[0].progress.stage == "train" else "validation_step"
                )
                place = place_of(getattr(members[0].module, hook))
                raise NotStackable(f"{name} comes out differently under torch.vmap{place}")


def _outcomes(
    members: Sequence[StackMember], batches: Sequence[Any], index: int
) -> list[dict[str, Tensor]]:
    first = members[0]
    progress = first.progress
    with (
        state_copied(members, in_float64=True),
        preserved_random_state(),
        default_dtype(torch.float64),
    ):
        copies = [tree_map(_copy_of_leaf, batch) for batch in batches]
        batch = copies[0] if len(members) == 1 else stack_batches(copies)
        steps = Steps(members, "64-true", randomness="same", is_reference=len(members) == 1)
        seed_globals(0)
        with ExactOperations():
            if progress.stage == "train":
                losses: Tensor | None = steps.train(batch, index, updates=False)
            else:
                losses = steps.validate(batch, index, is_stacked=True)
            steps.scatter()
            logged = steps.log.tensors()
        outcomes = []
        for position, member in enumerate(members):
            outcome = {} if losses is None else {"the loss": losses[position]}
            tensors = {p: t for p, t, items in walk_all(member.step_objects()) if items is None}
            trained = {p: t.grad for p, t in tensors.items() if t.is_leaf and t.grad is not None}
            outcome |= {f"the gradient of {path}": gradient for path, gradient in trained.items()}
            outcome |= {f"logged {name!r}": values[position] for name, values in logged.items()}
            outcomes.append(outcome | tensors)
    return outcomes


def _copy_of_leaf(leaf: Any) -> Any:
    return leaf.detach().clone() if isinstance(leaf, Tensor) else copy.deepcopy(leaf)


def _finite(tensor: Tensor) -> Tensor:
    values = tensor.detach().cpu().to_dense()
    values = torch.view_as_real(values) if values.is_complex() else values
    return values.double().nan_to_num(0, 0, 0)


def _agree(expected: Tensor, found: Tensor, floor: float) -> bool:
    is_single = {expected.dtype, found.dtype} & {*NARROW_FLOATS, torch.complex64}
    expected, found = _finite(expected), _finite(found)
    if expected.numel() != found.numel():
        return False
    allowed = (_SINGLE_TOLERANCE if is_single else _TOLERANCE) * (float(expected.norm()) + floor)
    return float((expected.flatten() - found.flatten()).norm()) <= allowed
