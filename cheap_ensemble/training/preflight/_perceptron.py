"""Whether a job is a plain perceptron under a loss whose gradient is written out."""

from typing import Any

import lightning as L
import torch
import torch.nn.functional as F
from torch import Tensor, nn

from cheap_ensemble._torch import eval_mode, trace_perceptron
from cheap_ensemble.perceptron import Standardized
from cheap_ensemble.training.job import Job, Supervised
from cheap_ensemble.training.stacked import Perceptron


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
    prefix = "network.body" if standardized else "network"
    training = trace_perceptron(body, x, prefix)
    with eval_mode([body]):
        evaluating = trace_perceptron(body, x, prefix)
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
