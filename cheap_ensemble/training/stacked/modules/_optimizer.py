"""One step for all members' optimisers.

An element-wise optimiser never mixes two entries of a tensor, so it never mixes two members. While
the members' settings agree, it works on the stacked weights. Once they differ, as after
ReduceLROnPlateau, it works on each member's own, with one group for each distinct setting.
"""

import copy
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, optim

from cheap_ensemble.training.job import SCALAR_OPTIMIZER_STATE, clip_each_member, scale_each_member
from cheap_ensemble.training.stacked.modules._errors import NotStackable
from cheap_ensemble.training.stacked.modules._member import StackMember
from cheap_ensemble.training.stacked.modules._obstacles import obstacles_in_optimizers
from cheap_ensemble.training.stacked.modules._state import TensorLink


class JointOptimizer:
    def __init__(self, members: Sequence[StackMember], links: dict[int, TensorLink] | None) -> None:
        """`links` is None for a member alone."""
        self._members, self._recipe = members, members[0].job.recipe
        self._own = [member.optimizer for member in members]
        for obstacle in obstacles_in_optimizers(members[0].trainer.optimizers, members[0].module):
            raise NotStackable(obstacle)
        self._parameters = _columns(self._own)
        self._stacks = [_stack_of(column, links) for column in self._parameters]
        self._is_alone = links is None
        self._joint = copy.copy(self._own[0])
        self._joint.state, self._joint.param_groups = defaultdict(dict), []
        self._settings: list[list[dict[str, Any]]] = []
        self._is_stacked = not self._is_alone and self._stack_state()
        if not self._is_stacked:
            self._separate()

    def signature(self) -> list[Any]:
        """Changes if a hook has given a member's optimiser other parameters or other state."""
        own = [member.optimizer for member in self._members]
        return [
            (id(optimizer), id(p), *map(id, optimizer.state.get(p, {}).values()))
            for optimizer in own
            for group in optimizer.param_groups
            for p in group["params"]
        ]

    def fits(self, links: dict[int, TensorLink] | None) -> bool:
        pairs = zip(self._parameters, self._stacks, strict=True)
        return all(_stack_of(column, links) is stack for column, stack in pairs)

    def zero_grad(self) -> None:
        for stack in self._stacks:
            if stack is not None:
                stack.grad = None

    def unscale(self) -> list[bool]:
        """Undo each member's loss scale, and say whose gradients are finite."""
        gradients = self._gradients()
        inverse = [1 / member.loss_scale.scale for member in self._members]
        scale_each_member(gradients, torch.tensor(inverse, device=self._members[0].device))
        finite = torch.stack([g.isfinite().flatten(1).all(1) for g in gradients]).all(0).tolist()
        for member, is_finite in zip(self._members, finite, strict=True):
            member.loss_scale.update(is_finite)
        return finite

    def step(self, stepping: Sequence[bool] | None = None) -> None:
        """Members that are not `stepping` keep their weights and their optimiser's state."""
        if self._recipe.gradient_clip_val:
            clip_each_member(
                self._gradients(),
                self._recipe.gradient_clip_val,
                self._recipe.gradient_clip_algorithm,
            )
        settings = [[g | {"params": None} for g in own.param_groups] for own in self._own]
        skips = stepping is not None and not all(stepping)
        if skips and not any(stepping or ()):
            return
        if self._is_stacked and (skips or settings.count(settings[0]) < len(settings)):
            self._separate()
        if settings != self._settings:
            self._settings = copy.deepcopy(settings) if _holds_tensors(settings) else settings
            self._joint.param_groups = self._groups(settings)
        if not self._is_stacked:
            self._hand_out_gradients(stepping or [True] * len(self._own))
        known = len(self._joint.state)
        self._joint.step()
        if self._is_stacked and len(self._joint.state) > known:
            self._hand_out_state()

    def _stack_state(self) -> bool:
        """Take over the members' state, if they have all taken the same number of steps."""
        for column, stack in zip(self._parameters, self._stacks, strict=True):
            states = [own.state.get(p) or {} for own, p in zip(self._own, column, strict=True)]
            counts = {
                (*s, *(float(s[k]) for k in s.keys() & SCALAR_OPTIMIZER_STATE)) for s in states
            }
            if len(counts) > 1:
                return False
            if states[0] and stack is not None:
                self._joint.state[stack] = {
                    key: value.clone()
                    if key in SCALAR_OPTIMIZER_STATE
                    else torch.stack([state[key] for state in states])
                    for key, value in states[0].items()
                }
        self._hand_out_state()
        return True

    def _hand_out_state(self) -> None:
        """As views, so that hooks and checkpoints find each member's optimiser up to date."""
        for column, stack in zip(self._parameters, self._stacks, strict=True):
            for key, value in self._joint.state.get(stack, {}).items():
                is_shared = key in SCALAR_OPTIMIZER_STATE
                parts = [value] * len(column) if is_shared else value.unbind()
                for own, parameter, part in zip(self._own, column, parts, strict=True):
                    own.state[parameter][key] = part

    def _separate(self) -> None:
        self._is_stacked, self._settings = False, []
        self._joint.state = defaultdict(dict)
        for column in self._parameters:
            for own, parameter in zip(self._own, column, strict=True):
                state = self._joint.state[parameter] = own.state[parameter]
                state.update(
                    {key: state[key].clone() for key in state.keys() & SCALAR_OPTIMIZER_STATE}
                )

    def _groups(self, settings: list[list[dict[str, Any]]]) -> list[dict[str, Any]]:
        stacks = {id(c[0]): stack for c, stack in zip(self._parameters, self._stacks, strict=True)}
        groups: list[dict[str, Any]] = []
        seen: list[dict[str, Any]] = []
        for own, own_settings in list(zip(self._own, settings, strict=True))[
            : 1 if self._is_stacked else None
        ]:
            for group, options in zip(own.param_groups, own_settings, strict=True):
                if options not in seen:
                    seen.append(options)
                    groups.append(options | {"params": []})
                wanted = (
                    [stacks[id(p)] for p in group["params"]]
                    if self._is_stacked
                    else group["params"]
                )
                groups[seen.index(options)]["params"] += [p for p in wanted if p is not None]
        for group in groups:
            if self._can_fuse(group):
                group["fused"] = True
        return groups

    def _can_fuse(self, group: dict[str, Any]) -> bool:
        device = self._members[0].device
        steps = (self._joint.state.get(p, {}).get("step") for p in group["params"])
        return (
            type(self._joint) in (optim.Adam, optim.AdamW)
            and device.type in ("cpu", "cuda")
            and not any(group[name] for name in ("foreach", "capturable", "differentiable"))
            and all(p.dtype in (torch.float32, torch.float64) for p in group["params"])
            and all(
                s is None or (s.device.type, s.dtype) == (device.type, torch.float32) for s in steps
            )
        )

    def _hand_out_gradients(self, stepping: Sequence[bool]) -> None:
        for column, stack in (
            zip(self._parameters, self._stacks, strict=True) if not self._is_alone else ()
        ):
            gradient = None if stack is None else stack.grad
            parts = [None] * len(column) if gradient is None else gradient.unbind()
            for parameter, part, steps in zip(column, parts, stepping, strict=True):
                parameter.grad = part if steps else None

    def _gradients(self) -> list[Tensor]:
        """Each with the members on its first axis, and at least one axis after it."""
        found = [s.grad for s in self._stacks if s is not None and s.grad is not None]
        found = [gradient[None] for gradient in found] if self._is_alone else found
        return [gradient if gradient.ndim > 1 else gradient[:, None] for gradient in found]


def _holds_tensors(settings: list[list[dict[str, Any]]]) -> bool:
    """A scheduler changes a learning rate in place if it is a tensor."""
    return any(isinstance(group["lr"], Tensor) for group in settings[0])


def _columns(optimizers: Sequence[Any]) -> list[tuple[Tensor, ...]]:
    """For each parameter, every member's."""
    layouts = {(type(o), *(len(group["params"]) for group in o.param_groups)) for o in optimizers}
    if len(layouts) > 1:
        raise NotStackable("the optimisers differ between members")
    each = [[p for group in o.param_groups for p in group["params"]] for o in optimizers]
    return list(zip(*each, strict=True))


def _stack_of(column: Sequence[Tensor], links: dict[int, TensorLink] | None) -> Tensor | None:
    """None for a frozen parameter that is not stacked."""
    if links is None:
        return column[0]
    link = links.get(id(column[0]))
    if link is not None and all(a is b for a, b in zip(link.own, column, strict=True)):
        return link.stack
    if any(parameter.requires_grad for parameter in column):
        raise NotStackable("the optimiser trains a tensor that is not part of the model")
    return None
