"""The host as the ensemble's first member."""

import lightning as L
import torch
from torch import nn

from cheap_ensemble._torch import all_finite, move_unregistered
from cheap_ensemble._warn import warn
from cheap_ensemble.callback._best import best_state_of_host
from cheap_ensemble.callback._writers import leaving_no_trace
from cheap_ensemble.plan import Member
from cheap_ensemble.store import capture, restore
from cheap_ensemble.training import DivergenceError, Job, build_complete, copy_of_model

HOST = Member(0, 0)


def first_member(trainer: L.Trainer, host: L.LightningModule, job: Job, best: bool) -> nn.Module:
    """A copy, so that moving the ensemble or training the host on leaves the other alone."""
    with leaving_no_trace():
        model = _copy(host, job)
    if best and (state := best_state_of_host(trainer)) is not None:
        model.load_state_dict(state, strict=host.strict_loading)
    elif best:
        warn(
            "weights='best', but the ModelCheckpoint has no best file, so the first member has "
            "the host's last weights",
        )
    if not all(map(all_finite, model.parameters())):
        raise DivergenceError(f"{HOST}, the host, diverged: its weights are NaN or infinite")
    return model


def _copy(host: L.LightningModule, job: Job) -> nn.Module:
    try:
        model = copy_of_model(host)
    except Exception:  # it holds a tensor from a graph, or an open file
        model = build_complete(job, HOST)
        restore(model, capture(host))
    for layer in model.modules():
        move_unregistered(layer, torch.Tensor.cpu)
    return model.cpu()
