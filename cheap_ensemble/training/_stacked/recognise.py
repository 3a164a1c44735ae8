"""Recognising a plain multilayer perceptron by the operations that its forward pass runs."""

from collections.abc import Callable
from typing import Any, NamedTuple

import lightning as L
import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from cheap_ensemble.head._members import eval_mode
from cheap_ensemble.training._job import Job
from cheap_ensemble.training._standardized import Standardized
from cheap_ensemble.training._supervised import Supervised

_ACTIVATIONS: dict[Any, str] = {
    **dict.fromkeys((F.relu, torch.relu, Tensor.relu), "relu"),
    **dict.fromkeys((torch.tanh, Tensor.tanh), "tanh"),
    F.silu: "silu",
    F.gelu: "gelu",
}
_RESHAPES = (Tensor.squeeze, torch.squeeze, Tensor.flatten, torch.flatten)


class Layer(NamedTuple):
    """The weight and bias go by their names in the stack."""

    weight: str
    bias: str | None
    activation: str | None


class Perceptron(NamedTuple):
    layers: tuple[Layer, ...]
    classifies: bool
    standardized: bool


def recognise(job: Job, module: L.LightningModule, batch: Any) -> Perceptron | None:
    """The module as a chain of linear layers and activations, if that is all that it is."""
    recipe = job.recipe
    if not isinstance(module, Supervised) or recipe.accumulate_grad_batches > 1:
        return None
    parameters = dict(module.named_parameters())
    exact = all(p.dtype in (torch.float32, torch.float64) for p in parameters.values())
    if recipe.precision == "bf16-mixed" or not exact or not isinstance(batch[0], Tensor):
        return None
    if (classifies := _loss_classifies(module.loss)) is None or not batch[0].is_floating_point():
        return None
    network = module.network
    standardized = isinstance(network, Standardized)
    body = network.body if isinstance(network, Standardized) else network
    x, y = batch[0].to(next(iter(parameters.values())).dtype), batch[1]
    if not isinstance(y, Tensor) or (classifies and y.numel() != len(y)):
        return None
    training = _trace(body, x, parameters)
    with eval_mode([body]):
        evaluating = _trace(body, x, parameters)
    if not training or training != evaluating or training[-1].activation is not None:
        return None
    used = [name for layer in training for name in (layer.weight, layer.bias) if name]
    if sorted(used) != sorted(parameters) or not all(p.requires_grad for p in parameters.values()):
        return None
    return Perceptron(training, classifies, standardized)


def _loss_classifies(loss: Any) -> bool | None:
    """False for mean squared error, True for plain cross-entropy, None for any other loss."""
    if loss is F.mse_loss or (type(loss) is nn.MSELoss and loss.reduction == "mean"):
        return False
    plain = type(loss) is nn.CrossEntropyLoss and (
        (loss.reduction, loss.label_smoothing, loss.ignore_index) == ("mean", 0.0, -100)
        and loss.weight is None
    )
    return True if plain or loss is F.cross_entropy else None


def _trace(body: nn.Module, x: Tensor, parameters: dict[str, nn.Parameter]) -> tuple[Layer, ...]:
    x = x.clone()
    tracer = _Tracer(x, {id(parameter): name for name, parameter in parameters.items()})
    with torch.no_grad(), tracer:
        output = body(x)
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
        return func is F.dropout and kwargs.get("p") == 0
