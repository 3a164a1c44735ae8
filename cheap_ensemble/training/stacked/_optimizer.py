"""The user's own optimiser and schedulers, pointed at stacked weights.

An element-wise optimiser never mixes two entries of a tensor, so it never mixes two members.
"""

from typing import Any

import lightning as L
import torch
from torch import Tensor, optim
from torch.optim.lr_scheduler import LRScheduler, ReduceLROnPlateau

from cheap_ensemble.training.job import Recipe, Scheduled, StackingError, read_optimizers
from cheap_ensemble.training.stacked._stack import Stack, named_tensors

_ELEMENTWISE = (
    *(optim.SGD, optim.Adam, optim.AdamW, optim.Adamax, optim.NAdam, optim.RAdam),
    *(optim.RMSprop, optim.Adagrad, optim.Adadelta, optim.ASGD, optim.Rprop),
)
_SAME_FOR_ALL_MEMBERS = {"step", "mu_product", "eta", "mu"}


def stackable_optimizer(module: L.LightningModule) -> tuple[optim.Optimizer, list[Scheduled]]:
    optimizers, schedules = read_optimizers(module.configure_optimizers())
    if len(optimizers) != 1:
        raise StackingError(f"it has {len(optimizers)} optimisers")
    optimizer = optimizers[0]
    if type(optimizer) not in _ELEMENTWISE:
        raise StackingError(
            f"the optimiser {type(optimizer).__name__} is not known to be element-wise"
        )
    if optimizer._optimizer_step_pre_hooks or optimizer._optimizer_step_post_hooks:
        raise StackingError("the optimiser has step hooks")
    for scheduler, interval, _ in schedules:
        if isinstance(scheduler, ReduceLROnPlateau):
            raise StackingError("ReduceLROnPlateau gives each member its own learning rate")
        if not isinstance(scheduler, LRScheduler) or interval not in ("step", "epoch"):
            raise StackingError(
                f"the scheduler {type(scheduler).__name__} is not a plain LRScheduler"
            )
    return optimizer, schedules


class StackedOptimizer:
    def __init__(self, template: L.LightningModule, stack: Stack, recipe: Recipe) -> None:
        # Configured on one member's parameters, as users sort them into groups by their shapes.
        self._optimizer, self._schedules = stackable_optimizer(template)
        self._stack, self._recipe = stack, recipe
        names = {id(tensor): stack.slots[name] for name, tensor in named_tensors(template)}
        groups = self._optimizer.param_groups
        if any(id(parameter) not in names for group in groups for parameter in group["params"]):
            raise StackingError("the optimiser trains a tensor that is not part of the model")
        self._names = [[names[id(parameter)] for parameter in group["params"]] for group in groups]
        self._rebind(lambda name, state: stack.pack(name, [state] * stack.size))
        if type(self._optimizer) in (optim.Adam, optim.AdamW) and self._can_fuse():
            for group in groups:
                group["fused"] = True

    def step(self) -> None:
        if self._recipe.gradient_clip_val:
            self._clip(self._recipe.gradient_clip_val)
        self._optimizer.step()

    def advance_schedulers(self, interval: str, count: int) -> None:
        """`count` is the number of finished epochs, or of this epoch's finished batches."""
        for scheduled in self._schedules:
            if scheduled.interval == interval and count % scheduled.frequency == 0:
                scheduled.scheduler.step()

    def keep(self, positions: list[int]) -> None:
        """Follow the stack after it has dropped members."""
        self._rebind(lambda name, state: state[positions])

    def state_dict(self) -> list[Any]:
        return [part.state_dict() for part in self._parts()]

    def load_state_dict(self, states: list[Any]) -> None:
        for part, state in zip(self._parts(), states, strict=True):
            part.load_state_dict(state)

    def _parts(self) -> list[Any]:
        return [self._optimizer, *(scheduled.scheduler for scheduled in self._schedules)]

    def _parameters(self) -> list[Tensor]:
        return [
            parameter for group in self._optimizer.param_groups for parameter in group["params"]
        ]

    def _rebind(self, convert_state: Any) -> None:
        state = self._optimizer.state
        for group, names in zip(self._optimizer.param_groups, self._names, strict=True):
            for name, old in zip(names, group["params"], strict=True):
                if old in state:
                    state[self._stack.tensors[name]] = {
                        key: value if key in _SAME_FOR_ALL_MEMBERS else convert_state(name, value)
                        for key, value in state.pop(old).items()
                    }
            group["params"] = [self._stack.tensors[name] for name in names]

    def _can_fuse(self) -> bool:
        options = ("foreach", "capturable", "differentiable")
        return (
            self._stack.device.type in ("cpu", "cuda")
            and all(p.dtype in (torch.float32, torch.float64) for p in self._parameters())
            and not any(group[name] for group in self._optimizer.param_groups for name in options)
        )

    def _clip(self, limit: float) -> None:
        gradients = [p.grad for p in self._parameters() if p.grad is not None]
        if self._recipe.gradient_clip_algorithm == "value":
            for gradient in gradients:
                gradient.clamp_(-limit, limit)
            return
        size = self._stack.size
        norms = [torch.linalg.vector_norm(g.reshape(size, -1), dim=1) for g in gradients]
        total = torch.linalg.vector_norm(torch.stack(norms), dim=0)
        factor = (limit / (total + 1e-6)).clamp_(max=1.0)  # as in clip_grad_norm_
        for gradient in gradients:
            gradient.mul_(factor.view(size, *[1] * (gradient.ndim - 1)))
