"""One value for each member, in a form that a step can use as if it were a single value.

Tensors of one shape become a batched tensor of vmap. Equal plain values stay what they are. All
else becomes a `PerMember`, on which every operation is done member by member.
"""

import operator
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch._C import _functorch
from torch._functorch.pyfunctorch import temporarily_clear_interpreter_stack
from torch.utils._pytree import tree_leaves, tree_map

from cheap_ensemble.training.stacked.modules._errors import NotStackable

SCALARS = (type(None), bool, int, float, complex, str, bytes, np.generic, torch.dtype, torch.device)
# Batched tensors stay valid from step to step because every step enters vmap at this level.
_LEVEL = 1

is_batched = _functorch.is_batchedtensor


@contextmanager
def vmap_scope(size: int, randomness: str) -> Iterator[None]:
    """What `torch.vmap` sets up around its function, without the wrapping of every tensor."""
    level = _functorch._vmap_increment_nesting(size, randomness)
    try:
        if level != _LEVEL:
            raise NotStackable("the fit runs inside a torch.func transform")
        yield
    finally:
        _functorch._vmap_decrement_nesting()


def in_vmap_scope() -> bool:
    return _functorch.maybe_current_level() == _LEVEL


def batched(stacked: Tensor) -> Tensor:
    """A tensor with the members on its first axis, as a step sees it."""
    return _functorch._add_batch_dim(stacked, 0, _LEVEL)


def stacked(tensor: Tensor, size: int) -> Tensor:
    """The inverse of `batched`. A tensor that is not batched is the same for every member."""
    if not is_batched(tensor):
        return tensor.expand(size, *tensor.shape)
    inner, axis = _functorch.get_unwrapped(tensor), _functorch.maybe_get_bdim(tensor)
    return inner.movedim(axis, 0) if axis else inner


def are_equal_scalars(values: Sequence[Any]) -> bool:
    first = values[0]
    return (
        isinstance(first, SCALARS)
        and len(set(map(type, values))) == 1
        and values.count(first) == len(values)
    )


def are_alike_tensors(values: Sequence[Any]) -> bool:
    return all(isinstance(v, Tensor) and v.layout is torch.strided for v in values) and (
        len({(v.shape, v.dtype, v.device) for v in values}) == 1
    )


def tuple_like(example: tuple[Any, ...], items: Sequence[Any]) -> tuple[Any, ...]:
    if hasattr(example, "_make"):
        return example._make(items)
    return tuple(items) if type(example) is torch.Size else type(example)(items)


def combine(values: Sequence[Any]) -> Any:
    """The members' values as one."""
    first = values[0]
    if all(value is first for value in values) or are_equal_scalars(values):
        return first
    if isinstance(first, nn.Parameter):
        raise NotStackable("the step reaches parameters by another way than through the module")
    if are_alike_tensors(values):
        return batched(torch.stack(list(values)))
    if all(isinstance(value, tuple) and len(value) == len(first) for value in values):
        if type(first) is torch.Size and len(set(values)) == 1:
            return first
        return tuple_like(first, [combine(column) for column in zip(*values, strict=True)])
    return PerMember(values)


def split(value: Any, size: int) -> Sequence[Any]:
    """The inverse of `combine`, which also looks into lists and dicts."""
    if isinstance(value, PerMember):
        return value.member_values
    if isinstance(value, Tensor):
        return stacked(value, size).unbind() if is_batched(value) else [value] * size
    if isinstance(value, tuple | list | dict):
        items = list(value.values() if isinstance(value, dict) else value)
        rows = list(zip(*(split(item, size) for item in items), strict=True))
        if rows and not all(map(operator.is_, rows[0], items)):
            if isinstance(value, dict):
                return [dict(zip(value, row, strict=True)) for row in rows]
            return [tuple_like(value, r) if isinstance(value, tuple) else list(r) for r in rows]
    return [value] * size


def member_by_member(size: int, function: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
    with temporarily_clear_interpreter_stack():
        calls = zip(split(args, size), split(kwargs, size), strict=True)
        return combine([function(*own_args, **own_kwargs) for own_args, own_kwargs in calls])


def agreed(values: Sequence[Any]) -> Any:
    """The value on which Python code may branch, since every member would go the same way."""
    if not are_equal_scalars(values):
        raise NotStackable("the step branches on data, or needs one number where members differ")
    return values[0]


class PerMember:
    """It is no subclass of float or str, which C code would silently read as one member's value."""

    def __init__(self, values: Sequence[Any]) -> None:
        vars(self)["member_values"] = values

    def _map(self, function: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
        return member_by_member(len(self.member_values), function, *args, **kwargs)

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        """For `isinstance`. Never Tensor, which torch's C++ would believe, or a container."""
        kinds = set(map(type, vars(self).get("member_values", ())))
        if len(kinds) != 1 or issubclass(next(iter(kinds)), Tensor | tuple):
            return type(self)
        return kinds.pop()

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        is_optimizer = isinstance(self.member_values[0], torch.optim.Optimizer)
        if is_optimizer and name not in ("param_groups", "defaults", "optimizer"):
            raise NotStackable(f"the step uses the optimiser's {name}")
        return self._map(getattr, self, name)

    def __setattr__(self, name: str, value: Any) -> None:
        self._map(setattr, self, name, value)

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return self._map(operator.call, self, *args, **kwargs)

    def __iter__(self) -> Iterator[Any]:
        members = [list(value) for value in self.member_values]
        agreed([len(items) for items in members])
        return iter([combine(column) for column in zip(*members, strict=True)])

    def __len__(self) -> int:
        lengths = [len(value) for value in self.member_values]
        # torchmetrics refuses more distinct labels than classes, which the longest decides.
        caller = sys._getframe(1)
        if caller.f_globals.get("__name__", "").startswith("torchmetrics."):
            return max(lengths) if "validation" in caller.f_code.co_name else agreed(lengths)
        return agreed(lengths)

    def __contains__(self, item: Any) -> bool:
        return bool(self._map(operator.contains, self, item))

    def __format__(self, specification: str) -> str:
        """Text is for people to read, so the first member speaks for all."""
        return format(self.member_values[0], specification)

    def __repr__(self) -> str:
        return repr(self.member_values[0])

    def __array__(self, *args: Any, **kwargs: Any) -> Any:
        raise NotStackable("the step hands values that differ between members to a NumPy library")

    def __array_ufunc__(self, ufunc: Any, method: str, *args: Any, **kwargs: Any) -> Any:
        return self._map(getattr(ufunc, method), *args, **kwargs)

    def __array_function__(self, function: Any, types: Any, args: Any, kwargs: Any) -> Any:
        return self._map(function, *args, **kwargs)

    @classmethod
    def __torch_function__(
        cls, function: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        leaves = tree_leaves((args, kwargs), is_leaf=lambda node: isinstance(node, PerMember))
        found = next(leaf for leaf in leaves if isinstance(leaf, PerMember))
        return torch_call_by_member(len(found.member_values), function, args, kwargs or {})


def torch_call_by_member(size: int, function: Any, args: Any, kwargs: dict[str, Any]) -> Any:
    """A function that writes in place gets views, so that it writes into the stack."""
    name = getattr(function, "__name__", "")
    is_operator = name.startswith(("__set", "__i")) and name not in (
        "__int__",
        "__invert__",
        "__iter__",
    )
    in_place = (
        is_operator or (name.endswith("_") and not name.endswith("__")) or kwargs.get("inplace")
    )
    target = args[0] if in_place and args else kwargs.get("out")
    if target is None:
        return member_by_member(size, function, *args, **kwargs)
    if name == "__set__" or not all(
        isinstance(t, PerMember) or is_batched(t) for t in tree_leaves(target)
    ):
        raise NotStackable("the step writes each member's own values into a tensor that they share")
    with temporarily_clear_interpreter_stack():
        for position in range(size):
            own_args, own_kwargs = tree_map(
                partial(_view_of_member, size, position), (args, kwargs)
            )
            function(*own_args, **own_kwargs)
    return target


def _view_of_member(size: int, position: int, leaf: Any) -> Any:
    if isinstance(leaf, PerMember):
        return leaf.member_values[position]
    return stacked(leaf, size)[position] if isinstance(leaf, Tensor) and is_batched(leaf) else leaf


def _mapped(function: Callable[..., Any], reflected: bool = False) -> Callable[..., Any]:
    if reflected:
        return lambda self, other: self._map(function, other, self)
    return lambda self, *others: self._map(function, self, *others)


def _if_agreed(convert: Callable[[Any], Any]) -> Callable[..., Any]:
    return lambda self: agreed([convert(value) for value in self.member_values])


for _name in "add sub mul truediv floordiv mod pow matmul and or xor".split():  # noqa: SIM905
    setattr(PerMember, f"__{_name}__", _mapped(getattr(operator, f"__{_name}__")))
    setattr(PerMember, f"__i{_name}__", _mapped(getattr(operator, f"__i{_name}__")))
    setattr(PerMember, f"__r{_name}__", _mapped(getattr(operator, f"__{_name}__"), reflected=True))
for _name in "lt le eq ne gt ge neg pos abs invert getitem setitem delitem".split():  # noqa: SIM905
    setattr(PerMember, f"__{_name}__", _mapped(getattr(operator, f"__{_name}__")))
for _function in (round, next):
    setattr(PerMember, f"__{_function.__name__}__", _mapped(_function))
for _convert in (bool, int, float, hash, operator.index):
    setattr(PerMember, f"__{_convert.__name__}__", _if_agreed(_convert))
