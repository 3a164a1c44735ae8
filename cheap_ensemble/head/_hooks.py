"""What Lightning does around a module when it predicts: its trainer, and its batch hooks."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from inspect import Parameter, signature
from typing import Any

import torch
from torch import nn

from cheap_ensemble._torch import (
    BATCH_HOOKS,
    eval_mode,
    overrides,
    preserved_random_state,
    trainer_attached,
    uncompiled,
)

POSITIONAL = (Parameter.POSITIONAL_ONLY, Parameter.POSITIONAL_OR_KEYWORD)


def batch_hooks_of(owner: Any) -> list[str]:
    """The batch hooks that a module or data module defines."""
    owner = uncompiled(owner)
    return [hook for hook in BATCH_HOOKS if overrides(owner, hook)]


def through_batch_hooks(
    member: nn.Module, datamodule: Any, batch: Any, device: torch.device, loader_index: int
) -> Any:
    """As in Lightning, a hook of the data module takes the place of the module's."""
    for hook in BATCH_HOOKS:
        owner = datamodule if overrides(datamodule, hook) else member
        arguments = (device,) if hook == "transfer_batch_to_device" else ()
        if hasattr(owner, hook):
            batch = getattr(owner, hook)(batch, *arguments, loader_index)
    return batch


@contextmanager
def members_predicting(
    members: Sequence[nn.Module], trainer: Any, datamodule: Any, through_step: bool
) -> Iterator[None]:
    """The members in eval mode and with a trainer, and afterwards as they were."""
    with ExitStack() as stack:
        stack.enter_context(eval_mode(members))
        stack.enter_context(trainer_attached(members, trainer, datamodule))
        if through_step:
            stack.enter_context(attributes_restored(members))
            with torch.no_grad(), preserved_random_state():
                for member in members:
                    _start_predicting(member)
        yield


def _start_predicting(member: nn.Module) -> None:
    """The hooks at the end are left out: they write the results, and change no prediction."""
    for hook in ("on_predict_model_eval", "on_predict_start", "on_predict_epoch_start"):
        if overrides(uncompiled(member), hook):
            getattr(member, hook)()


def parameters_of(function: Callable[..., Any]) -> list[Parameter]:
    try:
        return list(signature(function).parameters.values())
    except (TypeError, ValueError):  # TorchScript methods have no Python signature.
        return []


def step_indices(step: Callable[..., Any], batch_index: int, loader_index: int) -> tuple[int, ...]:
    """Those of the two indices that a step takes after its batch."""
    parameters = parameters_of(step)
    positional = [p for p in parameters if p.kind in POSITIONAL]
    if len(positional) > 2 and (loader_index or positional[2].default is Parameter.empty):
        return batch_index, loader_index
    if any(p.kind is Parameter.VAR_POSITIONAL for p in parameters):
        return (batch_index, loader_index) if loader_index else (batch_index,)
    return (batch_index,) if len(positional) > 1 else ()


@contextmanager
def stage_set(trainer: Any, stage: str) -> Iterator[None]:
    """Make a Trainer say that it is "predicting" or "validating". Hooks ask, so as to augment."""
    if trainer is None:
        yield
        return
    before = trainer.state.stage
    setattr(trainer, stage, True)
    try:
        yield
    finally:
        trainer.state.stage = before


@contextmanager
def attributes_restored(members: Sequence[nn.Module]) -> Iterator[None]:
    """Undo what steps and hooks set on the layers, or append to their lists."""
    layers = {id(layer): layer for member in members for layer in member.modules()}.values()
    before = [(vars(layer), dict(vars(layer))) for layer in layers]
    lists = [(v, list(v)) for _, old in before for v in old.values() if type(v) is list]
    try:
        yield
    finally:
        for attributes, old in before:
            for name in attributes.keys() - old.keys():
                del attributes[name]
            attributes.update(old)
        for current, items in lists:
            current[:] = items
