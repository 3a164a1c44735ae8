"""Picking the prediction, and its noise variance, from whatever a member returns."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import fields, is_dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.distributions import Categorical, Distribution

from cheap_ensemble._torch import as_tensor
from cheap_ensemble.head._options import OutputOptions, PartChoice

_MAX_DEPTH = 4
_CHOICES_SHOWN = 12
_VARIANCE_OF = {"mean": ("variance", "var"), "mu": ("variance", "var"), "loc": ("variance",)}
_MISSING = object()


class OutputError(TypeError, ValueError):
    """A member ran, and what it returned cannot be used."""


class Picked(NamedTuple):
    value: Tensor
    variance: Tensor | None = None


def pick(returned: Any, options: OutputOptions) -> Picked:
    """The part that `options.output` names, or else the only one that can be meant."""
    nothing_chosen = options.output is None and options.variance is None
    if nothing_chosen and isinstance(returned, Tensor) and returned.is_floating_point():
        return Picked(returned)
    choice = _obvious_choice(returned) if options.output is None else options.output
    part = _select(returned, choice, "output")
    value = _as_numbers(part, options)
    if options.link != "identity":
        return Picked(value)
    if options.variance is not None:
        given = _select(returned, options.variance, "variance")
        variance = _as_numbers(
            given.variance if isinstance(given, Distribution) else given, options
        )
        if (shaped := _in_shape_of(value, variance)) is None:
            raise OutputError(
                f"variance={options.variance!r} has shape {tuple(variance.shape)}, which does not "
                f"fit the output's, {tuple(value.shape)}"
            )
        return Picked(value, shaped)
    return Picked(value, _in_shape_of(value, _obvious_variance(returned, choice, part)))


def parts_of(returned: Any) -> dict[Any, Any]:
    """Every tensor and distribution, or if there is none every array, by its `output=`."""
    leaves = dict(_leaves(returned, ()))
    parts = {path: leaf for path, leaf in leaves.items() if not isinstance(leaf, np.ndarray)}
    return {
        ".".join(map(str, path)) if len(path) > 1 else next(iter(path), None): leaf
        for path, leaf in (parts or leaves).items()
    }


def _leaves(node: Any, path: tuple[Any, ...]) -> Iterator[tuple[tuple[Any, ...], Any]]:
    if isinstance(node, Tensor | Distribution):
        yield path, node
    elif isinstance(node, np.ndarray):
        if node.dtype.kind in "biuf":
            yield path, node
    elif len(path) < _MAX_DEPTH:
        for key, child in children_of(node).items():
            yield from _leaves(child, (*path, key))


def children_of(node: Any) -> dict[Any, Any]:
    if isinstance(node, tuple) and hasattr(node, "_fields"):
        return {name: getattr(node, name) for name in node._fields}
    if isinstance(node, tuple | list):
        return dict(enumerate(node))
    if isinstance(node, Mapping):
        return dict(node.items())
    if isinstance(node, Tensor | np.ndarray | nn.Module | type):
        return {}
    if is_dataclass(node):
        return {field.name: getattr(node, field.name, None) for field in fields(node)}
    if hasattr(node, "to_dict") and hasattr(node, "edge_index"):  # a graph
        return node.to_dict()
    return {k: v for k, v in getattr(node, "__dict__", {}).items() if not k.startswith("_")}


def _obvious_choice(returned: Any) -> PartChoice:
    if isinstance(returned, Tensor | Distribution | np.ndarray):
        return None
    if isinstance(children_of(returned).get("logits"), Tensor | np.ndarray):
        return "logits"
    parts = parts_of(returned)
    # A lone number beside the others is a loss.
    with_rows = [key for key, part in parts.items() if getattr(part, "ndim", 1)] or list(parts)
    for mean, variances in _VARIANCE_OF.items():
        if any(set(with_rows) == {mean, variance} for variance in variances):
            return mean
    if len(with_rows) > 1:
        raise OutputError(
            f"the model returns a {type(returned).__name__} with several parts, and intervals are "
            f"for one tensor: choose it with {_choices(returned, 'output')}"
        )
    return with_rows[0] if with_rows else None


def _select(returned: Any, choice: PartChoice, argument: str) -> Any:
    if choice is None:
        return returned
    if callable(choice):
        return choice(returned)
    part = _child(returned, choice)
    if part is _MISSING and isinstance(choice, str):
        part = returned
        for step in choice.split("."):
            part = _child(part, int(step) if step.lstrip("-").isdecimal() else step)
    if part is _MISSING or part is None:
        advice = f"choose {_choices(returned, argument)}"
        if isinstance(returned, Tensor | np.ndarray):
            advice = f"for a column of it, pass a function, as in {argument}=lambda out: out[:, 0]"
        raise OutputError(
            f"{argument}={choice!r} is not in the {type(returned).__name__} that the model "
            f"returns: {advice}"
        )
    return part


def _child(node: Any, key: str | int) -> Any:
    children = children_of(node)
    if key in children:
        return children[key]
    if isinstance(node, Tensor | np.ndarray):
        return _MISSING
    if isinstance(key, int):
        fits = -len(children) <= key < len(children) and not isinstance(node, Distribution)
        return list(children.values())[key] if fits else _MISSING
    found = getattr(node, key, _MISSING)
    return _MISSING if callable(found) else found


def _choices(returned: Any, argument: str) -> str:
    parts = parts_of(returned)
    if isinstance(returned, Distribution):
        parts = dict.fromkeys(("mean", "variance", *returned.arg_constraints), returned)
    described = [
        f"{argument}={key!r}" + (f" of shape {tuple(part.shape)}" if hasattr(part, "shape") else "")
        for key, part in list(parts.items())[:_CHOICES_SHOWN]
    ]
    more = f", or one of {len(parts) - _CHOICES_SHOWN} more" if len(parts) > _CHOICES_SHOWN else ""
    return " or ".join(described) + more if described else "a model that returns a tensor"


def _as_numbers(part: Any, options: OutputOptions) -> Tensor:
    if isinstance(part, Distribution):
        part = _centre(part, options)
    elif not isinstance(part, Tensor) and (inner := _obvious_choice(part)) is not None:
        return _as_numbers(_select(part, inner, "output"), options)
    elif isinstance(part, np.ndarray | np.generic | list | float):
        with suppress(TypeError, ValueError):
            part = as_tensor("output", part)
    if not isinstance(part, Tensor):
        raise OutputError(f"a member must return a tensor, got a {type(part).__name__} without one")
    if not part.is_floating_point():
        raise OutputError(
            f"a member must return floating-point numbers, got {part.dtype}: "
            "for classes, return logits or probabilities and pass link="
        )
    return part


def _centre(distribution: Any, options: OutputOptions) -> Tensor:
    if options.expects_logits and hasattr(distribution, "logits"):
        return distribution.logits
    if isinstance(distribution, Categorical):  # its mean is NaN
        return distribution.probs
    try:
        return distribution.mean
    except NotImplementedError:
        raise OutputError(
            f"the {type(distribution).__name__} that the model returns has no mean: pass a "
            "function from the distribution to a tensor as output="
        ) from None


def _obvious_variance(returned: Any, choice: PartChoice, part: Any) -> Any:
    with suppress(NotImplementedError):
        if isinstance(part, Distribution):
            return part.variance
        for name in _VARIANCE_OF.get(choice, ()) if isinstance(choice, str) else ():
            if isinstance(found := _child(returned, name), Tensor):
                return found
    return None


def _in_shape_of(value: Tensor, variance: Tensor | None) -> Tensor | None:
    if variance is None or (variance.ndim == value.ndim and variance.shape == value.shape):
        return variance
    if variance.squeeze().shape == value.squeeze().shape:
        return variance.reshape(value.shape)
    try:
        return torch.broadcast_to(variance, value.shape)
    except RuntimeError:
        return None
