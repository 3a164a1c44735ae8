"""Makes torch's functions answer for batched tensors as they would for each member's own."""

import types
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch._functorch.pyfunctorch import temporarily_clear_interpreter_stack
from torch.overrides import TorchFunctionMode

from cheap_ensemble._torch import is_out_of_memory
from cheap_ensemble.training.stacked.modules._errors import NotStackable
from cheap_ensemble.training.stacked.modules._layers import LAYER_RULES, plain_self_attention
from cheap_ensemble.training.stacked.modules._recurrent import RECURRENT_RULES
from cheap_ensemble.training.stacked.modules._values import (
    agreed,
    batched,
    combine,
    in_vmap_scope,
    is_batched,
    member_by_member,
    stacked,
    torch_call_by_member,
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
                if is_out_of_memory(error):
                    raise
                self._failed.add(call)
        return torch_call_by_member(self._size, func, args, kwargs)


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
