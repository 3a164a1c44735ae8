"""Trials on one batch, which warn early of a prediction that would fail or mislead."""

import warnings
from contextlib import suppress
from itertools import chain
from typing import Any

import torch
from torch import Tensor, nn

from cheap_ensemble._torch import (
    global_state_restored,
    overrides,
    preserved_random_state,
    trainer_attached,
    uncompiled,
)
from cheap_ensemble._warn import warn
from cheap_ensemble.head._batches import Batches, arrays_in, numbers_as_tensors
from cheap_ensemble.head._calling import Calling, Place, dtype_and_device
from cheap_ensemble.head._copies import InputCopies
from cheap_ensemble.head._diagnostics import IntervalWarning
from cheap_ensemble.head._hooks import batch_hooks_of, through_batch_hooks
from cheap_ensemble.head._inputs import trial_copy, watch_training_inputs
from cheap_ensemble.head._links import Link, warn_if_class_axis_is_a_guess
from cheap_ensemble.head._options import OutputOptions
from cheap_ensemble.head._outputs import MemberOutputs
from cheap_ensemble.head._parts import OutputError


def warn_about_output(
    model: nn.Module, batch: Any, options: OutputOptions, datamodule: Any = None
) -> None:
    """Before training, warn if `options` do not suit what the model returns.

    `batch` is as the training loader yields it. A copy of the model runs, and nothing is raised:
    a model may well need other batches to predict, and the choice can still be made later.
    """
    inputs = watch_training_inputs(model, batch, datamodule)
    # A predict_step may write files, so it does not run before the user asks for it.
    calling = Calling(options, True, "only_forward", False, inputs, datamodule)
    shape: torch.Size | None = None
    try:
        with global_state_restored(), torch.no_grad():
            warnings.simplefilter("ignore")
            trial = trial_copy(model)
            outputs_of = MemberOutputs([trial], "the model".format, calling)
            with trainer_attached([trial], None, datamodule):
                shape = next(outputs_of(numbers_as_tensors(batch), Place())).value.shape
        Link.for_outputs(options, shape)
    except Exception as error:
        if shape is not None or isinstance(error, OutputError):
            has_step = overrides(uncompiled(model), "predict_step") and shape is None
            unless = ", unless predict_step returns one tensor" if has_step else ""
            warn(
                f"ensemble.predict will not work as it stands{unless}: {error}. Training goes on, "
                "and you can also choose afterwards, in predict or as the ensemble's attributes",
                IntervalWarning,
            )
    else:
        warn_if_class_axis_is_a_guess(options, shape)


def warn_if_hooks_are_skipped(member: nn.Module, datamodule: Any, batches: Batches) -> Batches:
    """For inputs that go straight to `forward`. Returns the batches, with none used up."""
    hooks = batch_hooks_of(member) + batch_hooks_of(datamodule)
    stream = iter(batches.stream)
    if not hooks or (first := next(stream, None)) is None:
        return batches
    if not _hooks_leave_alone(member, datamodule, first):
        warn(
            f"X goes to the members as it is, without the batch hook {hooks[-1]}: to have the "
            "hooks applied, pass a DataLoader or Dataset with batches like those of training",
            IntervalWarning,
        )
    return batches._replace(stream=chain([first], stream))


def _hooks_leave_alone(member: nn.Module, datamodule: Any, inputs: Any) -> bool:
    """Many hooks only move the batch, or augment it in training."""
    before = arrays_in(inputs)
    parts = [inputs] if isinstance(inputs, Tensor) else inputs
    packings = [[*parts, before[0]], parts] if isinstance(parts, list | tuple) else [parts]
    device = dtype_and_device(member)[1] or torch.device("cpu")
    for batch in packings:
        with suppress(Exception), preserved_random_state(), torch.no_grad():
            own = InputCopies().of_batch(batch)
            after = arrays_in(through_batch_hooks(member, datamodule, own, device, 0))
            return all(torch.equal(a.to(b), b) for a, b in zip(after, before, strict=False))
    return False
