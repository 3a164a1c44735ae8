"""A recognised network and its loss. Its tensors go by their names after "network."."""

from typing import Any, NamedTuple

import torch.nn.functional as F
from torch import Tensor, nn

from cheap_ensemble._torch import Layer, eval_mode, trace_perceptron
from cheap_ensemble.perceptron._curve_network import CurveNetwork
from cheap_ensemble.perceptron._standardized import Standardized
from cheap_ensemble.perceptron._table_loss import TableLoss

IGNORED_LABEL = -100
SCALING = tuple(
    f"network.{name}" for name in ("fill", "shift", "scale", "target_shift", "target_scale")
)
GATES, HEIGHTS, CENTRES, SLOPES = (
    f"network.body.{name}" for name in ("gates", "heights", "centres", "slopes")
)
LINEAR = Layer("network.body.linear.weight", "network.body.linear.bias", None)


class Network(NamedTuple):
    layers: tuple[Layer, ...]
    widths: tuple[int, ...]
    """The number of inputs, and then of each layer's outputs."""
    loss: TableLoss
    standardized: bool
    penalties: dict[str, float] | None
    """For a `CurveNetwork`, the size of the L1 penalty on each tensor that has one."""

    @property
    def has_curves(self) -> bool:
        return self.penalties is not None

    @property
    def all_layers(self) -> tuple[Layer, ...]:
        return (*self.layers, LINEAR) if self.has_curves else self.layers

    @property
    def parameters(self) -> list[str]:
        names = [name for layer in self.all_layers for name in (layer.weight, layer.bias) if name]
        return [*names, GATES, HEIGHTS] if self.has_curves else names

    @property
    def buffers(self) -> tuple[str, ...]:
        return SCALING * self.standardized + (CENTRES, SLOPES) * self.has_curves

    @property
    def target_columns(self) -> int:
        return (len(self.loss.class_counts) or self.widths[-1]) + self.loss.weighted


def recognise_network(module: nn.Module, loss: Any, x: Tensor) -> Network | None:
    """What the module does with x, if that is no more than a `Network` can describe."""
    body, prefix, penalties = module, "network", None
    if standardized := isinstance(body, Standardized):
        if type(body) is not Standardized:
            return None
        body, prefix = body.body, "network.body"
        if type(body) is CurveNetwork:
            penalties = {f"{prefix}.{name}": size for name, size in body.penalties.items()}
            body, prefix = body.layers, f"{prefix}.layers"
    layers = trace_perceptron(body, x, prefix)
    with eval_mode([body]):
        if not layers or layers != trace_perceptron(body, x, prefix) or layers[-1].activation:
            return None
    parameters = dict(module.named_parameters("network"))
    shapes = [parameters[layer.weight].shape for layer in layers]
    widths = (shapes[0][-1], *(shape[0] for shape in shapes))
    if (loss := _as_table_loss(loss, widths[-1])) is None:
        return None
    network = Network(layers, widths, loss, standardized, penalties)
    is_whole = sorted(network.parameters) == sorted(parameters)
    has_usual_shapes = all(
        len(shape) == 2 and (layer.bias is None or parameters[layer.bias].shape == shape[:1])
        for layer, shape in zip(layers, shapes, strict=True)
    )
    return network if is_whole and has_usual_shapes and min(widths) > 0 else None


def _as_table_loss(loss: Any, n_outputs: int) -> TableLoss | None:
    if type(loss) is TableLoss:
        return loss if sum(loss.class_counts) in (0, n_outputs) else None
    if loss is F.mse_loss or (type(loss) is nn.MSELoss and loss.reduction == "mean"):
        return TableLoss()
    plain = type(loss) is nn.CrossEntropyLoss and (
        (loss.reduction, loss.label_smoothing, loss.ignore_index) == ("mean", 0.0, IGNORED_LABEL)
        and loss.weight is None
    )
    return TableLoss((n_outputs,)) if (plain or loss is F.cross_entropy) and n_outputs > 1 else None
