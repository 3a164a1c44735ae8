"""Giving in-memory data the types and shapes that the model and its loss need."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from itertools import product
from typing import Any

import lightning as L
import numpy as np
import torch
import torch.nn.functional as F
from lightning.fabric.utilities import move_data_to_device
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from cheap_ensemble._torch import all_finite
from cheap_ensemble.perceptron import Standardized
from cheap_ensemble.stats import Rows
from cheap_ensemble.training.data import Source, TensorBatches, fetch
from cheap_ensemble.training.job import (
    Job,
    LenientTrainerStub,
    TrainerStub,
    returned_loss,
    takes_class_labels,
    users_model,
)

_DIFFERENCES = (
    *(F.mse_loss, F.l1_loss, F.smooth_l1_loss, F.huber_loss, F.gaussian_nll_loss),
    *(F.binary_cross_entropy, F.binary_cross_entropy_with_logits, F.poisson_nll_loss),
    *(torch.sub, Tensor.sub, Tensor.__sub__, Tensor.__rsub__),
)
_TRIAL_ROWS = 7
_MOST_NAN_ROWS = 64


def fit_pair_to_model(job: Job, module: L.LightningModule) -> Job:
    """Cast the arrays, and shape y as (n,) or (n, 1), whichever the step does not broadcast.

    Integers stay integers where the step runs with them, as an embedding or a class label needs.
    """
    *inputs, y = tensors = job.source.tensors or ()
    real = next(p.dtype for p in module.parameters() if p.is_floating_point())
    real = torch.float64 if job.recipe.precision == "64-true" else real
    stub = LenientTrainerStub(module.to(real).eval(), job, 1)
    head = _on_device_of(module, [tensor[:_TRIAL_ROWS] for tensor in tensors])
    if job.objective is not None and takes_class_labels(job.objective[0]):
        _check_labels(y)

    def types(values: Tensor) -> list[torch.dtype]:
        return [real] if values.is_floating_point() else [torch.int64, real]

    shapes = [y.shape[1:]] + ([(1,) if y.ndim == 1 else ()] if y.numel() == len(y) else [])
    input_types = product(*map(types, inputs))
    forms = [(a, b, shape) for a in input_types for shape in shapes for b in types(y)]
    failures = {}
    for form in forms:
        if (failure := _try_step(stub, _convert(head, *form))) is None:
            break
        failures[form] = failure
    else:
        sound = [form for form in forms if not isinstance(failures[form], _BroadcastError)]
        if not sound:
            raise ValueError(str(failure))
        form = sound[0]
    return replace(job, source=job.source.with_tensors(*_convert(tensors, *form)))


def fit_validation_to_training(job: Job) -> Job:
    """Give a validation pair the types and the target shape of a training batch."""
    batch = trial_batch(job)
    source = job.validation.source
    if not isinstance(batch, list | tuple) or not all(isinstance(t, Tensor) for t in batch):
        return job
    if len(batch) != len(source.tensors):
        return job
    (*inputs, y), (*val_inputs, val_y) = batch, source.tensors
    for X, val_X in zip(inputs, val_inputs, strict=True):
        if val_y[0].numel() != y[0].numel() or (
            X.ndim == 2 and X.is_floating_point() and val_X.shape[1:] != X.shape[1:]
        ):
            raise ValueError(
                f"val_data has shapes {tuple(val_X.shape)} and {tuple(val_y.shape)}, but a row of "
                f"data has shapes {tuple(X.shape[1:])} and {tuple(y.shape[1:])}"
            )
    # Fractions are never cut down to the integers that training happens to have.
    *x_types, y_type = (
        val.dtype
        if val.is_floating_point() > own.is_floating_point() and val.frac().any()
        else own.dtype
        for val, own in zip(source.tensors, batch, strict=True)
    )
    converted = _convert(source.tensors, x_types, y_type, y.shape[1:])
    return replace(job, validation=TensorBatches(source.with_tensors(*converted)))


def trial_batch(job: Job) -> Any:
    return fetch(job.source, (job.source.indices[: min(_TRIAL_ROWS, job.source.batch_size)], 0))


def check_first_batch(job: Job, module: L.LightningModule) -> None:
    """For a plain network, raise what its first step would, before any engine starts."""
    batch = _on_device_of(module, trial_batch(job))
    failure = _try_step(TrainerStub(module.eval(), job, 1), batch)
    if isinstance(failure, TypeError) and isinstance(batch, list | tuple) and len(batch) > 2:
        failure.add_note(f"Of a batch's {len(batch)} parts, all but the last go to forward.")
    if isinstance(failure, ValueError | TypeError):
        raise failure


def masks_nan(
    job: Job, module: L.LightningModule, source: Source, position: int, indices: Rows
) -> bool:
    """Whether a step stays finite on rows in which the tensor at `position` has NaN."""
    if isinstance(users_model(module), Standardized):
        return position == 0
    tensors = source.tensors or ()
    # The first row with NaN in each column, among others: a loss may need some values present.
    columns = tensors[position][indices].isnan().reshape(len(indices), -1).cpu()
    firsts = columns.byte().argmax(0).unique()[:_MOST_NAN_ROWS].numpy()
    complete = np.setdiff1d(source.indices, indices)[:_TRIAL_ROWS]
    chosen = np.concatenate([indices[firsts], complete, indices[:_TRIAL_ROWS]])
    batch = [tensor[chosen] for tensor in tensors]
    batch = [
        t if i == position or not t.is_floating_point() else _filled(t) for i, t in enumerate(batch)
    ]
    module.zero_grad()
    try:
        stub = LenientTrainerStub(module.eval(), job, 1)
        loss = returned_loss(stub.step(_on_device_of(module, batch), 0))
        loss.backward()
    except Exception:
        return False
    gradients = [p.grad for p in module.parameters() if p.grad is not None]
    return all(all_finite(values.to_dense()) for values in (loss, *gradients))


def _filled(values: Tensor) -> Tensor:
    return values.nan_to_num(0.0, 0.0, 0.0)


def _on_device_of(module: nn.Module, batch: Any) -> Any:
    """A factory may return its model on an accelerator."""
    return move_data_to_device(batch, next(module.parameters()).device)


def _convert(tensors: Any, x_types: Any, y_type: torch.dtype, shape: Any) -> list[Tensor]:
    *inputs, y = tensors
    converted = [X.to(dtype) for X, dtype in zip(inputs, x_types, strict=True)]
    return [*converted, y.to(y_type).reshape(len(y), *shape)]


def _try_step(stub: TrainerStub, batch: Any) -> Exception | None:
    """The step's failure. One that is not about the data comes up again in training."""
    try:
        target = batch[-1] if isinstance(batch, list | tuple) and len(batch) > 1 else None
        with _BroadcastGuard(target):
            output = stub.step(batch, 0)
        # Integer targets can pass a loss and fail only in its backward pass.
        if isinstance(target, Tensor) and not target.is_floating_point():
            with suppress(AttributeError):
                (output["loss"] if isinstance(output, dict) else output).backward()
    except Exception as error:
        return error
    return None


def _check_labels(y: Tensor) -> None:
    if y.is_floating_point() and y.numel() == len(y) and len(bad := y[y != y.round()]):
        raise ValueError(f"y must hold class labels for cross-entropy, got {bad[0].item()}")


class _BroadcastError(ValueError):
    pass


class _BroadcastGuard(TorchFunctionMode):
    """Catches a difference between the target and an output of shapes (n,) and (n, 1)."""

    def __init__(self, target: Any) -> None:
        super().__init__()
        self._targets = [target]  # and what has been made from it, as by y.float() or y.log()

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        operands = [value for value in args[:2] if isinstance(value, Tensor)]
        on_target = any(operand is target for operand in operands for target in self._targets)
        if on_target and func in _DIFFERENCES:
            shapes = sorted((tuple(t.shape) for t in operands), key=len)
            crossed = len(shapes) == 2 and len(shapes[0]) == 1 and shapes[1] == (*shapes[0], 1)
            if crossed and shapes[0] != (1,):
                raise _BroadcastError(
                    f"the loss would broadcast shapes {shapes[0]} and {shapes[1]} into a square: "
                    "give the output and the target y the same shape"
                )
        result = func(*args, **(kwargs or {}))
        if on_target and isinstance(result, Tensor) and not result.requires_grad:
            self._targets.append(result)
        return result
