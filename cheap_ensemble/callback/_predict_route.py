"""Which of the members' outputs get the intervals under `Trainer.predict`.

They are for what `predict_step` returns. Where that is a label, or probabilities that the link
would squash a second time, they are formed from `forward`, which is checked against the step.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from cheap_ensemble._torch import (
    as_tensor,
    functions_reached,
    is_out_of_memory,
    names_in,
    preserved_random_state,
)
from cheap_ensemble.head import (
    Calling,
    CheapEnsemble,
    InputCopies,
    Link,
    MemberOutputs,
    OutputOptions,
    Place,
    Prediction,
    find_call,
    numbers_as_tensors,
    parts_of,
    trainer_call,
)


class Route(NamedTuple):
    """`agrees` takes the first member's output and what the host's step returned."""

    outputs_of: MemberOutputs
    agrees: Callable[[Tensor, Any], bool]
    warning: str | None = None
    may_give_probabilities: bool = False
    """If so, the link is settled once all the outputs are there."""


def choose_route(ensemble: CheapEnsemble, datamodule: Any, batch: Any, place: Place) -> Route:
    """From the first member's answers to one batch, which has been through the batch hooks."""
    first, options = ensemble.original[0], OutputOptions.of(ensemble)
    by_step = Calling(options, True, "as_trainer", datamodule=datamodule)
    by_forward = ensemble._outputs_of(by_step._replace(method="only_forward"))
    returned = stepped = fault = None
    try:
        with preserved_random_state():
            returned = trainer_call(first, by_step).run(batch, InputCopies(), place)
        stepped = trainer_call(first, by_step).read(returned, batch).value
    except Exception as error:
        if is_out_of_memory(error):
            raise
        fault = error
    if stepped is not None and not options.expects_logits:
        return _step_route(ensemble, by_step)

    try:
        own = numbers_as_tensors(batch)
        forwarded = find_call(first, own, by_forward.calling, place)[1].value
    except Exception:
        if fault is not None:
            raise fault from None
        return _route_of_own_values(ensemble, by_step)
    if stepped is not None and _close(forwarded, stepped):
        return _step_route(ensemble, by_step)
    parts = parts_of(returned)
    if stepped is None and options.output is None:
        for key, part in parts.items():
            if _close(forwarded, part):  # the step returns it beside, say, the targets
                chosen = by_step._replace(options=replace(options, output=key))
                return _step_route(ensemble, chosen)
    for view in _views_of_classes(options, forwarded.shape):
        for key, part in parts.items():
            if _close(view(forwarded), part) and (stepped is None or _close(stepped, part)):
                return Route(by_forward, _agreement(view, key))
    if stepped is not None:
        return _route_of_own_values(ensemble, by_step)
    return Route(
        by_forward,
        lambda *_: True,
        "callback.prediction is for what forward returns, and not for what predict_step does, "
        f"because there {fault}",
    )


def _route_of_own_values(ensemble: CheapEnsemble, calling: Calling) -> Route:
    """For a classifier's step that returns neither `forward`'s logits nor their plain classes."""
    step = functions_reached([type(ensemble.original[0])], ["predict_step"], ["forward"])
    names = names_in(*step)
    if names & {"softmax", "sigmoid"} and not names & {"log", "logit"}:  # likely no logits
        calling = calling._replace(options=replace(calling.options, link="identity"))
    return _step_route(ensemble, calling)._replace(may_give_probabilities=True)


def _step_route(ensemble: CheapEnsemble, calling: Calling) -> Route:
    reader = trainer_call(ensemble.original[0], calling)

    def agrees(first: Tensor, returned: Any) -> bool:
        return _close(first, reader.pick(returned).value)

    return Route(ensemble._outputs_of(calling), agrees)


def _agreement(view: Callable[[Tensor], Tensor], key: Any) -> Callable[[Tensor, Any], bool]:
    return lambda first, returned: _close(view(first), parts_of(returned).get(key))


def _views_of_classes(options: OutputOptions, shape: torch.Size) -> list[Callable[..., Tensor]]:
    """What a classifier's step may make of `forward`'s output: probabilities, or labels."""
    if options.link == "identity":
        return []
    link = Link.for_outputs(options, shape)
    axis = -1 if options.class_axis is None else options.class_axis
    return [
        link.probabilities,
        lambda output: output.argmax(axis),
        lambda output: link.probabilities(output) > 0.5,
    ]


def link_that_suits(prediction: Prediction, given: str) -> str:
    """For a step's own values. Logits may be negative, and probabilities are not."""
    outputs = torch.cat([prediction.original, prediction.resamples.flatten(0, 1)])
    if outputs.min() >= 0:
        return "probability" if outputs.max() <= 1 else prediction.link
    with suppress(ValueError):  # too few axes for classes
        Link.for_outputs(replace(prediction._options, link=given), outputs.shape[1:])
        return given
    return prediction.link


def _close(ours: Tensor, theirs: Any) -> bool:
    """Equal but for rounding and for axes of length 1."""
    with suppress(TypeError, ValueError):
        theirs = as_tensor("outputs", theirs)
        if ours.squeeze().shape != theirs.squeeze().shape:
            return False
        # Kernels need not repeat their last digits, and a compiled host orders its sums otherwise.
        eps = max(
            (torch.finfo(t.dtype).eps for t in (ours, theirs) if t.is_floating_point()), default=0
        )
        ours, theirs = (t.detach().cpu().double().squeeze() for t in (ours, theirs))
        tolerance = max(4 * eps, 1e-4) * float(theirs.abs().max())
        return bool(((ours - theirs).abs() <= tolerance).all())
    return False
