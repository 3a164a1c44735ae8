"""Moving all members' state into the first member for the steps, and back for all else."""

import copy
import operator
import weakref
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torchmetrics import Metric, MetricCollection

from cheap_ensemble._torch import storage_address
from cheap_ensemble.training.job import MODULE_HOOKS, summary
from cheap_ensemble.training.stacked.modules._errors import NotStackable
from cheap_ensemble.training.stacked.modules._holders import child_path, items_of, set_items
from cheap_ensemble.training.stacked.modules._values import (
    SCALARS,
    PerMember,
    are_alike_tensors,
    are_equal_scalars,
    batched,
    is_batched,
    stacked,
    tuple_like,
)

_MANY_ITEMS = 64


class TensorLink(NamedTuple):
    """The members' own tensors, which are views of `stack`, and the stack as a step sees it."""

    own: Sequence[Tensor]
    stack: Tensor
    batched: Tensor

    def holds(self, tensors: Sequence[Tensor]) -> bool:
        start, stride = self.stack.data_ptr(), self.stack.stride(0) * self.stack.element_size()
        wanted = self.stack.requires_grad
        return all(map(operator.is_, tensors, self.own)) and all(
            t.requires_grad == wanted and (t.data_ptr() == start + i * stride or not t.numel())
            for i, t in enumerate(tensors)
        )


class StackedState:
    """`roots` lists, for each member, the objects whose code runs in a step: the module first."""

    def __init__(self, roots: Sequence[Sequence[Any]]) -> None:
        self._roots, self._size = list(zip(*roots, strict=True)), len(roots)
        self.is_gathered = False
        self.links: dict[int, TensorLink] = {}
        """By the id of the first member's tensor."""
        self.metrics: list[Sequence[Any]] = []
        self._counterparts: dict[int, Sequence[Any]] = {}
        self._unchangeable: list[tuple[str, Any, Any]] = []

    def gather(self) -> None:
        self._earlier_links, self.links = self.links, {}
        self.metrics, self._counterparts, self._unchangeable = [], {}, []
        self._done: dict[int, Any] = {}
        self._memory: dict[int, tuple[str, Tensor]] = {}
        for position, objects in enumerate(self._roots):
            self._merge(objects, type(objects[0]).__name__ if position else "")
        self._earlier_links, self._done, self._memory = {}, {}, {}
        self.is_gathered = True

    def scatter(self) -> None:
        self.is_gathered = False
        for link in self.links.values():
            self._counterparts[id(link.batched)] = link.own
            if link.own[0].is_leaf and link.stack.requires_grad != link.own[0].requires_grad:
                for tensor in link.own:
                    tensor.requires_grad_(link.stack.requires_grad)
        self._done = {}
        for objects in self._roots:
            self._split(objects[0])
        self._done = {}
        for path, value, before in self._unchangeable:
            if not _has_summary(value, before):
                raise NotStackable(f"the step keeps Python state in {path}")

    def share_gradients(self) -> None:
        for link in self.links.values():
            if link.stack.grad is not None or link.own[0].grad is not None:
                parts = [None] * self._size if link.stack.grad is None else link.stack.grad.unbind()
                for tensor, gradient in zip(link.own, parts, strict=True):
                    tensor.grad = gradient

    def release(self) -> None:
        """Give every member its own memory again."""
        for link in self.links.values():
            if link.holds(link.own):
                for tensor in link.own:
                    tensor.data, tensor.grad = tensor.data.clone(), None
        self.links, self._counterparts, self._unchangeable = {}, {}, []

    def _merge(self, values: Sequence[Any], path: str) -> Any:
        first = values[0]
        if isinstance(first, SCALARS):
            return first if are_equal_scalars(values) else PerMember(values)
        if id(first) not in self._done:
            self._done[id(first)] = first  # for a holder that holds itself
            self._counterparts[id(first)] = values
            self._done[id(first)] = self._merge_new(values, path)
        elif not all(map(operator.is_, values, self._counterparts[id(first)])):
            if isinstance(first, Tensor | nn.Module):
                raise NotStackable(f"{path} is tied in only some members")
            return PerMember(values)
        return self._done[id(first)]

    def _merge_new(self, values: Sequence[Any], path: str) -> Any:
        first = values[0]
        if all(value is first for value in values):
            self._unchangeable.append((path, first, summary(first)))
            return first
        if len({type(value).__qualname__ for value in values}) > 1:
            return _differing(values, path)
        if isinstance(first, Tensor):
            return self._merge_tensors(values, path)
        if isinstance(first, torch.optim.Optimizer):  # one that the module holds as an attribute
            return PerMember(values)
        if isinstance(first, Metric | MetricCollection):
            self.metrics.append(values)
            if isinstance(first, MetricCollection):
                for name in first._modules:
                    self._merge([value._modules[name] for value in values], child_path(path, name))
            return first
        if isinstance(first, weakref.ref) and isinstance(first(), Tensor):
            return weakref.ref(self._merge([value() for value in values], path))
        if isinstance(first, tuple):
            if len(set(map(len, values))) > 1:
                return PerMember(values)
            items = [self._merge(column, path) for column in zip(*values, strict=True)]
            return first if all(map(operator.is_, items, first)) else tuple_like(first, items)
        if items_of(first) is not None:
            return self._merge_holders(values, path)
        return first if self._are_alike(values, path) else PerMember(values)

    def _are_alike(self, values: Sequence[Any], path: str) -> bool:
        """If so, the first serves for all, for as long as no step changes it."""
        expected = summary(values[0])
        if not all(summary(value) == expected for value in values[1:]):
            return False
        self._unchangeable.append((path, values[0], expected))
        return True

    def _merge_holders(self, holders: Sequence[Any], path: str) -> Any:
        first = holders[0]
        contents: list[Any] = [items_of(holder) for holder in holders]
        keys = contents[0].keys()
        if any(items.keys() != keys for items in contents):
            odd = next(key for items in contents for key in items.keys() ^ keys)
            is_part = isinstance(first, nn.Module) or any(first is root[0] for root in self._roots)
            if is_part or any(
                isinstance(v, nn.Module | nn.Parameter) for v in contents[0].values()
            ):
                raise NotStackable(f"{child_path(path, odd)} exists in only some members")
            return PerMember(holders)
        for hooks in MODULE_HOOKS if isinstance(first, nn.Module) else ():
            if any(getattr(holder, hooks) for holder in holders) and not self._are_alike(
                [list(getattr(holder, hooks).values()) for holder in holders], f"a hook of {path}"
            ):
                raise NotStackable(f"the hooks of {path or 'the module'} differ between members")
        if _are_many_scalars(contents[0]) and contents.count(contents[0]) == self._size:
            return first
        merged = {
            key: self._merge([items[key] for items in contents], child_path(path, key))
            for key in keys
        }
        set_items(first, merged)
        return first

    def _merge_tensors(self, tensors: Sequence[Tensor], path: str) -> Any:
        first = tensors[0]
        if nn.parameter.is_lazy(first):
            raise NotStackable(f"{path} is lazy and has no shape yet")
        if first._backward_hooks or first._post_accumulate_grad_hooks:
            raise NotStackable(f"{path} has a gradient hook")
        link = self._earlier_links.get(id(first))
        if link is None or not link.holds(tensors):
            if first.layout is not torch.strided and self._are_alike(tensors, path):
                return first
            if not are_alike_tensors(tensors) or len({t.requires_grad for t in tensors}) > 1:
                return _differing(tensors, path)
            if not first.requires_grad and len({tensor.data_ptr() for tensor in tensors}) == 1:
                return first  # a frozen part that the members hold once
            self._check_is_no_view(first, path)
            link = _linked(tensors)
        elif isinstance(first, nn.Parameter):
            self._check_is_no_view(first, path)
        self.links[id(first)] = link
        return link.batched

    def _check_is_no_view(self, tensor: Tensor, path: str) -> None:
        """Moving a parameter into the stack would leave a view of it behind."""
        other_path, other = self._memory.setdefault(storage_address(tensor), (path, tensor))
        parameters = isinstance(tensor, nn.Parameter) + isinstance(other, nn.Parameter)
        if other is not tensor and parameters == 1 and tensor.numel():
            raise NotStackable(f"{path} shares its memory with {other_path}")

    def _split(self, value: Any) -> Sequence[Any]:
        if isinstance(value, PerMember):
            return value.member_values
        if isinstance(value, SCALARS):
            return [value] * self._size
        if id(value) in self._done:
            return self._done[id(value)][1]
        known = self._counterparts.get(id(value))
        is_whole = isinstance(value, Tensor | Metric | MetricCollection)
        if known is not None and (is_whole or known[0] is known[-1]):
            return known
        parts: Sequence[Any]
        if isinstance(value, Tensor):
            parts = self._split_tensor(value)
        elif isinstance(value, weakref.ref) and isinstance(value(), Tensor):
            parts = [weakref.ref(tensor) for tensor in self._split(value())]
        elif isinstance(value, tuple) and value:
            rows = zip(*map(self._split, value), strict=True)
            parts = [
                value if all(map(operator.is_, r, value)) else tuple_like(value, r) for r in rows
            ]
        elif (items := items_of(value)) is not None:
            parts = known or [value, *(copy.copy(value) for _ in range(self._size - 1))]
            self._done[id(value)] = value, parts
            self._fill(parts, items)
        else:
            parts = known or [value] * self._size
        self._done[id(value)] = value, parts  # the value too, so that its id is not used again
        return parts

    def _fill(self, holders: Sequence[Any], items: dict[Any, Any]) -> None:
        if _are_many_scalars(items) or not items:
            contents = [items] * self._size
        else:
            rows = zip(*map(self._split, items.values()), strict=True)
            contents = [dict(zip(items, row, strict=True)) for row in rows]
        for holder, own in zip(holders, contents, strict=True):
            set_items(holder, own)

    def _split_tensor(self, tensor: Tensor) -> Sequence[Tensor]:
        """One that a step has made. What it keeps of a graph is of no use to a later step."""
        if not is_batched(tensor):
            return [tensor.detach().clone() for _ in range(self._size)]
        stack = stacked(tensor, self._size).detach()
        stack = stack if stack.stride(0) else stack.contiguous()
        own = [part.detach() for part in stack.unbind()]
        self.links[id(own[0])] = TensorLink(own, stack, batched(stack))
        return own


def _linked(tensors: Sequence[Tensor]) -> TensorLink:
    first = tensors[0]
    stack = torch.stack([tensor.detach() for tensor in tensors]).contiguous()
    if first.is_leaf:
        for tensor, view in zip(tensors, stack.unbind(), strict=True):
            tensor.data = view
        stack.requires_grad_(first.requires_grad)
    link = TensorLink(tensors, stack, batched(stack))
    if isinstance(first, nn.Parameter):
        link.batched._is_param = True  # for isinstance
    return link


def _differing(values: Sequence[Any], path: str) -> PerMember:
    if any(isinstance(value, nn.Module | nn.Parameter) for value in values):
        raise NotStackable(f"{path} differs between members")
    return PerMember(values)


def _are_many_scalars(items: dict[Any, Any]) -> bool:
    """Such as a vocabulary, which is not worth a walk."""
    return len(items) > _MANY_ITEMS and set(map(type, items.values())) <= set(SCALARS)


def _has_summary(value: Any, expected: Any) -> bool:
    try:
        return bool(summary(value) == expected)
    except RuntimeError:  # it has been given a batched tensor, which cannot be read
        return False
