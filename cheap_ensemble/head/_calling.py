"""How a member is called on a batch: which method, which arguments, which dtypes."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import chain, combinations, islice
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from cheap_ensemble._torch import is_out_of_memory, overrides, uncompiled
from cheap_ensemble.head._batches import arrays_in, count_rows, map_leaves
from cheap_ensemble.head._copies import InputCopies
from cheap_ensemble.head._hooks import step_indices
from cheap_ensemble.head._inputs import Arguments, TrainingInputs, arguments_by_signature
from cheap_ensemble.head._options import OutputOptions
from cheap_ensemble.head._parts import OutputError, Picked, pick

_MAX_INTEGER_CHOICES = 16


class Calling(NamedTuple):
    """What decides how members are called.

    Attributes:
        from_loader: the batches are a loader's, so they may hold targets and need the batch hooks.
        method: "forward", which falls back on `predict_step`; "only_forward"; "predict_step"; or
            "as_trainer", which is `predict_step` on the batch exactly as it is.
        output_is_binding: `options.output` was chosen for this very call. Otherwise it may be
            meant for the other method, and a lone tensor needs no choice.
        uncut: the batch is the user's own, as a loader's are. So an output's rows need not be
            those of the first input.
    """

    options: OutputOptions = OutputOptions()
    from_loader: bool = False
    method: str = "forward"
    output_is_binding: bool = False
    training_inputs: TrainingInputs | None = None
    datamodule: Any = None
    uncut: bool = False


class Place(NamedTuple):
    batch_index: int = 0
    loader_index: int = 0


class Call(NamedTuple):
    """One way to call a member. `integers_as` has a dtype for each integer tensor, or is empty."""

    member: Any
    calling: Calling
    is_step: bool
    arguments: Arguments
    dtype: torch.dtype | None
    device: torch.device | None
    as_in_training: bool = False
    integers_as: tuple[torch.dtype, ...] = ()

    def inputs(self, batch: Any) -> list[Tensor]:
        return [x for x in arrays_in(self.arguments(batch)) if isinstance(x, Tensor)]

    def run(self, batch: Any, copies: InputCopies, place: Place) -> Any:
        """What the member returns."""
        integers_as = iter(self.integers_as)

        def prepare(leaf: Any) -> Any:
            if not isinstance(leaf, Tensor):
                return copies.of_batch(leaf, self.dtype, self.device)
            dtype = self.dtype if leaf.is_floating_point() else None
            if _is_integer(leaf) and leaf.ndim:
                dtype = next(integers_as, None)
            return copies.of_tensor(leaf, dtype, self.device)

        args, kwargs = self.arguments(batch)
        args, kwargs = map_leaves(prepare, args), kwargs and map_leaves(prepare, kwargs)
        if not self.is_step:
            return self.member(*args, **kwargs)
        if overrides(uncompiled(self.member), "on_predict_batch_start"):
            hook = self.member.on_predict_batch_start
            hook(*args, *step_indices(hook, *place))
        return self.member.predict_step(*args, *step_indices(self.member.predict_step, *place))

    def pick(self, returned: Any) -> Picked:
        options = self.calling.options
        if isinstance(returned, Tensor) and self._choice_may_be_for_other_method():
            options = replace(options, output=None, variance=None)
        return pick(returned, options)

    def read(self, returned: Any, batch: Any) -> Picked:
        """The chosen part of what the member returned, with the rows on its first axis."""
        picked, (args, kwargs) = self.pick(returned), self.arguments(batch)
        value, variance = picked
        starts_with_tensor = bool(args) and isinstance(args[0], Tensor)
        if starts_with_tensor and value.ndim and args[0].ndim and value.size(0) == args[0].size(0):
            return picked
        is_one_tensor = starts_with_tensor and len(args) == 1 and not kwargs
        is_uncut = self.calling.from_loader or self.calling.uncut
        is_free = is_uncut and (self.is_step or not is_one_tensor)
        rows = count_rows((args, kwargs))
        return Picked(
            _with_rows(value, rows, is_free),
            None if variance is None else _with_rows(variance, rows, is_free),
        )

    def __call__(self, batch: Any, copies: InputCopies, place: Place) -> Picked:
        return self.read(self.run(batch, copies, place), batch)

    def _choice_may_be_for_other_method(self) -> bool:
        return (
            isinstance(self.calling.options.output, (str, int))
            and not self.calling.output_is_binding
            and all(overrides(uncompiled(self.member), m) for m in ("forward", "predict_step"))
        )


def find_call(member: nn.Module, batch: Any, calling: Calling, place: Place) -> tuple[Call, Picked]:
    """Try the ways to call a member. Returns the first that works, and its output."""
    failures: list[tuple[Call, Exception]] = []
    options = calling.options
    guessed: tuple[Call, Picked] | None = None
    for plain in _plain_calls(member, batch, calling):
        if guessed and not plain.is_step:
            continue
        for call in _with_integer_choices(plain, batch):
            try:
                returned = call.run(batch, InputCopies(), place)
                found = call, call.read(returned, batch)
            except Exception as error:
                if is_out_of_memory(error):
                    raise
                failures.append((call, error))
                if isinstance(error, OutputError) and not _is_about_types(error):
                    break  # it ran, so the types were right
                continue
            if isinstance(returned, Tensor) or options.output is not None or options.expects_logits:
                return found
            # No part was chosen, so a predict_step that returns one tensor has the last word.
            guessed = guessed or found
            break
    if guessed:
        return guessed
    if not failures:
        missing = {"forward": "neither forward nor predict_step", "only_forward": "no forward"}
        name = type(uncompiled(member)).__name__
        raise TypeError(f"{name} has {missing.get(calling.method, 'no predict_step')}")
    raise _real_cause(failures, batch, place)


def first_return(member: nn.Module, batch: Any, calling: Calling, place: Place) -> Any:
    """What the first call that runs returns; None if none does."""
    for plain in _plain_calls(member, batch, calling):
        for call in _with_integer_choices(plain, batch):
            with suppress(Exception):
                return call.run(batch, InputCopies(), place)
    return None


def _real_cause(failures: list[tuple[Call, Exception]], batch: Any, place: Place) -> Exception:
    """The error of the guess that got furthest: a wrong guess fails where it is first used."""

    def rank(failure: tuple[Call, Exception]) -> tuple[Any, ...]:
        call, error = failure
        counter = _OperationCounter()
        if len(failures) > 1 and not torch.compiler.is_compiling():
            with suppress(Exception), counter:
                call.run(batch, InputCopies(), place)
        ran = isinstance(error, OutputError)
        about_packing = isinstance(error, TypeError | AttributeError) or "unpack" in str(error)
        return not ran, call.is_step, -counter.count, _is_about_types(error), about_packing

    return min(failures, key=rank)[1]


class _OperationCounter(TorchFunctionMode):
    """Counts the operations on parameters that succeed."""

    count = 0

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        result = func(*args, **(kwargs or {}))
        self.count += len(args) > 1 and any(isinstance(a, nn.Parameter) for a in args)
        return result


def _is_about_types(error: Exception) -> bool:
    return any(words in str(error) for words in ("dtype", "scalar type", "floating-point"))


def trainer_call(member: nn.Module, calling: Calling) -> Call:
    """`predict_step` on the whole batch, with no tensor converted."""
    return Call(member, calling, True, lambda batch: ((batch,), {}), None, None)


def _plain_calls(member: nn.Module, batch: Any, calling: Calling) -> Iterator[Call]:
    if calling.method == "as_trainer":
        yield trainer_call(member, calling)
        return
    dtype, device = dtype_and_device(member)
    module, inputs = uncompiled(member), calling.training_inputs
    if calling.method != "predict_step" and overrides(module, "forward"):
        ways = [(way, False) for way in arguments_by_signature(member, batch, calling.from_loader)]
        if inputs is not None and (learned := inputs.arguments(member, batch)):
            # Inputs that the user has put together by hand mean what the signature says.
            ways.insert(0 if calling.from_loader else len(ways), (learned, True))
        for arguments, as_in_training in ways:
            yield Call(member, calling, False, arguments, dtype, device, as_in_training)
    if (calling.method == "forward" and overrides(module, "predict_step")) or (
        calling.method == "predict_step" and hasattr(module, "predict_step")
    ):
        for arguments in _step_arguments(batch):
            yield Call(member, calling, True, arguments, dtype, device)


def dtype_and_device(member: nn.Module) -> tuple[torch.dtype | None, torch.device | None]:
    plain = (v for layer in member.modules() for v in vars(layer).values() if isinstance(v, Tensor))
    tensors = chain(member.parameters(), member.buffers(), plain)
    first = next((tensor for tensor in tensors if tensor.is_floating_point()), None)
    return (None, None) if first is None else (first.dtype, first.device)


def _step_arguments(batch: Any) -> list[Arguments]:
    def given(pack: Callable[[Any], Any]) -> Arguments:
        return lambda batch: ((pack(batch),), {})

    # Tuples come first: a step that wants a tensor fails on one, whereas `batch[0]` or
    # `x, y = batch` may run on a tensor's rows without complaint.
    if isinstance(batch, Tensor):
        ways = [given(lambda x: (x, None)), given(lambda x: (x,)), given(lambda x: x)]
        # torch.export cannot go on after a failure inside a layer, which a tuple would cause.
        return ways[::-1] if torch.compiler.is_compiling() else ways
    if isinstance(batch, list | tuple):
        return [given(lambda b: b), given(lambda b: (*b, None)), given(lambda b: b[0])]
    return [given(lambda b: b)]


def _is_integer(tensor: Tensor) -> bool:
    return not tensor.is_floating_point() and not tensor.is_complex()


def _with_integer_choices(call: Call, batch: Any) -> Iterator[Call]:
    """Integers as they are, then as indices, then ever more of them as floats."""
    yield call
    if call.calling.method == "as_trainer":
        return
    own = [tensor.dtype for tensor in call.inputs(batch) if _is_integer(tensor)]
    as_index = [dtype if dtype is torch.bool else torch.int64 for dtype in own]
    as_float = call.dtype or torch.get_default_dtype()
    places = range(len(own))
    subsets = chain.from_iterable(combinations(places, size) for size in range(len(own)))
    for subset in [*islice(subsets, _MAX_INTEGER_CHOICES), places]:
        dtypes = [as_float if i in subset else as_index[i] for i in places]
        if dtypes != own:
            yield call._replace(integers_as=tuple(dtypes))


def _with_rows(output: Tensor, rows: int | None, is_free: bool) -> Tensor:
    """`rows` are the first input's. If `is_free`, the output may have rows of its own."""
    if output.ndim and (rows is None or output.shape[0] == rows):
        return output
    if rows is None or rows == 1:  # `.squeeze()` in the member has dropped the row axis.
        # With more axes they are rows of its own, such as the windows of one series.
        return output if is_free and output.ndim > 2 else output[None]
    if is_free and output.ndim > 2 and output.shape[:2] == (1, rows):  # one sample of each row
        return output.transpose(0, 1)
    if is_free and output.ndim:
        return output
    raise OutputError(
        f"a member must return one output a row, got shape {tuple(output.shape)} for {rows} rows. "
        "If X is a single row, give it an axis of rows, as in X[None]"
    )
