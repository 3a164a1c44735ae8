"""Runs every member on batches and gathers the outputs."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from cheap_ensemble._torch import all_finite, is_out_of_memory
from cheap_ensemble._warn import warn
from cheap_ensemble.head._batches import Batches
from cheap_ensemble.head._calling import (
    Call,
    Calling,
    Place,
    dtype_and_device,
    find_call,
    first_return,
)
from cheap_ensemble.head._copies import InputCopies
from cheap_ensemble.head._diagnostics import IntervalWarning
from cheap_ensemble.head._hooks import batch_hooks_of, through_batch_hooks
from cheap_ensemble.head._parts import Picked
from cheap_ensemble.head._stacked_mlp import StackedMLP, stack_if_plain


class MemberOutputs:
    """Calls the members batch after batch, in the way that worked for the first batch."""

    def __init__(
        self, members: Sequence[nn.Module], name: Callable[[int], str], calling: Calling
    ) -> None:
        self.members, self.name, self.calling = members, name, calling
        self.calls: list[Call] = []
        self.inputs: list[Tensor] = []  # the first member's, in the latest batch
        self._shape: torch.Size | None = None
        self._datamodule_hooks = batch_hooks_of(calling.datamodule) if calling.from_loader else []
        self._has_hooks = [calling.from_loader and bool(batch_hooks_of(m)) for m in members]

    def __call__(self, batch: Any, place: Place, first_batch: Any = None) -> Iterator[Picked]:
        """`first_batch`, if given, has been through the first member's batch hooks already."""
        copies, shared = InputCopies(), first_batch
        for index, member in enumerate(self.members):
            own = batch
            try:
                # A member's hooks may use its own weights. A data module's give all one batch.
                if self._has_hooks[index] and (index or first_batch is None):
                    own, copies = self._hooked(member, batch, place), InputCopies()
                elif shared is not None:
                    own = shared
                elif self._datamodule_hooks:
                    own = shared = self._hooked(member, batch, place)
                picked = self._output(index, own, copies, place)
            except Exception as error:
                error.add_note(f"while running {self.name(index)} on {_describe(own)}")
                raise
            if index == 0:
                self.inputs = self.calls[0].inputs(own)
            yield Picked(self._with_common_shape(picked.value, index), picked.variance)

    def first_return(self, batch: Any) -> Any:
        """All that the first member returns, whether or not a part of it can be chosen."""
        member, place = self.members[0], Place()
        if self._has_hooks[0] or self._datamodule_hooks:
            batch = self._hooked(member, batch, place)
        return first_return(member, batch, self.calling, place)

    def stacked(self) -> StackedMLP | None:
        """A faster way to the same outputs, once the members have taken a first batch."""
        options = self.calling.options
        if any(self._has_hooks) or self._datamodule_hooks or any(c.is_step for c in self.calls):
            return None
        if options.output is not None or options.variance is not None:
            return None
        return stack_if_plain(self.members, self.inputs)

    def _hooked(self, member: nn.Module, batch: Any, place: Place) -> Any:
        dtype, device = dtype_and_device(member)
        # Lightning converts floats before the hooks, unless the precision is the usual one.
        floats_as = None if dtype is torch.float32 else dtype
        device, datamodule = device or torch.device("cpu"), self.calling.datamodule

        def through_hooks(batch: Any) -> Any:
            own = InputCopies().of_batch(batch, floats_as)
            return through_batch_hooks(member, datamodule, own, device, place.loader_index)

        if "forward" not in self.calling.method:
            return through_hooks(batch)
        # A loader for `forward` may lack the targets that the hooks expect.
        inputs = self.calling.training_inputs
        if isinstance(batch, Tensor) and inputs is not None and inputs.came_as_sequence:
            batch = [batch]
        try:
            return through_hooks(batch)
        except Exception as error:
            if is_out_of_memory(error):
                raise
            parts = [batch] if isinstance(batch, Tensor) else batch
            with suppress(Exception):
                return through_hooks([*parts, parts[0]])[:-1]
            if member is self.members[0]:
                warn(
                    f"the batch hooks are not applied, since they failed with {error!r}: pass "
                    "batches like those of training",
                    IntervalWarning,
                )
            return batch

    def _output(self, index: int, batch: Any, copies: InputCopies, place: Place) -> Picked:
        if index < len(self.calls):
            return self.calls[index](batch, copies, place)
        call, picked = find_call(self.members[index], batch, self.calling, place)
        self.calls.append(call)
        if index == 0:
            _warn_if_unlike_training(call, batch)
        return picked

    def _with_common_shape(self, output: Tensor, index: int) -> Tensor:
        if self._shape is None:
            self._shape = output.shape[1:]
        if output.shape[1:] != self._shape:
            if output.shape == self._shape:  # `.squeeze()` has dropped the axis of a single row
                return output[None]
            raise ValueError(
                f"{self.name(index)} gave each row an output of shape {tuple(output.shape[1:])}, "
                f"and {self.name(0)} began with shape {tuple(self._shape)}: they must be equal"
            )
        return output


def _warn_if_unlike_training(call: Call, batch: Any) -> None:
    calling, inputs = call.calling, call.calling.training_inputs
    if inputs is None or not calling.from_loader:
        return
    faults = []
    if inputs.datamodule_hooks and calling.datamodule is None:
        faults.append(
            f"training sent each batch through the data module's {inputs.datamodule_hooks[0]}, "
            "and this prediction does not: pass datamodule="
        )
    if inputs.computed and not call.is_step:
        faults.append(
            f"training computed forward's argument {inputs.computed[0]!r} in its step, and this "
            "prediction only hands on parts of the batch: pass predict_step=True, or pass "
            "forward's inputs themselves"
        )
    learned = None if call.is_step else inputs.arguments(call.member, batch)
    if learned and len(call._replace(arguments=learned).inputs(batch)) > len(call.inputs(batch)):
        faults.append(
            "forward gave no prediction with all the inputs that training passed, so it gets "
            "fewer: pass predict_step=True, or pass forward's inputs themselves"
        )
    for fault in faults:
        warn(fault, IntervalWarning)


class Gathered(NamedTuple):
    """On the CPU, in at least single precision."""

    outputs: Tensor  # (members, n, *out)
    variance: Tensor | None  # (n, *out): the mean of the members that make the point prediction


def gather(
    outputs_of: MemberOutputs,
    batches: Batches,
    n_original: int,
    place: Place | None = None,
    first_batch: Any = None,
) -> Gathered:
    """`place` and `first_batch` are for a single batch out of a longer run."""
    buffer = _GrowingBuffer(len(outputs_of.members), batches.expected_rows)
    variances: list[Tensor] = []
    stack: StackedMLP | None = None
    block = torch.empty(0)
    for number, batch in enumerate(batches.stream):
        # The first batch goes through the members themselves, which shows that they accept it.
        if number == 1:
            stack = outputs_of.stacked()
        if stack and stack.accepts(inputs := outputs_of.calls[0].inputs(batch)):
            block = buffer.next_rows(len(inputs[0]))
            stack.write_outputs(inputs[0], block)
        else:
            own_variances = []
            each = outputs_of(batch, place or Place(number), first_batch)
            for index, (output, variance) in enumerate(each):
                if index and output.shape[0] != block.shape[1]:
                    raise ValueError(
                        f"{outputs_of.name(index)} gave {len(output)} rows for a batch, and "
                        f"{outputs_of.name(0)} gave {block.shape[1]}: they must be equal"
                    )
                if index == 0 or output.dtype != block.dtype:
                    buffer.make_room_for(output)
                    block = buffer.next_rows(len(output))
                block[index] = output
                if variance is not None and index < n_original:
                    own_variances.append(variance.to("cpu", block.dtype).reshape(output.shape))
            if own_variances:
                variances.append(torch.stack(own_variances).mean(0))
            inputs = outputs_of.inputs
        if outputs_of.calling.method != "as_trainer":  # there the user's own model accepts them
            _check_not_infinite(inputs, buffer.filled)
        _check_finite(block, inputs, buffer.filled, outputs_of.name)
        buffer.filled += block.shape[1]
    if not buffer.filled:
        raise ValueError("X must have at least one row, got none")
    outputs = buffer.values[:, : buffer.filled].contiguous()
    return Gathered(outputs, torch.cat(variances) if variances else None)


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


def _check_not_infinite(inputs: list[Tensor], start: int) -> None:
    # Saturating layers turn an infinite feature into a plausible output. Further inputs may be
    # attention masks, where -inf is at home.
    if inputs and not all_finite(inputs[0]) and inputs[0].isinf().any():
        row = start + int(inputs[0].isinf().nonzero()[0, 0])
        raise ValueError(f"X must not hold infinite values, got one in row {row}")


def _check_finite(
    outputs: Tensor, inputs: list[Tensor], start: int, name: Callable[[int], str]
) -> None:
    if all_finite(outputs):
        return
    index, row = (~outputs.isfinite()).nonzero()[0, :2].tolist()
    if any(len(tensor) == outputs.shape[1] and tensor[row].isnan().any() for tensor in inputs):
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
