"""Everything that decides a module's output, as tensors and JSON.

A `state_dict` is not enough: random features drawn in `__init__`, a non-persistent buffer or a
temperature set during training would silently be replaced by the factory's fresh ones.
"""

import json
from collections import OrderedDict
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.parameter import is_lazy
from torch.nn.utils import prune

from cheap_ensemble._torch import cpu_copy, uncompiled, uncompiled_path
from cheap_ensemble.store._attributes import join, own_attributes
from cheap_ensemble.store._decoding import ValueDecoder
from cheap_ensemble.store._encoding import KEPT, ValueEncoder
from cheap_ensemble.store._fingerprint import fingerprint


class ModuleState(NamedTuple):
    """`tensors` holds the `state_dict` under its own keys, and all else under keys with an "@"."""

    tensors: dict[str, Tensor]
    values: dict[str, Any]


class ArchitectureError(ValueError):
    """The module is not built like the one whose state it is given."""


def capture(module: nn.Module, *, copied: bool = True) -> ModuleState:
    """Unless `copied`, the tensors are the module's own, and change with it."""
    with _compilation_removed(module) as plain:
        return _capture(plain, cpu_copy if copied else Tensor.detach)[0]


def attribute_fingerprints(module: nn.Module) -> dict[str, str]:
    """For each attribute: equal in two modules if it has the same structure and unstored parts."""
    with _compilation_removed(module) as plain:
        (_, values), left_out = _capture(plain, Tensor.detach)
    encoded = values["attributes"] | values["extra_state"]
    return {
        name: json.dumps(encoded.get(name)) + fingerprint(left_out.get(name, []), with_labels=True)
        for name in encoded.keys() | left_out.keys()
    }


def unstorable_differences(modules: Sequence[nn.Module], *, with_labels: bool) -> list[str]:
    """The attributes that cannot be stored whole, and that differ among the modules."""

    def fingerprints(module: nn.Module) -> dict[str, str]:
        with _compilation_removed(module) as plain:
            left_out = _capture(plain, Tensor.detach)[1]
        return {key: fingerprint(v, with_labels=with_labels) for key, v in left_out.items()}

    # Under the callback the first is the user's own model, which may be set up otherwise.
    each = [fingerprints(modules[0]), fingerprints(modules[-1])]
    if any(each):
        each += map(fingerprints, modules[1:-1])
    names = sorted(set().union(*each))
    return [name for name in names if len({own[name] for own in each if name in own}) > 1]


def _capture(
    module: nn.Module, take: Callable[[Tensor], Tensor]
) -> tuple[ModuleState, dict[str, list[Any]]]:
    """Also returns, by attribute, the values that could not be stored."""
    tensors: dict[str, Tensor] = {}
    encoder = ValueEncoder(module, tensors, take)
    left_out: dict[str, list[Any]] = {}

    def encode(key: str, value: Any) -> Any:
        encoded = encoder.encode(value, f"@{key}")
        if encoder.left_out:
            left_out[key], encoder.left_out = encoder.left_out, []
        return encoded

    state_dict = module.state_dict()
    extra_state = {}
    for key, value in state_dict.items():
        if _is_extra_state(key) or not isinstance(value, Tensor):
            extra_state[key] = encode(key, value)
        elif not is_lazy(value):
            tensors[key] = take(value.to_dense())

    buffers = {}
    for key, buffer in module.named_buffers(remove_duplicate=False):
        if not is_lazy(buffer):
            buffers[key] = key if key in state_dict else f"@{key}"
            if key not in state_dict:
                tensors[f"@{key}"] = take(buffer.to_dense())

    attributes = {}
    for path, layer in module.named_modules():
        for name, value in own_attributes(layer):
            if (encoded := encode(join(path, name), value)) is not KEPT:
                attributes[join(path, name)] = encoded

    values = {
        "layers": _layer_types(module),
        "versions": dict(getattr(state_dict, "_metadata", {})),
        "buffers": buffers,
        "extra_state": extra_state,
        "attributes": attributes,
        "from_factory": [key for key in left_out if key not in attributes | extra_state],
    }
    return ModuleState(tensors, values), left_out


def restore(module: nn.Module, state: ModuleState) -> list[str]:
    """Make a fresh module from the same factory answer as the captured one did.

    Returns the attributes that held an object which was not stored, and which the module lacks.
    """
    with _compilation_removed(module) as plain:
        return _restore(plain, state)


def _restore(module: nn.Module, state: ModuleState) -> list[str]:
    tensors = state.tensors
    # Format 1 has the paths of compiled layers.
    values = {
        kind: {uncompiled_path(key): item for key, item in state.values[kind].items()}
        for kind in ("layers", "versions", "buffers", "extra_state", "attributes")
    }
    weights = {uncompiled_path(k): tensor for k, tensor in tensors.items() if k[0] != "@"}
    layers = dict(module.named_modules(remove_duplicate=False))
    _check_layers(_layer_types(module), values["layers"])
    _prune_as_stored(layers, weights)
    _check_weights(module, weights, values["buffers"])

    for key, parameter in module.named_parameters():
        if key in weights:
            _match_parameter(parameter, weights[key])
    for key, stored_as in values["buffers"].items():
        path, _, name = key.rpartition(".")
        if path not in layers:
            raise ArchitectureError(f"the factory's model lacks the stored layer {path!r}")
        _restore_buffer(layers[path], name, tensors[stored_as], persistent=stored_as[0] != "@")

    decoder = ValueDecoder(module, tensors)
    current = module.state_dict()
    loaded: Any = OrderedDict(
        (key, _in_layout_of(current.get(key), tensor)) for key, tensor in weights.items()
    )
    for key, encoded in values["extra_state"].items():
        loaded[key] = decoder.decode(encoded, current.get(key))
    loaded._metadata = {path: dict(entry) for path, entry in values["versions"].items()}
    module.load_state_dict(loaded, strict=False)

    missing = []
    for key, encoded in values["attributes"].items():
        path, _, name = key.rpartition(".")
        decoder.n_missing = 0
        if path in layers:
            decoder.set_attribute(layers[path], name, encoded)
        if decoder.n_missing:
            missing.append(key)
    for key in state.values.get("from_factory", ()):
        path, _, name = key.rpartition(".")
        if path in layers and vars(layers[path]).get(name) is None:
            missing.append(key)
    return missing


@contextmanager
def _compilation_removed(module: nn.Module) -> Iterator[nn.Module]:
    """So that a state fits a model whether or not its parts have been compiled."""
    wrapped = [
        (layer._modules, name, child)
        for layer in uncompiled(module).modules()
        for name, child in layer._modules.items()
        if uncompiled(child) is not child
    ]
    try:
        for children, name, child in wrapped:
            children[name] = uncompiled(child)
        yield uncompiled(module)
    finally:
        for children, name, child in wrapped:
            children[name] = child


def _prune_as_stored(layers: dict[str, nn.Module], weights: dict[str, Tensor]) -> None:
    """Pruning during training splits a weight into its values and a mask."""
    for key in weights:
        path, _, name = key.removesuffix("_orig").rpartition(".")
        is_pruned = key.endswith("_orig") and join(path, f"{name}_mask") in weights
        if is_pruned and path in layers and name in layers[path]._parameters:
            prune.identity(layers[path], name)


def _is_extra_state(key: str) -> bool:
    return key.rpartition(".")[2] == "_extra_state"


def _layer_types(module: nn.Module) -> dict[str, str]:
    """Name torch's layers and functions. Users' classes are left out: they may be renamed."""
    types = {}
    for path, layer in module.named_modules(remove_duplicate=False):
        cls: type = getattr(layer, "cls_to_become", None) or type(layer)
        name = next(c.__name__ for c in cls.__mro__ if vars(nn).get(c.__name__) is c)
        if name != "Module":
            types[path] = name
        for attribute, value in own_attributes(layer):
            home = getattr(value, "__module__", None) if callable(value) else None
            if home in ("torch", "torch.nn.functional", "torch._C._nn"):
                types[join(path, attribute)] = getattr(value, "__name__", "function")
    return {path: name for path, name in types.items() if not _is_loss_or_container(name)}


def _is_loss_or_container(name: str) -> bool:
    return name in ("Sequential", "ModuleList", "ModuleDict") or any(
        word in name.lower() for word in ("loss", "entropy")
    )


def _check_layers(built: dict[str, str], stored: dict[str, str]) -> None:
    for path in {**stored, **built}:
        if built.get(path) != stored.get(path):
            place = f"at {path!r}" if path else "at its top level"
            raise ArchitectureError(
                f"the factory builds another architecture: it has "
                f"{built.get(path, 'no torch.nn layer')} {place}, "
                f"where the stored model has {stored.get(path, 'none')}"
            )


def _check_weights(module: nn.Module, weights: dict[str, Tensor], buffers: dict[str, str]) -> None:
    built = {
        key: value
        for key, value in module.state_dict(keep_vars=True).items()
        if isinstance(value, Tensor) and not _is_extra_state(key)
    }
    # Training may register or resize a buffer, so buffers follow the stored model.
    problems = [f"it lacks {key!r}" for key in weights if key not in built and key not in buffers]
    first_use: dict[int, str] = {}
    for key, value in built.items():
        if is_lazy(value) or key in buffers:
            continue
        twin = first_use.setdefault(id(value), key)
        if key not in weights:
            problems.append(f"its {key!r} is not in the stored model")
        elif value.shape != weights[key].shape:
            problems.append(
                f"its {key!r} has shape {tuple(value.shape)}, "
                f"and the stored one {tuple(weights[key].shape)}"
            )
        elif twin != key and twin in weights and not torch.equal(weights[twin], weights[key]):
            problems.append(f"it ties {key!r} to {twin!r}, and the stored model does not")
    if problems:
        raise ArchitectureError(
            f"the factory builds another architecture: {'; '.join(problems[:3])}"
        )


def _match_parameter(parameter: nn.Parameter, stored: Tensor) -> None:
    if isinstance(parameter, nn.UninitializedParameter):
        parameter.materialize(stored.shape, dtype=stored.dtype)
    elif parameter.dtype != stored.dtype:
        parameter.data = parameter.data.to(stored.dtype)


def _restore_buffer(layer: nn.Module, name: str, stored: Tensor, *, persistent: bool) -> None:
    current = getattr(layer, name, None)
    device = current.device if isinstance(current, Tensor) else "cpu"
    # Replaced, not filled: the factory may hand one tensor to every member.
    buffer = _in_layout_of(current, stored.to(device, copy=True))
    vars(layer).pop(name, None)
    if name in layer._buffers:
        layer._buffers[name] = buffer
    else:
        layer.register_buffer(name, buffer, persistent=persistent)


def _in_layout_of(current: Any, dense: Tensor) -> Tensor:
    if isinstance(current, Tensor) and current.layout is not torch.strided:
        return dense.to_sparse(layout=current.layout)
    return dense
