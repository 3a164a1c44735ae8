"""How a member is called on a batch: which method, which arguments, which dtypes."""

from collections.abc import Callable, Iterator, Mapping
from inspect import Parameter, signature
from itertools import chain, combinations, islice
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from cheap_ensemble._torch import is_framework_class
from cheap_ensemble.head._batches import arrays_in, map_arrays

_MAX_INTEGER_CHOICES = 16
_POSITIONAL = (Parameter.POSITIONAL_ONLY, Parameter.POSITIONAL_OR_KEYWORD)

Arguments = Callable[[Any], tuple[tuple[Any, ...], dict[str, Any]]]


class InputCopies:
    """A member that works in place must change neither the data nor the next member's input.

    So members get a copy of the batch, and share it for as long as none has written to it.
    """

    def __init__(self) -> None:
        self._copies: dict[Any, tuple[Tensor, int]] = {}

    def of(self, tensor: Tensor, dtype: torch.dtype | None, device: torch.device | None) -> Tensor:
        key = (id(tensor), dtype, device)
        copy, version = self._copies.get(key, (None, 0))
        if copy is None or copy._version != version:
            copy = tensor.to(device=device, dtype=dtype, copy=True)
            # Inference mode counts no writes, and with gradients on, outputs still need the copy.
            if not torch.is_grad_enabled() and not torch.is_inference_mode_enabled():
                self._copies[key] = copy, copy._version
        return copy


class Call(NamedTuple):
    """One way to call a member. `integers_as` has a dtype for each integer tensor, or is empty."""

    method: Callable[..., Any]
    arguments: Arguments
    dtype: torch.dtype | None
    device: torch.device | None
    integers_as: tuple[torch.dtype, ...] = ()

    def inputs(self, batch: Any) -> list[Tensor]:
        return arrays_in(self.arguments(batch))

    def __call__(self, batch: Any, copies: InputCopies) -> Tensor:
        """The member's output, with one row for each row of the batch."""
        integers_as = iter(self.integers_as)
        prepared = []

        def prepare(tensor: Tensor) -> Tensor:
            dtype = self.dtype if tensor.is_floating_point() else None
            if _is_integer(tensor) and tensor.ndim:
                dtype = next(integers_as, None)
            prepared.append(copies.of(tensor, dtype, self.device))
            return prepared[-1]

        args, kwargs = map_arrays(prepare, self.arguments(batch))
        rows = next((tensor.shape[0] for tensor in prepared if tensor.ndim), None)
        return _with_rows(self.method(*args, **kwargs), rows)


def find_call(member: nn.Module, batch: Any, may_hold_targets: bool) -> tuple[Call, Tensor]:
    """Try the ways to call a member. Returns the first that works, and its output."""
    errors: list[Exception] = []
    for plain in _plain_calls(member, batch, may_hold_targets):
        for call in _with_integer_choices(plain, batch):
            try:
                return call, call(batch, InputCopies())
            except torch.OutOfMemoryError:
                raise
            except (RuntimeError, TypeError, ValueError, LookupError, AttributeError) as error:
                errors.append(error)
    if not errors:
        raise TypeError(f"{type(member).__name__} has neither forward nor predict_step")
    raise min(errors, key=_looks_like_a_wrong_guess)


def _looks_like_a_wrong_guess(error: Exception) -> tuple[bool, bool]:
    about_packing = isinstance(error, TypeError | AttributeError) or "unpack" in str(error)
    return about_packing, any(word in str(error) for word in ("dtype", "scalar type"))


def _plain_calls(member: nn.Module, batch: Any, may_hold_targets: bool) -> Iterator[Call]:
    dtype, device = _dtype_and_device(member)
    if _defines(member, "forward"):
        for arguments in _forward_arguments(member, batch, may_hold_targets):
            yield Call(member, arguments, dtype, device)
    if _defines(member, "predict_step"):
        step: Any = member.predict_step
        for arguments in _step_arguments(step, batch):
            yield Call(step, arguments, dtype, device)


def _defines(member: nn.Module, method: str) -> bool:
    """nn.Module and LightningModule only hold placeholders."""
    owner = next((cls for cls in type(member).__mro__ if method in vars(cls)), nn.Module)
    is_base = is_framework_class(owner) and owner.__name__ in ("Module", "LightningModule")
    return method in vars(member) or not is_base


def _dtype_and_device(member: nn.Module) -> tuple[torch.dtype | None, torch.device | None]:
    plain = (v for layer in member.modules() for v in vars(layer).values() if isinstance(v, Tensor))
    tensors = chain(member.parameters(), member.buffers(), plain)
    first = next((tensor for tensor in tensors if tensor.is_floating_point()), None)
    return (None, None) if first is None else (first.dtype, first.device)


def _forward_arguments(member: nn.Module, batch: Any, may_hold_targets: bool) -> list[Arguments]:
    def whole(batch: Any) -> Any:
        return (batch,), {}

    if not isinstance(batch, Mapping | list | tuple):
        return [whole]
    parameters = _parameters(member.forward)
    positional = [p for p in parameters if p.kind in _POSITIONAL]
    required = [p.name for p in positional if p.default is p.empty]
    kinds = {p.kind for p in parameters}

    if isinstance(batch, Mapping):
        names = {p.name for p in parameters}
        keys = [key for key in batch if key in names or Parameter.VAR_KEYWORD in kinds]
        if not keys or not set(required) <= set(keys):
            return [whole]
        return [lambda batch: ((), {key: batch[key] for key in keys}), whole]

    def leading(count: int) -> Arguments:
        return lambda batch: (tuple(batch[:count]), {})

    needed = leading(max(len(required), 1))
    if may_hold_targets:
        return [needed, whole]
    if len(batch) <= len(positional) or Parameter.VAR_POSITIONAL in kinds:
        return [leading(len(batch)), whole]
    return [whole, needed]


def _step_arguments(step: Callable[..., Any], batch: Any) -> list[Arguments]:
    index = (0,) if sum(p.kind in _POSITIONAL for p in _parameters(step)) > 1 else ()

    def given(pack: Callable[[Any], Any]) -> Arguments:
        return lambda batch: ((pack(batch), *index), {})

    # Tuples come first: a step that wants a tensor fails on one, whereas `batch[0]` or
    # `x, y = batch` may run on a tensor's rows without complaint.
    if isinstance(batch, Tensor):
        ways = [given(lambda x: (x, None)), given(lambda x: (x,)), given(lambda x: x)]
        # torch.export cannot go on after a failure inside a layer, which a tuple would cause.
        return ways[::-1] if torch.compiler.is_compiling() else ways
    if isinstance(batch, list | tuple):
        return [given(lambda b: b), given(lambda b: (*b, None)), given(lambda b: b[0])]
    return [given(lambda b: b)]


def _parameters(function: Callable[..., Any]) -> list[Parameter]:
    try:
        return list(signature(function).parameters.values())
    except (TypeError, ValueError):  # TorchScript methods have no Python signature.
        return []


def _is_integer(tensor: Tensor) -> bool:
    return not tensor.is_floating_point() and not tensor.is_complex()


def _with_integer_choices(call: Call, batch: Any) -> Iterator[Call]:
    """Integers as they are, then as indices, then ever more of them as floats."""
    yield call
    own = [tensor.dtype for tensor in call.inputs(batch) if _is_integer(tensor)]
    as_index = [dtype if dtype is torch.bool else torch.int64 for dtype in own]
    as_float = call.dtype or torch.get_default_dtype()
    places = range(len(own))
    subsets = chain.from_iterable(combinations(places, size) for size in range(len(own)))
    for subset in [*islice(subsets, _MAX_INTEGER_CHOICES), places]:
        dtypes = [as_float if i in subset else as_index[i] for i in places]
        if dtypes != own:
            yield call._replace(integers_as=tuple(dtypes))


def _with_rows(output: Any, rows: int | None) -> Tensor:
    if not isinstance(output, Tensor):
        raise TypeError(
            f"a member must return one tensor, got a {type(output).__name__}: "
            "wrap it in a module that picks the prediction"
        )
    if not output.is_floating_point():
        raise ValueError(
            f"a member must return floating-point numbers, got {output.dtype}: "
            "for classes, return logits or probabilities and pass link="
        )
    if rows is None or (output.ndim and output.shape[0] == rows):
        return output
    if rows == 1:  # `.squeeze()` in the member has dropped the row axis.
        return output[None]
    raise ValueError(
        f"a member must return one output a row, got shape {tuple(output.shape)} for {rows} rows"
    )
