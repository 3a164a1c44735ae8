"""A stack between two epochs as plain data, and the way back."""

import copy
from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

import torch
from torch import Tensor

from cheap_ensemble.plan import Member
from cheap_ensemble.store import ModuleState, capture, restore
from cheap_ensemble.training.job import LearningCurve, Trained, python_state, users_model
from cheap_ensemble.training.stacked.modules._member import LossScale, StackMember
from cheap_ensemble.training.stacked.modules._trainer import Progress


def fit_state(
    members: Sequence[StackMember], finished: dict[Member, Trained], progress: Progress
) -> dict[str, Any]:
    states = [_member_state(member, member.member in finished) for member in members]
    return {"epoch": progress.epoch, "step": progress.step, "members": states}


def restore_fit(
    members: Sequence[StackMember], progress: Progress, saved: dict[str, Any]
) -> list[StackMember] | None:
    """Returns the members that had finished, or None if some state has not come back."""
    if "members" not in saved:
        return _restore_stacked_tensors(members, progress, saved)
    progress.epoch, progress.step = saved["epoch"], saved["step"]
    for member, state in zip(members, saved["members"], strict=True):
        restore(member.module, ModuleState(*state["module"]))
        member.curve = LearningCurve(**state["curve"])
        if "parts" in state and not _restore_running(member, state):
            return None
    return [m for m, state in zip(members, saved["members"], strict=True) if "parts" not in state]


def _member_state(member: StackMember, has_finished: bool) -> dict[str, Any]:
    state = {"module": capture(member.module), "curve": asdict(member.curve)}
    if has_finished:
        return state
    return state | {
        "parts": [part.state_dict() for part in _parts(member)],
        "best": member.best,
        "loss_scale": asdict(member.loss_scale),
        "should_stop": member.trainer.should_stop,
        "logged": dict(member.trainer.callback_metrics),
        "python": python_state(users_model(member.module), member.callbacks),
    }


def _restore_running(member: StackMember, state: dict[str, Any]) -> bool:
    try:
        for part, part_state in zip(_parts(member), state["parts"], strict=True):
            part.load_state_dict(part_state)
    except ValueError:  # a callback had added parameter groups
        return False
    member.best = state["best"] and ModuleState(*state["best"])
    member.loss_scale = LossScale(**state["loss_scale"])
    member.trainer.should_stop = state["should_stop"]
    member.trainer.callback_metrics.update(state["logged"])
    return bool(python_state(users_model(member.module), member.callbacks) == state["python"])


def _parts(member: StackMember) -> list[Any]:
    schedulers = [config.scheduler for config in member.trainer.lr_scheduler_configs]
    return [member.optimizer, *schedulers, *member.callbacks]


def _restore_stacked_tensors(
    members: Sequence[StackMember], progress: Progress, saved: dict[str, Any]
) -> list[StackMember]:
    """Release 0.1 saved the stack itself: one optimiser, and tensors with an axis of members."""
    progress.epoch, progress.step, running = saved["progress"]
    optimizer, *schedulers = saved["optimizer"]
    for place, (member, (curve, rules)) in enumerate(zip(members, saved["referee"], strict=True)):
        member.curve = LearningCurve(**curve)
        if saved["kept"] and (place not in running or member.curve.patience):
            _copy_into(member.module, saved["kept"], place)
            member.best = capture(member.module)
        if place not in running:
            continue
        position = running.index(place)
        _copy_into(member.module, saved["tensors"], position)
        own = {
            number: {key: value[position] if value.ndim else value for key, value in state.items()}
            for number, state in optimizer["state"].items()
        }
        states = copy.deepcopy([optimizer | {"state": own}, *schedulers, *rules])
        for part, state in zip(_parts(member), states, strict=False):
            part.load_state_dict(state)
    return [member for place, member in enumerate(members) if place not in running]


@torch.no_grad()
def _copy_into(module: Any, stacks: dict[str, Tensor], position: int) -> None:
    for name, stack in stacks.items():
        path, _, attribute = name.rpartition(".")
        getattr(module.get_submodule(path), attribute).copy_(stack[position])
