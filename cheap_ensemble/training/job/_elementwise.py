"""What both forms of the stacked engine need to run one optimiser for many members."""

from collections.abc import Sequence

import torch
from torch import Tensor, optim

ELEMENTWISE_OPTIMIZERS = (
    *(optim.SGD, optim.Adam, optim.AdamW, optim.Adamax, optim.NAdam, optim.RAdam),
    *(optim.RMSprop, optim.Adagrad, optim.Adadelta, optim.ASGD, optim.Rprop),
)
SCALAR_OPTIMIZER_STATE = {"step", "mu_product", "eta", "mu"}
"""The state that is one number for a whole tensor, and so for all members in it."""


def clip_each_member(gradients: Sequence[Tensor], limit: float, algorithm: str) -> None:
    """In place. Each gradient has the members on its first axis, and an axis after it."""
    if algorithm == "value":
        for gradient in gradients:
            gradient.clamp_(-limit, limit)
    elif gradients:
        norms = [torch.linalg.vector_norm(g.flatten(1), dim=1) for g in gradients]
        total = torch.linalg.vector_norm(torch.stack(norms), dim=0)
        scale_each_member(gradients, (limit / (total + 1e-6)).clamp_(max=1.0))  # as clip_grad_norm_


def scale_each_member(gradients: Sequence[Tensor], factors: Tensor) -> None:
    for gradient in gradients:
        gradient.mul_(factors.view(-1, *[1] * (gradient.ndim - 1)))
