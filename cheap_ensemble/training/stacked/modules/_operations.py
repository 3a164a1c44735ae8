"""Makes torch's functions answer for batched tensors as they would for each member's own."""

import builtins
import dis
import types
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import cache, partial
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch._functorch.pyfunctorch import temporarily_clear_interpreter_stack
from torch.overrides import TorchFunctionMode

from cheap_ensemble._torch import is_out_of_memory
from cheap_ensemble.training.job import is_users
from cheap_ensemble.training.stacked.modules._errors import NotStackable
from cheap_ensemble.training.stacked.modules._layers import LAYER_RULES, plain_self_attention
from cheap_ensemble.training.stacked.modules._recurrent import RECURRENT_RULES
from cheap_ensemble.training.stacked.modules._values import (
    PerMember,
    agreed,
    batched,
    combine,
    in_vmap_scope,
    is_batched,
    member_by_member,
    stacked,
    writes_in_place,
)

# Written in Python around calls that need our rules.
_ENTERED = (F.gaussian_nll_loss, F.multi_head_attention_forward)


class BatchedOperations(TorchFunctionMode):
    """A function runs by its rule, else by vmap, and where that fails, member by member."""

    def __init__(self, size: int) -> None:
        super().__init__()
        self._size = size
        self._failed: set[tuple[Any, int]] = set()
        self.trace: list[Any] = []
        """The functions called, which tell whether a step took a new way through its code."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if not in_vmap_scope():
            return func(*args, **kwargs)
        self.trace.append(func)
        if func is F.multi_head_attention_forward and (
            found := plain_self_attention(self._size, *args, **kwargs)
        ):
            return found
        if func in _ENTERED:
            with self:
                return _without_dispatch(func)(*args, **kwargs)
        if (rule := _FOR_BATCHED.get(func)) and isinstance(args[0], Tensor) and is_batched(args[0]):
            return rule(self._size, stacked(args[0], self._size), *args[1:], **kwargs)
        if func in _CHANGE_A_PARAMETER and isinstance(args[0], nn.Parameter):
            raise NotStackable("the step changes a frozen parameter that the members share")
        if (call := (func, len(self.trace))) not in self._failed:
            try:
                rule = _RULES.get(func)
                return rule(self._size, *args, **kwargs) if rule else func(*args, **kwargs)
            except (RuntimeError, TypeError, NotStackable) as error:
                if is_out_of_memory(error) or writes_in_place(func, kwargs):
                    raise
                self._failed.add(call)
        return member_by_member(self._size, func, *args, **kwargs)


@cache
def _without_dispatch(function: Any) -> Callable[..., Any]:
    """A copy that runs its body, where the function would hand itself to the active mode."""
    checks = [name for name in function.__globals__ if name.startswith("has_torch_function")]
    scope = function.__globals__ | dict.fromkeys(checks, lambda *args: False)
    body = types.FunctionType(function.__code__, scope, argdefs=function.__defaults__)
    body.__kwdefaults__ = function.__kwdefaults__
    return body


def _numbers(size: int, tensor: Tensor) -> list[Any]:
    return tensor.reshape(size).tolist()


def _refuse(what: str, *args: Any, **kwargs: Any) -> None:
    raise NotStackable(f"the step {what}")


def _set_requires_grad(size: int, tensor: Tensor, requires_grad: bool = True) -> Tensor:
    with temporarily_clear_interpreter_stack():
        return batched(tensor.requires_grad_(requires_grad))


def _set_grad(size: int, tensor: Tensor, grad: Tensor | None) -> None:
    tensor.grad = None if grad is None else stacked(grad, size).contiguous()


def _data(size: int, tensor: Tensor) -> Tensor:
    with temporarily_clear_interpreter_stack():
        return batched(tensor.data)


def _own_copies(factory: Callable[..., Tensor], size: int, *args: Any, **kwargs: Any) -> Tensor:
    """vmap cannot write a batched value into a tensor that all members share."""
    made = factory(*args, **kwargs)
    is_constant = factory is torch.tensor and (made.ndim or not made.is_floating_point())
    if is_constant or is_batched(made) or "out" in kwargs:
        return made
    return batched(stacked(made, size).clone(memory_format=torch.contiguous_format))


_ATTRIBUTES: Any = Tensor
# These get the tensor with the members on its first axis.
_FOR_BATCHED: dict[Any, Callable[..., Any]] = {
    Tensor.item: lambda size, t: combine(_numbers(size, t)),
    Tensor.__bool__: lambda size, t: agreed(list(map(bool, _numbers(size, t)))),
    Tensor.__int__: lambda size, t: agreed(list(map(int, _numbers(size, t)))),
    Tensor.__float__: lambda size, t: agreed(list(map(float, _numbers(size, t)))),
    Tensor.__index__: lambda size, t: agreed(_numbers(size, t)),
    Tensor.__format__: lambda size, t, specification: format(t[0], specification),
    Tensor.__array__: partial(_refuse, "hands a tensor to a NumPy library"),
    Tensor.tolist: lambda size, t: combine(t.tolist()),
    Tensor.numpy: lambda size, t, **k: member_by_member(size, Tensor.numpy, batched(t), **k),
    Tensor.requires_grad_: _set_requires_grad,
    _ATTRIBUTES.requires_grad.__get__: lambda size, t: t.requires_grad,
    _ATTRIBUTES.requires_grad.__set__: _set_requires_grad,
    _ATTRIBUTES.is_leaf.__get__: lambda size, t: t.is_leaf,
    _ATTRIBUTES.grad_fn.__get__: lambda size, t: t.grad_fn,
    _ATTRIBUTES.grad.__get__: lambda size, t: None if t.grad is None else batched(t.grad),
    _ATTRIBUTES.grad.__set__: _set_grad,
    _ATTRIBUTES.data.__get__: _data,
    _ATTRIBUTES.data.__set__: partial(_refuse, "assigns to a tensor's .data"),
    Tensor.register_hook: partial(_refuse, "registers a gradient hook"),
    Tensor.retain_grad: partial(_refuse, "calls retain_grad"),
    Tensor.backward: partial(_refuse, "calls backward"),
}
_CHANGE_A_PARAMETER = {
    *(Tensor.requires_grad_, _ATTRIBUTES.requires_grad.__set__, _ATTRIBUTES.data.__set__)
}
_RULES: dict[Any, Callable[..., Any]] = {
    **LAYER_RULES,
    **RECURRENT_RULES,
    **{
        factory: partial(_own_copies, factory)
        for factory in (torch.zeros, torch.ones, torch.empty, torch.full, torch.tensor)
    },
}


class _AsBuiltin(type):
    """`float` or `int`, but for a value that differs between members it gives a `PerMember`."""

    def __call__(cls, *args: Any, **kwargs: Any) -> Any:
        value = args[0] if len(args) == 1 and not kwargs else None
        if isinstance(value, Tensor) and is_batched(value):
            value = value.item()
        if isinstance(value, PerMember):
            return combine([cls.__base__(each) for each in value.member_values])  # type: ignore[misc]
        return cls.__base__(*args, **kwargs)  # type: ignore[misc]

    def __instancecheck__(cls, instance: Any) -> bool:
        return isinstance(instance, cls.__base__)  # type: ignore[arg-type]


_CONVERSIONS = {name: _AsBuiltin(name, (getattr(builtins, name),), {}) for name in ("float", "int")}
Conversions = list[tuple[dict[str, Any], str]]


def conversions_called_by(owners: Iterable[object]) -> Conversions:
    """The globals of each of the user's methods that calls `float` or `int`, with that name."""
    return [call for kind in {k for o in owners for k in type(o).__mro__} for call in _calls(kind)]


def _calls(kind: type) -> Iterator[tuple[dict[str, Any], str]]:
    for method in vars(kind).values() if is_users(kind.__module__) else ():
        if isinstance(method, types.FunctionType):
            yield from ((method.__globals__, name) for name in _called_names(method.__code__))


@cache
def _called_names(code: types.CodeType) -> set[str]:
    inner = [_called_names(each) for each in code.co_consts if isinstance(each, types.CodeType)]
    loads = (each for each in dis.get_instructions(code) if each.opname == "LOAD_GLOBAL")
    # The lowest bit of the argument marks a name that is loaded in order to be called.
    return {i.argval for i in loads if i.argval in _CONVERSIONS and (i.arg or 0) & 1}.union(*inner)


@contextmanager
def conversions_by_member(conversions: Conversions) -> Iterator[None]:
    """Python insists that `float(tensor)` is one float, so the name is shadowed during a step."""
    added = []
    for scope, name in conversions:
        if name not in scope:
            scope[name] = _CONVERSIONS[name]
            added.append((scope, name))
    try:
        yield
    finally:
        for scope, name in added:
            del scope[name]
