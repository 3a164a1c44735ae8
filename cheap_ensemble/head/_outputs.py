"""Runs every member on batches and gathers the outputs."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from cheap_ensemble.head._batches import Batches
from cheap_ensemble.head._calling import Call, find_call


class MemberOutputs:
    """Calls the members batch after batch, in the way that worked for the first batch."""

    def __init__(
        self, members: Sequence[nn.Module], name: Callable[[int], str], may_hold_targets: bool
    ) -> None:
        self._members = members
        self._name = name
        self._may_hold_targets = may_hold_targets
        self.calls: list[Call] = []
        self._shape: torch.Size | None = None

    def __call__(self, batch: Any) -> Iterator[Tensor]:
        for index, member in enumerate(self._members):
            try:
                if index < len(self.calls):
                    output = self.calls[index](batch)
                else:
                    call, output = find_call(member, batch, self._may_hold_targets)
                    self.calls.append(call)
            except Exception as error:
                error.add_note(f"while running {self._name(index)} on {_describe(batch)}")
                raise
            yield self._with_common_shape(output, index)

    def _with_common_shape(self, output: Tensor, index: int) -> Tensor:
        if self._shape is None:
            self._shape = output.shape[1:]
        if output.shape[1:] != self._shape:
            raise ValueError(
                f"{self._name(index)} gave each row an output of shape {tuple(output.shape[1:])}, "
                f"and {self._name(0)} began with shape {tuple(self._shape)}: they must be equal"
            )
        return output


def at_least_single(dtype: torch.dtype) -> torch.dtype:
    """Half precision is too coarse for the small differences between members."""
    return torch.promote_types(dtype, torch.float32)


def gather(members: Sequence[nn.Module], name: Callable[[int], str], batches: Batches) -> Tensor:
    """All outputs on the CPU, shape (members, n, *out)."""
    outputs_of = MemberOutputs(members, name, batches.may_hold_targets)
    gathered: Tensor | None = None
    start = 0
    for batch in batches.stream:
        for index, output in enumerate(outputs_of(batch)):
            end = start + len(output)
            if gathered is None or end > gathered.shape[1] or output.dtype != gathered.dtype:
                gathered = _with_room(gathered, output, len(members), end, batches.expected_rows)
            gathered[index, start:end] = output
        assert gathered is not None
        _check_finite(gathered[:, start:end], outputs_of.calls[0].inputs(batch), start, name)
        start = end
    if gathered is None or start == 0:
        raise ValueError("X must have at least one row, got none")
    return gathered[:, :start].contiguous()


def _with_room(old: Tensor | None, like: Tensor, n_members: int, end: int, expected: int) -> Tensor:
    dtype = at_least_single(like.dtype)
    if old is None:
        shape = (n_members, max(end, expected), *like.shape[1:])
        return torch.empty(shape, dtype=dtype, device="cpu")
    old = old.to(torch.promote_types(old.dtype, dtype))
    if end <= old.shape[1]:
        return old
    new = old.new_empty((n_members, 2 * end, *like.shape[1:]))
    new[:, : old.shape[1]] = old
    return new


def all_finite(tensor: Tensor) -> bool:
    # A sum is far quicker than a mask, and only an overflow makes it raise a false alarm.
    return bool(tensor.sum().isfinite()) or bool(tensor.isfinite().all())


def _check_finite(
    outputs: Tensor, inputs: list[Tensor], start: int, name: Callable[[int], str]
) -> None:
    # Saturating layers turn an infinite feature into a plausible output. Further inputs may be
    # attention masks, where -inf is at home.
    if inputs and not all_finite(inputs[0]) and inputs[0].isinf().any():
        row = start + int(inputs[0].isinf().nonzero()[0, 0])
        raise ValueError(f"X must not hold infinite values, got one in row {row}")
    if all_finite(outputs):
        return
    index, row = (~outputs.isfinite()).nonzero()[0, :2].tolist()
    if any(row < len(tensor) and tensor[row].isnan().any() for tensor in inputs):
        raise ValueError(
            f"X holds NaN in row {start + row}, which the members cannot handle: "
            "fill in or drop missing values"
        )
    raise ValueError(
        f"{name(index)} gave NaN or an infinite value for row {start + row}: "
        "it has diverged, or that row is far outside its training data"
    )


def _describe(batch: Any) -> str:
    if isinstance(batch, Tensor):
        return f"a batch of shape {tuple(batch.shape)} and type {batch.dtype}"
    if isinstance(batch, dict):
        return f"a dict with the keys {list(batch)}, passed by name if they are forward's arguments"
    return f"a batch of type {type(batch).__name__}"
