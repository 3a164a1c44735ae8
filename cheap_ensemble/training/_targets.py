"""Giving in-memory data the types and shapes that the model and its loss need."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.overrides import TorchFunctionMode

from cheap_ensemble.plan import Member
from cheap_ensemble.training._batches import fetch
from cheap_ensemble.training._data import Source, TensorBatches
from cheap_ensemble.training._factory import with_layers
from cheap_ensemble.training._job import Job
from cheap_ensemble.training._stand_in import StandIn
from cheap_ensemble.training._supervised import takes_class_labels

_DIFFERENCES = (
    *(F.mse_loss, F.l1_loss, F.smooth_l1_loss, F.huber_loss, F.gaussian_nll_loss),
    *(F.binary_cross_entropy, F.binary_cross_entropy_with_logits, F.poisson_nll_loss),
    *(torch.sub, Tensor.sub, Tensor.__sub__, Tensor.__rsub__),
)
_TRIAL_ROWS = 7


def fit_pair_to_model(job: Job, convert_validation: bool) -> Job:
    """Cast an (X, y) pair, and shape y as (n,) or (n, 1), whichever the step does not broadcast.

    Integers stay integers where the step runs with them, as an embedding or a class label needs.
    """
    X, y = job.source.tensors or ()
    module = with_layers(job, job.build(Member(0, 0)))
    real = next(p.dtype for p in module.parameters() if p.is_floating_point())
    real = torch.float64 if job.recipe.precision == "64-true" else real
    stand_in = StandIn(module.to(real).eval(), job, 1)
    head = (X[:_TRIAL_ROWS].cpu(), y[:_TRIAL_ROWS].cpu())
    if job.objective is not None and takes_class_labels(job.objective[0]):
        _check_labels(y)

    def types(values: Tensor) -> list[torch.dtype]:
        return [real] if values.is_floating_point() else [torch.int64, real]

    shapes = [y.shape[1:]] + ([(1,) if y.ndim == 1 else ()] if y.numel() == len(y) else [])
    forms = [(a, b, shape) for a in types(X) for shape in shapes for b in types(y)]
    chosen, failures = forms[0], []
    for form in forms:
        failure = _try_step(stand_in, _convert(head, *form))
        if failure is None:
            chosen = form
            break
        failures.append(failure)
    else:
        for failure in failures:
            if isinstance(failure, _Broadcast):
                raise ValueError(str(failure))

    def converted(source: Source) -> Source:
        return source.with_tensors(*_convert(source.tensors or (), *chosen))

    job = replace(job, source=converted(job.source))
    if convert_validation:
        _check_like_training(job.validation.source, X, y)
        job = replace(job, validation=TensorBatches(converted(job.validation.source)))
    return job


def check_first_batch(job: Job) -> None:
    """For a plain network, raise what its first step would, before any engine starts."""
    module = job.build(Member(0, 0))
    rows = job.source.indices[: min(_TRIAL_ROWS, job.source.batch_size)]
    batch = fetch(job.source, (rows, 0))
    failure = _try_step(StandIn(module.eval(), job, 1), batch)
    if isinstance(failure, ValueError | TypeError):
        raise failure


def _convert(pair: Any, x_type: torch.dtype, y_type: torch.dtype, shape: Any) -> list[Tensor]:
    X, y = pair
    return [X.to(x_type), y.to(y_type).reshape(len(y), *shape)]


def _try_step(stand_in: StandIn, batch: Any) -> Exception | None:
    """The step's failure. One that is not about the data comes up again in training."""
    try:
        target = batch[1] if isinstance(batch, list | tuple) and len(batch) > 1 else None
        with _BroadcastGuard(target):
            output = stand_in.step(batch, 0)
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


def _check_like_training(validation: Source, X: Tensor, y: Tensor) -> None:
    val_X, val_y = validation.tensors or ()
    if val_y[0].numel() != y[0].numel() or (X.ndim == 2 and val_X.shape[1:] != X.shape[1:]):
        raise ValueError(
            f"val_data has shapes {tuple(val_X.shape)} and {tuple(val_y.shape)}, which do not "
            f"match data's {tuple(X.shape)} and {tuple(y.shape)}"
        )


class _Broadcast(ValueError):
    pass


class _BroadcastGuard(TorchFunctionMode):
    """Catches a difference between the target and an output of shapes (n,) and (n, 1)."""

    def __init__(self, target: Any) -> None:
        super().__init__()
        self._address = target.data_ptr() if isinstance(target, Tensor) else None

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        operands = [value for value in args[:2] if isinstance(value, Tensor)]
        if func in _DIFFERENCES and any(t.data_ptr() == self._address for t in operands):
            shapes = sorted((tuple(t.shape) for t in operands), key=len)
            crossed = len(shapes) == 2 and len(shapes[0]) == 1 and shapes[1] == (*shapes[0], 1)
            if crossed and shapes[0] != (1,):
                raise _Broadcast(
                    f"the loss would broadcast shapes {shapes[0]} and {shapes[1]} into a square: "
                    "give the output and the target y the same shape"
                )
        return func(*args, **(kwargs or {}))
