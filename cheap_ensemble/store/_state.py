"""Everything that decides a module's output, as tensors and JSON.

A `state_dict` is not enough: random features drawn in `__init__`, a non-persistent buffer or a
temperature set during training would silently be replaced by the factory's fresh ones.
"""

from collections import OrderedDict
from collections.abc import Iterator
from functools import cache
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.parameter import is_lazy

from cheap_ensemble._torch import cpu_copy, is_framework_class
from cheap_ensemble.store._state_values import KEPT, ValueEncoder, decode

_LIGHTNING_STATE = {"_dtype", "_hparams"}


class ModuleState(NamedTuple):
    """`tensors` holds the `state_dict` under its own keys, and all else under keys with an "@"."""

    tensors: dict[str, Tensor]
    values: dict[str, Any]


class ArchitectureError(ValueError):
    """The module is not built like the one whose state it is given."""


def capture(module: nn.Module) -> ModuleState:
    tensors: dict[str, Tensor] = {}
    encoder = ValueEncoder(module, tensors)
    state_dict = module.state_dict()
    extra_state, weights = {}, []
    for key, value in state_dict.items():
        if _is_extra_state(key) or not isinstance(value, Tensor):
            extra_state[key] = encoder.encode(value, f"@{key}")
        elif not is_lazy(value):
            tensors[key] = cpu_copy(value.to_dense())
            weights.append(key)

    buffers = {}
    for key, buffer in module.named_buffers(remove_duplicate=False):
        if not is_lazy(buffer):
            buffers[key] = key if key in state_dict else f"@{key}"
            if key not in state_dict:
                tensors[f"@{key}"] = cpu_copy(buffer.to_dense())

    attributes = {}
    for path, layer in module.named_modules():
        for name, value in _own_attributes(layer):
            encoded = encoder.encode(value, f"@{_join(path, name)}")
            if encoded is not KEPT:
                attributes[_join(path, name)] = encoded

    values = {
        "layers": _layer_types(module),
        "versions": dict(getattr(state_dict, "_metadata", {})),
        "buffers": buffers,
        "extra_state": extra_state,
        "attributes": attributes,
    }
    return ModuleState(tensors, values)


def restore(module: nn.Module, state: ModuleState) -> None:
    """Make a fresh module from the same factory answer as the captured one did."""
    tensors, values = state
    weights = {key: tensor for key, tensor in tensors.items() if not key.startswith("@")}
    layers = dict(module.named_modules(remove_duplicate=False))
    _check_layers(_layer_types(module), values["layers"])
    _check_weights(module, weights, values["buffers"])

    for key, parameter in module.named_parameters():
        if key in weights:
            _match_parameter(parameter, weights[key])
    for key, stored_as in values["buffers"].items():
        path, _, name = key.rpartition(".")
        if path not in layers:
            raise ArchitectureError(f"the factory's model lacks the stored layer {path!r}")
        _restore_buffer(layers[path], name, tensors[stored_as], persistent=stored_as == key)

    current = module.state_dict()
    loaded: Any = OrderedDict(
        (key, _in_layout_of(current.get(key), tensor)) for key, tensor in weights.items()
    )
    for key, encoded in values["extra_state"].items():
        loaded[key] = decode(encoded, current.get(key), tensors)
    loaded._metadata = {path: dict(entry) for path, entry in values["versions"].items()}
    module.load_state_dict(loaded, strict=False)

    for key, encoded in values["attributes"].items():
        path, _, name = key.rpartition(".")
        if path in layers:
            _restore_attribute(layers[path], name, encoded, tensors)


def _join(path: str, name: str) -> str:
    return f"{path}.{name}" if path else name


def _is_extra_state(key: str) -> bool:
    return key.rpartition(".")[2] == "_extra_state"


@cache
def _bookkeeping_names(cls: type) -> frozenset[str]:
    """The attributes that nn.Module or LightningModule gives every instance."""
    base = next((c for c in cls.__mro__ if c.__name__ == "LightningModule"), nn.Module)
    base = base if is_framework_class(base) else nn.Module
    return frozenset({*vars(base()), "_hparams_initial", "_hparams_name"} - _LIGHTNING_STATE)


def _own_attributes(layer: nn.Module) -> Iterator[tuple[str, Any]]:
    cls: type = type(layer)
    bookkeeping = _bookkeeping_names(cls)
    keep_private = not is_framework_class(cls)
    for name, value in vars(layer).items():
        if name not in bookkeeping and (keep_private or not name.startswith("_")):
            yield name, value


def _layer_types(module: nn.Module) -> dict[str, str]:
    """Name torch's layers and functions. Users' classes are left out: they may be renamed."""
    types = {}
    for path, layer in module.named_modules(remove_duplicate=False):
        cls: type = getattr(layer, "cls_to_become", None) or type(layer)
        name = next(c.__name__ for c in cls.__mro__ if vars(nn).get(c.__name__) is c)
        if name != "Module":
            types[path] = name
        for attribute, value in _own_attributes(layer):
            home = getattr(value, "__module__", None) if callable(value) else None
            if home in ("torch", "torch.nn.functional", "torch._C._nn"):
                types[_join(path, attribute)] = getattr(value, "__name__", "function")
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


def _restore_attribute(
    layer: nn.Module, name: str, encoded: Any, tensors: dict[str, Tensor]
) -> None:
    cls: type = type(layer)
    registered = name in layer._parameters or name in layer._modules or name in layer._buffers
    if not registered and name not in _bookkeeping_names(cls):
        # Straight into the instance, so that no setter runs on a value from a file.
        vars(layer)[name] = decode(encoded, vars(layer).get(name), tensors)
