"""Giving in-memory data the types and shapes that the model and its loss need."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any

import lightning as L
import torch
import torch.nn.functional as F
from torch import Tensor
from torch.overrides import TorchFunctionMode

from cheap_ensemble.training.data import TensorBatches, fetch
from cheap_ensemble.training.job import Job, LenientTrainerStub, TrainerStub, takes_class_labels

_DIFFERENCES = (
    *(F.mse_loss, F.l1_loss, F.smooth_l1_loss, F.huber_loss, F.gaussian_nll_loss),
    *(F.binary_cross_entropy, F.binary_cross_entropy_with_logits, F.poisson_nll_loss),
    *(torch.sub, Tensor.sub, Tensor.__sub__, Tensor.__rsub__),
)
_TRIAL_ROWS = 7


def fit_pair_to_model(job: Job, module: L.LightningModule) -> Job:
    """Cast an (X, y) pair, and shape y as (n,) or (n, 1), whichever the step does not broadcast.

    Integers stay integers where the step runs with them, as an embedding or a class label needs.
    """
    X, y = job.source.tensors or ()
    real = next(p.dtype for p in module.parameters() if p.is_floating_point())
    real = torch.float64 if job.recipe.precision == "64-true" else real
    stub = LenientTrainerStub(module.to(real).eval(), job, 1)
    head = (X[:_TRIAL_ROWS].cpu(), y[:_TRIAL_ROWS].cpu())
    if job.objective is not None and takes_class_labels(job.objective[0]):
        _check_labels(y)

    def types(values: Tensor) -> list[torch.dtype]:
        return [real] if values.is_floating_point() else [torch.int64, real]

    shapes = [y.shape[1:]] + ([(1,) if y.ndim == 1 else ()] if y.numel() == len(y) else [])
    forms = [(a, b, shape) for a in types(X) for shape in shapes for b in types(y)]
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
    return replace(job, source=job.source.with_tensors(*_convert((X, y), *form)))


def fit_validation_to_training(job: Job) -> Job:
    """Give a validation pair the types and the target shape of a training batch."""
    batch = _trial_batch(job)
    if not isinstance(batch, list | tuple) or [isinstance(t, Tensor) for t in batch] != [True] * 2:
        return job
    (X, y), source = batch, job.validation.source
    val_X, val_y = source.tensors
    if val_y[0].numel() != y[0].numel() or (
        X.ndim == 2 and X.is_floating_point() and val_X.shape[1:] != X.shape[1:]
    ):
        raise ValueError(
            f"val_data has shapes {tuple(val_X.shape)} and {tuple(val_y.shape)}, but a row of data "
            f"has shapes {tuple(X.shape[1:])} and {tuple(y.shape[1:])}"
        )
    # Fractions are never cut down to the integers that training happens to have.
    x_type, y_type = (
        val.dtype
        if val.is_floating_point() > own.is_floating_point() and val.frac().any()
        else own.dtype
        for val, own in ((val_X, X), (val_y, y))
    )
    converted = _convert(source.tensors, x_type, y_type, y.shape[1:])
    return replace(job, validation=TensorBatches(source.with_tensors(*converted)))


def _trial_batch(job: Job) -> Any:
    return fetch(job.source, (job.source.indices[: min(_TRIAL_ROWS, job.source.batch_size)], 0))


def check_first_batch(job: Job, module: L.LightningModule) -> None:
    """For a plain network, raise what its first step would, before any engine starts."""
    failure = _try_step(TrainerStub(module.eval(), job, 1), _trial_batch(job))
    if isinstance(failure, ValueError | TypeError):
        raise failure


def _convert(pair: Any, x_type: torch.dtype, y_type: torch.dtype, shape: Any) -> list[Tensor]:
    X, y = pair
    return [X.to(x_type), y.to(y_type).reshape(len(y), *shape)]


def _try_step(stub: TrainerStub, batch: Any) -> Exception | None:
    """The step's failure. One that is not about the data comes up again in training."""
    try:
        target = batch[1] if isinstance(batch, list | tuple) and len(batch) > 1 else None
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
