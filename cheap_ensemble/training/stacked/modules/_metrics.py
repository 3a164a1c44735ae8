"""torchmetrics in a batched step: each member's own metric is fed its own values, but later.

An update costs far more than its arithmetic, so an epoch's updates are made as one wherever that is
seen to give the same state. The value of a single batch is computed only if something reads it.
"""

import copy
from collections import defaultdict
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cached_property, partial
from typing import Any

import torch
from torch import Tensor
from torch._functorch.pyfunctorch import temporarily_clear_interpreter_stack
from torch.utils._pytree import tree_flatten, tree_leaves, tree_map_only, tree_unflatten
from torchmetrics import Metric, MetricCollection

from cheap_ensemble.training.stacked.modules._holders import walk
from cheap_ensemble.training.stacked.modules._values import (
    SCALARS,
    PerMember,
    are_equal_scalars,
    batched,
    split,
    stacked,
)

Arguments = tuple[tuple[Any, ...], dict[str, Any]]
_MOST_WAITING_BYTES = 2**26
_INTERCEPTED = ("update", "forward", "compute", "reset")


class LaterValue(PerMember):
    """Values that are computed when they are first used."""

    def __init__(self, compute: Callable[[], Sequence[Any]]) -> None:
        vars(self)["_compute"] = compute

    @cached_property
    def member_values(self) -> Sequence[Any]:
        with temporarily_clear_interpreter_stack():
            return self._compute()


class MetricQueue:
    def __init__(self, size: int) -> None:
        self._size = size
        self.members_of: dict[int, Sequence[Any]] = {}
        """Each member's metric, by the id of the first member's."""
        self.last_values: dict[int, Any] = {}
        self._own_methods: list[tuple[Any, dict[str, Any]]] = []
        self._waiting: list[tuple[int, Arguments]] = []
        self._waiting_bytes = 0
        self._spares: dict[int, Any] = {}

    def intercept(self, metrics: Sequence[Sequence[Any]]) -> None:
        self.members_of = {id(own[0]): own for own in metrics}
        for key, (first, *_) in self.members_of.items():
            fields = vars(first)
            self._own_methods.append((first, {n: fields[n] for n in _INTERCEPTED if n in fields}))
            # A collection's forward only calls its metrics, which are intercepted themselves.
            for name in {*_INTERCEPTED} - (
                {"forward"} if isinstance(first, MetricCollection) else set()
            ):
                fields[name] = partial(self._call, key, name)

    def release(self) -> None:
        """Stop intercepting, and bring every metric up to date."""
        for first, methods in self._own_methods:
            for name in _INTERCEPTED:
                vars(first).pop(name, None)
            vars(first).update(methods)
        self._own_methods = []
        waiting, self._waiting, self._waiting_bytes = self._waiting, [], 0
        calls = defaultdict(list)
        for key, arguments in waiting:
            calls[key].append(arguments)
        for key, each in calls.items():
            self._update(self.members_of[key], each)

    def _call(self, key: int, name: str, /, *args: Any, **kwargs: Any) -> Any:
        metrics = self.members_of[key]
        returns_tensor = isinstance(self.last_values.get(key), Tensor | LaterValue)
        if _can_wait(metrics[0]) and (name == "update" or (name == "forward" and returns_tensor)):
            kept = tree_map_only(Tensor, torch.clone, (args, kwargs))
            self._wait(key, tree_map_only(Tensor, Tensor.detach, kept))
            if name == "update":
                return None
            value = LaterValue(partial(self._batch_values, metrics, kept))
        else:
            method = PerMember([partial(_call_method, metric, name) for metric in metrics])
            value = self._unintercepted(partial(method, *args, **kwargs))
        if name == "forward":
            self.last_values[key] = value
        return value

    def _wait(self, key: int, arguments: Arguments) -> None:
        self._waiting.append((key, arguments))
        tensors = [leaf for leaf in tree_leaves(arguments) if isinstance(leaf, Tensor)]
        self._waiting_bytes += self._size * sum(t.numel() * t.element_size() for t in tensors)
        if self._waiting_bytes > _MOST_WAITING_BYTES:
            self._unintercepted(lambda: None)

    def _unintercepted(self, function: Callable[[], Any]) -> Any:
        was_intercepting = bool(self._own_methods)
        with temporarily_clear_interpreter_stack():
            self.release()
            result = function()
        if was_intercepting:
            self.intercept(list(self.members_of.values()))
        return result

    def _batch_values(self, metrics: Sequence[Any], arguments: Arguments) -> list[Any]:
        values = []
        for metric, (args, kwargs) in zip(metrics, split(arguments, self._size), strict=True):
            if id(metric) not in self._spares:
                self._spares[id(metric)] = self._unintercepted(partial(_copy_of, metric))
            spare = self._spares[id(metric)]
            vars(spare).update(_settings(metric))
            spare.reset()
            spare._enable_grad = True  # as in forward, since a metric may be the loss
            spare.update(*args, **kwargs)
            values.append(spare.compute())
        return values

    def _update(self, metrics: Sequence[Any], calls: list[Arguments]) -> None:
        """The first member's are made one by one, which checks the shortcut for the rest."""
        joined = _joined(calls, self._size) if len(calls) > 1 else None
        trial = None
        if joined is not None:
            with suppress(Exception):
                candidate = _copy_of(metrics[0])
                candidate.update(*joined[0][0], **joined[0][1])
                trial = candidate
        own_calls = list(zip(*(split(call, self._size) for call in calls), strict=True))
        for position, metric in enumerate(metrics):
            if position == 1 and not (trial is not None and _same_state(trial, metrics[0])):
                joined = None
            for args, kwargs in [joined[position]] if position and joined else own_calls[position]:
                metric.update(*args, **kwargs)


def _copy_of(metric: Any) -> Any:
    """A metric that serves as a loss holds tensors of a graph, which deepcopy refuses."""
    tensors = (found for _, found, items in walk(metric, "", set()) if items is None)
    return copy.deepcopy(metric, {id(tensor): tensor.detach().clone() for tensor in tensors})


def _call_method(metric: Any, name: str, /, *args: Any, **kwargs: Any) -> Any:
    return getattr(metric, name)(*args, **kwargs)


def _can_wait(metric: Any) -> bool:
    """Whether it is a plain metric: not a wrapper with a memory, nor one with a network."""
    if isinstance(metric, MetricCollection):
        return all(map(_can_wait, metric._modules.values()))
    return type(metric).forward is Metric.forward and not metric._modules and not metric._parameters


def _settings(metric: Metric) -> dict[str, Any]:
    return {k: v for k, v in vars(metric).items() if isinstance(v, SCALARS) and k[0] != "_"}


def _joined(calls: list[Arguments], size: int) -> Sequence[Arguments] | None:
    """For each member, the arguments of one call on the rows of all calls."""
    leaves, structures = zip(*map(tree_flatten, calls), strict=True)
    if any(structure != structures[0] for structure in structures):
        return None
    joined = []
    for column in zip(*leaves, strict=True):
        if all(isinstance(leaf, Tensor) for leaf in column):
            if len({(leaf.shape[1:], leaf.dtype) for leaf in column}) > 1:
                return None
            parts = [stacked(leaf, size) for leaf in column]
            joined.append(batched(torch.cat([p if p.ndim > 1 else p[:, None] for p in parts], 1)))
        elif any(isinstance(leaf, PerMember) for leaf in column) or not are_equal_scalars(column):
            return None
        else:
            joined.append(column[0])
    return split(tree_unflatten(joined, structures[0]), size)


def _same_state(one: Any, other: Any) -> bool:
    try:
        torch.testing.assert_close(_state(one), _state(other), rtol=1e-6, atol=0, equal_nan=True)
    except (AssertionError, RuntimeError, TypeError):
        return False
    return True


def _state(metric: Any) -> list[Any]:
    parts = [part for part in metric.modules() if isinstance(part, Metric)]
    # A metric of the user's may count its updates, or keep more than its declared state.
    fields = [
        value
        for part in parts
        for name, value in vars(part).items()
        if name in part._defaults or (name[0] != "_" and isinstance(value, int | float | Tensor))
    ]
    return [torch.cat(value) if isinstance(value, list) and value else value for value in fields]
