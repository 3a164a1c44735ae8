"""From member outputs to a group's mean, and to the scale on which intervals are formed.

For probabilities that scale starts from the logit of the mean probability, log Σp - log Σ(1 - p).
Both sums are taken from logarithms, so they stay exact where p itself has rounded to 0 or 1.
A network's noise in a logit grows with the logit. 2·asinh(logit / 2) evens that out: it is the
logit near 0, and its logarithm far from 0.
"""

import math
from typing import NamedTuple, Self

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from cheap_ensemble._warn import warn
from cheap_ensemble.head._diagnostics import IntervalWarning
from cheap_ensemble.head._options import OutputOptions

_KNEE = 2.0
# Here every probability has long been 0 or 1, and sinh and its gradient are still finite.
_LARGEST_ASINH = 30.0


class Link(NamedTuple):
    """`axis` is that of the classes, counted from the end. Members lie on the first axis."""

    name: str
    axis: int
    probability_scale: str

    @classmethod
    def for_outputs(cls, options: OutputOptions, shape: torch.Size) -> Self:
        """`shape` is that of one member's output, (n, *out)."""
        if options.link != "softmax":
            return cls(options.link, -1, options.probability_scale)
        axis = -1 if options.class_axis is None else options.class_axis
        axis = axis - len(shape) if axis > 0 else axis
        if options.class_axis is not None and not -len(shape) < axis < 0:
            raise ValueError(
                f"class_axis={options.class_axis} is no axis after the rows' in outputs of shape "
                f"{tuple(shape)}"
            )
        if len(shape) < 2 or shape[axis] < 2:
            place = "the last axis" if axis == -1 else f"axis {options.class_axis}"
            raise ValueError(
                f'link="softmax" needs two or more logits on {place}, got outputs of shape '
                f'{tuple(shape)}; for a single logit, use link="sigmoid"'
            )
        return cls(options.link, axis, options.probability_scale)

    def probabilities(self, outputs: Tensor) -> Tensor:
        """With the identity link, the outputs themselves."""
        if self.name == "softmax":
            return outputs.softmax(self.axis)
        if self.name == "sigmoid":
            return outputs.sigmoid()
        return outputs.clamp(0, 1) if self.name == "probability" else outputs

    def mean_output(self, outputs: Tensor) -> Tensor:
        return self.probabilities(outputs).mean(0)

    def mean_on_interval_scale(self, outputs: Tensor) -> Tensor:
        if self.name == "identity":
            return outputs.mean(0)
        log_p, log_rest = self._log_probability_and_complement(outputs)
        logit = log_p.logsumexp(0) - log_rest.logsumexp(0)
        return logit if self.probability_scale == "logit" else _KNEE * (logit / _KNEE).asinh()

    def member_influence(self, outputs: Tensor) -> Tensor:
        """Each member's deviation from its group, as it bears on `mean_on_interval_scale`."""
        if self.name == "identity":
            return outputs - outputs.mean(0)
        # The delta method: (p - mean) / (mean · (1 - mean)), times the slope of the scale.
        log_p, log_rest = self._log_probability_and_complement(outputs)
        influence = len(outputs) * (log_p.softmax(0) - log_rest.softmax(0))
        if self.probability_scale == "logit":
            return influence
        return influence / (self.mean_on_interval_scale(outputs) / _KNEE).cosh()

    def bounds(self, low: Tensor, high: Tensor, point: Tensor) -> tuple[Tensor, Tensor]:
        """From the interval's scale back to that of `point`."""
        if self.name == "identity":
            return low, high
        if self.probability_scale == "asinh":
            low, high = (
                _KNEE * (end / _KNEE).clamp(-_LARGEST_ASINH, _LARGEST_ASINH).sinh()
                for end in (low, high)
            )
        # Rounding on the way through the logit must not leave the point outside its interval.
        return low.sigmoid().minimum(point), high.sigmoid().maximum(point)

    def _log_probability_and_complement(self, outputs: Tensor) -> tuple[Tensor, Tensor]:
        if self.name == "sigmoid":
            return logsigmoid(outputs), logsigmoid(-outputs)
        if self.name == "probability":
            # Probabilities near 1 are only known to eps; the same at 0 keeps the classes alike.
            eps = torch.finfo(outputs.dtype).eps
            clipped = outputs.clamp(eps, 1 - eps)
            return clipped.log(), (-clipped).log1p()
        log_p = outputs.movedim(self.axis, -1).log_softmax(-1)
        classes = torch.arange(log_p.shape[-1], device=outputs.device)
        is_top = classes == log_p.argmax(-1, keepdim=True)
        # Only the top class can be near 1, and its complement is the sum of the others.
        others = log_p.masked_fill(is_top, -math.inf)
        log_rest = torch.where(is_top, others.logsumexp(-1, keepdim=True), (-others.exp()).log1p())
        return log_p.movedim(-1, self.axis), log_rest.movedim(-1, self.axis)


def warn_if_class_axis_is_a_guess(options: OutputOptions, shape: torch.Size) -> None:
    if options.link == "softmax" and options.class_axis is None and len(shape) > 2:
        warn(
            f'link="softmax" takes the last axis for the classes, in outputs of shape '
            f"(n, {', '.join(map(str, shape[1:]))}). Pass class_axis=1 for (n, classes, ...), as "
            "cross-entropy takes them, or class_axis=-1 to keep the last axis",
            IntervalWarning,
        )


def check_probabilities(outputs: Tensor) -> None:
    low, high = (float(end) for end in torch.aminmax(outputs.detach()))
    if low < 0 or high > 1 + 4 * torch.finfo(outputs.dtype).eps:
        raise ValueError(
            f'link="probability" needs outputs in [0, 1], got values from {low:g} to {high:g}; '
            'for logits, use link="softmax" or link="sigmoid"'
        )
