"""Runs every member on batches and gathers the outputs."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from cheap_ensemble._torch import all_finite
from cheap_ensemble.head._batches import Batches
from cheap_ensemble.head._calling import Call, InputCopies, find_call
from cheap_ensemble.head._stacked_mlp import StackedMLP, stack_if_plain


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
        copies = InputCopies()
        for index, member in enumerate(self._members):
            try:
                if index < len(self.calls):
                    output = self.calls[index](batch, copies)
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


def gather(members: Sequence[nn.Module], name: Callable[[int], str], batches: Batches) -> Tensor:
    """All outputs on the CPU, in at least single precision: shape (members, n, *out)."""
    outputs_of = MemberOutputs(members, name, batches.may_hold_targets)
    buffer = _GrowingBuffer(len(members), batches.expected_rows)
    stack: StackedMLP | None = None
    for number, batch in enumerate(batches.stream):
        # The first batch goes through the members themselves, which shows that they accept it.
        if number == 1 and outputs_of.calls[0].method is members[0]:
            stack = stack_if_plain(members, outputs_of.calls[0].inputs(batch))
        if stack and stack.accepts(inputs := outputs_of.calls[0].inputs(batch)):
            block = buffer.next_rows(len(inputs[0]))
            stack.write_outputs(inputs[0], block)
        else:
            for index, output in enumerate(outputs_of(batch)):
                buffer.make_room_for(output)
                block = buffer.next_rows(len(output))
                block[index] = output
        _check_finite(block, outputs_of.calls[0].inputs(batch), buffer.filled, name)
        buffer.filled += block.shape[1]
    if not buffer.filled:
        raise ValueError("X must have at least one row, got none")
    return buffer.values[:, : buffer.filled].contiguous()


class _GrowingBuffer:
    """Allocated once if the number of rows is known: joining batches would double the memory."""

    def __init__(self, n_members: int, expected_rows: int) -> None:
        self.values = torch.empty(n_members, 0, dtype=torch.float32, device="cpu")
        self.filled = 0
        self._expected_rows = expected_rows

    def make_room_for(self, output: Tensor) -> None:
        if not self.values.shape[1]:
            self.values = self.values.new_empty(len(self.values), 0, *output.shape[1:])
        self.values = self.values.to(torch.promote_types(self.values.dtype, output.dtype))

    def next_rows(self, count: int) -> Tensor:
        n_members, capacity, *out = self.values.shape
        end = self.filled + count
        if end > capacity:
            larger = self.values.new_empty(
                n_members, max(end, 2 * capacity, self._expected_rows), *out
            )
            larger[:, :capacity] = self.values
            self.values = larger
        return self.values[:, self.filled : end]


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


def member_outputs(members: Sequence[nn.Module], batches: Iterable[Tensor], n_rows: int) -> Tensor:
    """As `gather`, for members in eval mode and inputs that the library has made itself."""
    with torch.no_grad():
        return gather(members, "member {}".format, Batches(batches, n_rows, False))
