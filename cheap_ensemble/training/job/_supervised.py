"""A plain network with a loss and an optimiser, as a LightningModule."""

import math
from collections.abc import Callable
from typing import Any

import lightning as L
import torch
import torch.nn.functional as F
from torch import Tensor, nn

from cheap_ensemble._torch import at_least_single
from cheap_ensemble.perceptron import Standardized

Loss = Callable[[Tensor, Tensor], Tensor]
OptimizerFactory = Callable[..., Any]

_ON_CLASSES = (F.cross_entropy, F.nll_loss, nn.CrossEntropyLoss, nn.NLLLoss)
_ELEMENTWISE = (
    *(F.mse_loss, F.l1_loss, F.smooth_l1_loss, F.huber_loss, F.poisson_nll_loss),
    *(nn.MSELoss, nn.L1Loss, nn.SmoothL1Loss, nn.HuberLoss, nn.PoissonNLLLoss),
    *(F.binary_cross_entropy, F.binary_cross_entropy_with_logits),
    *(nn.BCELoss, nn.BCEWithLogitsLoss),
)


def default_optimizer(parameters: Any) -> torch.optim.Optimizer:
    return torch.optim.Adam(parameters, lr=1e-3)


class Supervised(L.LightningModule):
    def __init__(self, network: nn.Module, loss: Loss, optimizer: OptimizerFactory) -> None:
        super().__init__()
        self.network, self.loss, self.make_optimizer = network, loss, optimizer

    def training_step(self, batch: Any) -> Tensor:
        loss = self.training_loss(batch)
        self.log("train_loss", loss, on_step=False, on_epoch=True, batch_size=len(batch[-1]))
        return loss

    def validation_step(self, batch: Any) -> Tensor:
        loss = self.batch_loss(batch)
        self.log("val_loss", loss, batch_size=len(batch[-1]))
        return loss

    def configure_optimizers(self) -> Any:
        return self.make_optimizer(self.network.parameters())

    def training_loss(self, batch: Any) -> Tensor:
        loss = self.batch_loss(batch)
        return self.network.penalized(loss) if isinstance(self.network, Standardized) else loss

    def batch_loss(self, batch: Any) -> Tensor:
        if not isinstance(batch, tuple | list) or len(batch) < 2:
            found = type(batch).__name__ + (f" of {len(batch)}" if isinstance(batch, list) else "")
            raise TypeError(
                f"a plain nn.Module trains on (x, y) or (x1, x2, ..., y) batches, "
                f"got a {found}: "
                "use a LightningModule for other batches"
            )
        *inputs, y = batch
        real = next(self.network.parameters()).dtype
        inputs = [x.to(real) if torch.is_tensor(x) and x.is_floating_point() else x for x in inputs]
        if isinstance(self.network, Standardized):
            output = self.network.body(self.network.scale_inputs(*inputs))
            y = self.network.scale_targets(y)
        else:
            output = self.network(*inputs)
        if isinstance(output, Tensor) and isinstance(y, Tensor):
            y = align_target(output, y, self.loss)
        return self.loss(output, y)


def takes_class_labels(loss: Loss) -> bool:
    return _is_one_of(loss, _ON_CLASSES)


def align_target(output: Tensor, y: Tensor, loss: Loss) -> Tensor:
    """Give the target the shape and type that the loss needs, so that it cannot broadcast."""
    real = at_least_single(output.dtype)
    if takes_class_labels(loss):
        if y.shape == output.shape:
            if output.ndim < 2 or output.shape[1] < 2:
                raise ValueError(
                    "cross-entropy needs one output per class, got outputs of shape "
                    f"{tuple(output.shape)}: use binary_cross_entropy_with_logits for one logit"
                )
            return y.to(real)
        return (y.squeeze(1) if y.ndim == output.ndim else y).long()
    if _without_ones(y.shape[1:]) == _without_ones(output.shape[1:]) and output.ndim > 0:
        return y.reshape(output.shape).to(real)
    if y.numel() == output.numel() == 1:  # a last batch of one row, after squeeze()
        return y.reshape(output.shape).to(real)
    if _is_one_of(loss, _ELEMENTWISE):
        may_be_labels = output.ndim == 2 and math.prod(y.shape[1:]) == 1
        raise ValueError(
            f"for one batch, the model's output has shape {tuple(output.shape)} and the target y "
            f"has shape {tuple(y.shape)}: the loss would broadcast one against the other"
            + (". For class labels, pass loss=F.cross_entropy" if may_be_labels else "")
        )
    # A custom loss may rightly take, say, a mean and a variance for each target.
    return y.to(real) if y.is_floating_point() else y


def _is_one_of(loss: Any, known: tuple[Any, ...]) -> bool:
    loss = getattr(loss, "func", loss)  # functools.partial
    return any(loss is kind or type(loss) is kind for kind in known)


def _without_ones(shape: torch.Size) -> list[int]:
    return [size for size in shape if size != 1]
