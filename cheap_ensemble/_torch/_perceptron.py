"""Recognising a plain multilayer perceptron by the operations that its forward pass runs."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

_ACTIVATIONS: dict[Any, str] = {
    **dict.fromkeys((F.relu, torch.relu, Tensor.relu), "relu"),
    **dict.fromkeys((torch.tanh, Tensor.tanh), "tanh"),
    **dict.fromkeys((torch.sigmoid, Tensor.sigmoid), "sigmoid"),
    F.silu: "silu",
    F.gelu: "gelu",
}
_RESHAPES = (Tensor.squeeze, torch.squeeze, Tensor.flatten, torch.flatten)


class Layer(NamedTuple):
    """The weight and bias go by their names in the module."""

    weight: str
    bias: str | None
    activation: str | None


def trace_perceptron(module: nn.Module, x: Tensor, prefix: str = "") -> tuple[Layer, ...]:
    """The layers that x passes through, or none if the module does anything else with it."""
    x = x.clone()
    tracer = _Tracer(
        x, {id(parameter): name for name, parameter in module.named_parameters(prefix)}
    )
    with torch.set_grad_enabled(module.training), tracer:
        output = module(x)
    return tuple(tracer.layers) if tracer.plain and output is tracer.current else ()


class _Tracer(TorchFunctionMode):
    """Follows one tensor through the network. Any other use of any tensor disqualifies it."""

    def __init__(self, x: Tensor, names: dict[int, str]) -> None:
        super().__init__()
        self.current, self._names = x, names
        self.layers: list[Layer] = []
        self.plain = True

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        result = func(*args, **(kwargs or {}))
        follows = bool(args) and args[0] is self.current
        self.plain = self.plain and follows and self._note(func, args, kwargs or {}, result)
        self.current = result
        return result

    def _note(self, func: Any, args: Any, kwargs: dict[str, Any], result: Any) -> bool:
        x = args[0]
        if func is F.linear and len(args) == 3 and x.ndim == 2:
            weight, bias = (self._names.get(id(tensor)) for tensor in args[1:])
            self.layers.append(Layer(weight or "", bias, None))
            return weight is not None and (bias is not None or args[2] is None)
        if func in _ACTIVATIONS and self.layers and self.layers[-1].activation is None:
            self.layers[-1] = self.layers[-1]._replace(activation=_ACTIVATIONS[func])
            return kwargs.get("approximate", "none") == "none"
        if func in _RESHAPES:
            return result.shape[:1] == x.shape[:1]
        return func is F.dropout and (kwargs.get("p") == 0 or kwargs.get("training") is False)
