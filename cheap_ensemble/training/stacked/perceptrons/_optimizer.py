"""The user's own optimiser and schedulers, pointed at stacked weights.

An element-wise optimiser never mixes two entries of a tensor, so it never mixes two members.
"""

import copy
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn, optim
from torch.optim.lr_scheduler import LRScheduler, ReduceLROnPlateau
from torch.optim.optimizer import _global_optimizer_post_hooks, _global_optimizer_pre_hooks

from cheap_ensemble.perceptron import WeightStack
from cheap_ensemble.training.job import (
    ELEMENTWISE_OPTIMIZERS,
    SCALAR_OPTIMIZER_STATE,
    Recipe,
    StackingError,
    Supervised,
    clip_each_member,
    read_optimizers,
    summary,
)


class MemberOptimizer:
    """What the optimiser factory returns for one member."""

    def __init__(self, module: Supervised, tensors: dict[str, Tensor]) -> None:
        optimizers, self.schedules = read_optimizers(module.configure_optimizers())
        if len(optimizers) != 1 or type(optimizers[0]) not in ELEMENTWISE_OPTIMIZERS:
            raise StackingError("it has no single optimiser that is known to be element-wise")
        self.optimizer = optimizer = optimizers[0]
        hooks = optimizer._optimizer_step_pre_hooks, optimizer._optimizer_step_post_hooks
        if any((*hooks, _global_optimizer_pre_hooks, _global_optimizer_post_hooks)) or (
            "step" in vars(optimizer) and not hasattr(optimizer.step, "_wrapped_by_lr_sched")
        ):
            raise StackingError("the optimiser has step hooks")
        for scheduler, interval, _ in self.schedules:
            is_plain = isinstance(scheduler, LRScheduler) and interval in ("step", "epoch")
            if not is_plain or isinstance(scheduler, ReduceLROnPlateau):
                raise StackingError(f"{type(scheduler).__name__} is not a plain LRScheduler")
        names = {id(t): name for name, t in tensors.items() if isinstance(t, nn.Parameter)}
        groups = [group["params"] for group in optimizer.param_groups]
        listed = [id(parameter) for group in groups for parameter in group]
        if len(names.keys() & listed) < len(listed):
            raise StackingError("the optimiser trains a tensor twice, or one outside the model")
        self.names = [[names[id(parameter)] for parameter in group] for group in groups]
        optimizer._opt_called = True  # the kernel steps in its place, and schedulers would warn

    def options(self) -> list[dict[str, Any]]:
        return [
            {key: value for key, value in group.items() if key not in ("params", "fused")}
            for group in self.optimizer.param_groups
        ]

    def description(self) -> dict[str, Any]:
        schedules = [
            (interval, frequency, summary(vars(scheduler) | {"optimizer": None}))
            for scheduler, interval, frequency in self.schedules
        ]
        state = [summary(own) for own in self.optimizer.state.values()]
        kind = type(self.optimizer)
        return {"the optimiser": (kind, self.names, self.options(), state, schedules)}

    def parts(self) -> list[Any]:
        return [self.optimizer, *(scheduled.scheduler for scheduled in self.schedules)]


class StackOptimizer:
    """The twin has no weights and only follows its schedulers.

    That shows a schedule that draws at random, or that reads or writes the weights.
    """

    def __init__(
        self, own: MemberOptimizer, twin: MemberOptimizer, stack: WeightStack, recipe: Recipe
    ) -> None:
        self._own, self._twin, self._stack, self._recipe = own, twin, stack, recipe
        self._optimizer, self.names = own.optimizer, own.names
        for group in twin.optimizer.param_groups:
            del group["params"]
        groups = self._optimizer.param_groups
        is_adam = type(self._optimizer) in (optim.Adam, optim.AdamW)
        self.is_plain_adam = (
            is_adam
            and not (recipe.gradient_clip_val or self._optimizer.state)
            and not any(g[name] for g in groups for name in ("amsgrad", "maximize", "capturable"))
        )
        self._rebind(lambda name, state: stack.pack(name, [state] * stack.size))
        options = ("foreach", "capturable", "differentiable")
        can_fuse = stack.device.type in ("cpu", "cuda")
        if is_adam and can_fuse and not any(group[name] for group in groups for name in options):
            for group in groups:
                group["fused"] = True

    def step(self) -> None:
        if self._recipe.gradient_clip_val:
            gradients = [self._stack.gradient(name) for names in self.names for name in names]
            clip_each_member(
                gradients, self._recipe.gradient_clip_val, self._recipe.gradient_clip_algorithm
            )
        self._optimizer.step()

    def adam_settings(self, step: int) -> list[tuple[float, ...]]:
        """For each group, the kernel's `Adam` for step number `step`, counted from 1."""
        settings = []
        for group in self._optimizer.param_groups:
            rate, decay = float(group["lr"]), group["weight_decay"]
            beta1, beta2 = map(float, group["betas"])
            apart = group.get("decoupled_weight_decay", type(self._optimizer) is optim.AdamW)
            decays = (0.0, 1 - rate * decay) if apart else (decay, 1.0)
            corrected = rate / (1 - beta1**step), (1 - beta2**step) ** -0.5
            settings.append((*corrected, 1 - beta1, 1 - beta2, group["eps"], *decays))
        return settings

    def adam_moments(self, name: str) -> tuple[Tensor, Tensor]:
        """Held as torch holds them, so that a checkpoint resumes with or without the kernel."""
        tensor = self._stack.tensors[name]
        state = self._optimizer.state[tensor]
        if not state:
            moments = {key: torch.zeros_like(tensor) for key in ("exp_avg", "exp_avg_sq")}
            state.update(step=torch.zeros((), dtype=torch.float32), **moments)
        return state["exp_avg"], state["exp_avg_sq"]

    def advance_schedulers(self, interval: str, count: int) -> None:
        """`count` is the number of finished epochs, or of this epoch's finished batches."""
        for own, twin in zip(self._own.schedules, self._twin.schedules, strict=True):
            if own.interval == interval and count % own.frequency == 0:
                try:
                    twin.scheduler.step()
                except KeyError as error:
                    raise StackingError(f"the scheduler reads the optimiser's {error}") from error
                own.scheduler.step()
                if self._own.options() != self._twin.options():
                    raise StackingError("the learning rate's schedule differs between members")

    def keep(self, positions: list[int]) -> None:
        """Follow the stack after it has dropped members."""
        self._rebind(lambda name, state: state[positions])

    def state_dict(self, step: int) -> list[Any]:
        if self.is_plain_adam:  # the kernel does not count
            for state in self._optimizer.state.values():
                state["step"].fill_(step)
        return [part.state_dict() for part in self._own.parts()]

    def load_state_dict(self, states: list[Any]) -> None:
        for part, state in zip(self._own.parts(), states, strict=True):
            part.load_state_dict(state)
        twin, *schedulers = self._twin.parts()
        for group, options in zip(twin.param_groups, self._own.options(), strict=True):
            group.update(copy.deepcopy(options))
        for scheduler, state in zip(schedulers, copy.deepcopy(states[1:]), strict=True):
            scheduler.load_state_dict(state)

    def _rebind(self, convert_state: Callable[[str, Tensor], Tensor]) -> None:
        state = self._optimizer.state
        for group, names in zip(self._optimizer.param_groups, self.names, strict=True):
            for name, old in zip(names, group["params"], strict=True):
                if old in state:
                    state[self._stack.tensors[name]] = {
                        key: value if key in SCALAR_OPTIMIZER_STATE else convert_state(name, value)
                        for key, value in state.pop(old).items()
                    }
            group["params"] = [self._stack.tensors[name] for name in names]
