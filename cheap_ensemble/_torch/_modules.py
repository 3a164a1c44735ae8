"""Modules as users write them: their factories, modes, devices and late layers."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn

from cheap_ensemble._torch._tensors import storage_address

FRAMEWORKS = {"torch", "lightning", "pytorch_lightning", "lightning_fabric", "torchmetrics"}


def is_framework_class(cls: type) -> bool:
    return cls.__module__.partition(".")[0] in FRAMEWORKS


def uncompiled(module: Any) -> Any:
    """The module inside what `torch.compile` returns. Anything else is returned as it is."""
    while type(module).__name__ == "OptimizedModule" and is_framework_class(type(module)):
        module = module._orig_mod
    return module


def uncompiled_modules(module: nn.Module) -> dict[str, nn.Module]:
    """Every layer by the path that it would have if nothing were compiled."""
    layers = module.named_modules(remove_duplicate=False)
    return {uncompiled_path(path): uncompiled(layer) for path, layer in layers}


def uncompiled_path(path: str) -> str:
    return ".".join(step for step in path.split(".") if step != "_orig_mod")


def check_is_factory(make_model: Any) -> None:
    if isinstance(make_model, nn.Module):
        name = type(make_model).__name__
        raise TypeError(
            f"make_model must be a function or class that builds a fresh model, got an instance of "
            f"{name}. In place of the {name} instance, pass a factory such as lambda: {name}(...)"
        )
    if not callable(make_model):
        raise TypeError(f"make_model must be a function that builds a model, got {make_model!r}")


def shared_parameters(models: Sequence[nn.Module]) -> Iterator[tuple[int, int, str, nn.Parameter]]:
    """(first holder, later holder, name, parameter) wherever two models hold the same memory."""
    holders: dict[int, int] = {}
    for index, model in enumerate(models):
        for name, parameter in model.named_parameters():
            address = parameter.data_ptr() if storage_address(parameter) else id(parameter)
            if (first := holders.setdefault(address, index)) != index:
                yield first, index, name, parameter


def build_late_layers(module: Any) -> None:
    """Run the hooks in which a LightningModule may build layers that `__init__` did not."""
    if not hasattr(module, "configure_model"):
        return
    try:
        module.setup("fit")
        module.configure_model()
    except Exception:
        # The hook needs a real Trainer. That matters only if the layers are its work.
        if next(module.parameters(), None) is None:
            raise


@contextmanager
def eval_mode(members: Sequence[nn.Module]) -> Iterator[None]:
    modes = [(layer, layer.training) for member in members for layer in member.modules()]
    try:
        if any(training for _, training in modes):
            for member in members:
                member.eval()
        yield
    finally:
        # Parents come first, so a layer that was frozen in eval mode gets that mode back.
        for layer, training in modes:
            if layer.training != training:
                layer.train(training)


def move_unregistered(layer: nn.Module, convert: Callable[[Tensor], Tensor]) -> None:
    """Finish what `.to()` leaves: plain tensor attributes, and Lightning's device and dtype."""
    attributes = vars(layer)
    for name, value in attributes.items():
        if isinstance(value, Tensor):
            attributes[name] = convert(value)
    dtype, device = attributes.get("_dtype"), attributes.get("_device")
    if isinstance(dtype, torch.dtype) and isinstance(device, torch.device):
        sample = convert(torch.empty(0, dtype=dtype, device=device))
        attributes.update(_dtype=sample.dtype, _device=sample.device)


def keeping_shared_memory(
    module: nn.Module, convert: Callable[[Tensor], Tensor]
) -> Callable[[Tensor], Tensor]:
    """`convert`, but once only for memory that several of the module's layers hold."""
    holders = defaultdict(list)
    for layer in module.modules():
        for held in (*layer._parameters.values(), *layer._buffers.values(), *vars(layer).values()):
            if isinstance(held, Tensor) and storage_address(held):
                key = (held.device, held.data_ptr(), held.dtype, held.shape, held.stride())
                holders[key].append(held)
    groups = {id(tensor): group for group in holders.values() if len(group) > 1 for tensor in group}
    converted: dict[int, Tensor] = {}

    def convert_once(tensor: Tensor) -> Tensor:
        if (group := groups.get(id(tensor))) is None:
            return convert(tensor)
        if id(group) not in converted:
            converted[id(group)] = convert(tensor).detach()
        return converted[id(group)].detach()

    return convert_once
