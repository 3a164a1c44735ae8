"""From member outputs to a group's mean, and to the scale on which intervals are formed.

For probabilities that scale is the logit of the mean probability, log Σp - log Σ(1 - p). Both
sums are taken from logarithms, so they stay exact where p itself has rounded to 0 or 1.
"""

import math

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from cheap_ensemble._checks import check_choice

LINKS = ("identity", "softmax", "sigmoid", "probability")


def check_link(link: str) -> str:
    check_choice("link", link, LINKS)
    return link


def check_outputs_suit(link: str, outputs: Tensor) -> None:
    """`outputs` has shape (members, n, *out)."""
    if link == "softmax" and (outputs.ndim < 3 or outputs.shape[-1] < 2):
        raise ValueError(
            'link="softmax" needs two or more logits on the last axis, got outputs of shape '
            f'{tuple(outputs.shape[1:])}; for a single logit, use link="sigmoid"'
        )


def check_probabilities(outputs: Tensor) -> None:
    low, high = (float(end) for end in torch.aminmax(outputs.detach()))
    if low < 0 or high > 1 + 4 * torch.finfo(outputs.dtype).eps:
        raise ValueError(
            f'link="probability" needs outputs in [0, 1], got values from {low:g} to {high:g}; '
            'for logits, use link="softmax" or link="sigmoid"'
        )


def mean_output(outputs: Tensor, link: str) -> Tensor:
    """The mean over the members, on the first axis: of their outputs, or of their probabilities."""
    if link == "softmax":
        outputs = outputs.softmax(-1)
    elif link == "sigmoid":
        outputs = outputs.sigmoid()
    elif link == "probability":
        outputs = outputs.clamp(0, 1)
    return outputs.mean(0)


def mean_on_interval_scale(outputs: Tensor, link: str) -> Tensor:
    if link == "identity":
        return outputs.mean(0)
    log_p, log_rest = _log_probability_and_complement(outputs, link)
    return log_p.logsumexp(0) - log_rest.logsumexp(0)


def member_influence(outputs: Tensor, link: str) -> Tensor:
    """Each member's deviation from its group, as it bears on `mean_on_interval_scale`."""
    if link == "identity":
        return outputs - outputs.mean(0)
    # The delta method: (p - mean) / (mean · (1 - mean)).
    log_p, log_rest = _log_probability_and_complement(outputs, link)
    return len(outputs) * (log_p.softmax(0) - log_rest.softmax(0))


def bounds_from_interval_scale(
    low: Tensor, high: Tensor, point: Tensor, link: str
) -> tuple[Tensor, Tensor]:
    if link == "identity":
        return low, high
    # Rounding on the way through the logit must not leave the point outside its interval.
    return low.sigmoid().minimum(point), high.sigmoid().maximum(point)


def _log_probability_and_complement(outputs: Tensor, link: str) -> tuple[Tensor, Tensor]:
    if link == "sigmoid":
        return logsigmoid(outputs), logsigmoid(-outputs)
    if link == "probability":
        # Probabilities near 1 are only known to eps; the same at 0 keeps the classes alike.
        eps = torch.finfo(outputs.dtype).eps
        clipped = outputs.clamp(eps, 1 - eps)
        return clipped.log(), (-clipped).log1p()
    log_p = outputs.log_softmax(-1)
    classes = torch.arange(outputs.shape[-1], device=outputs.device)
    is_top = classes == log_p.argmax(-1, keepdim=True)
    # Only the top class can be near 1, and its complement is the sum of the others.
    others = log_p.masked_fill(is_top, -math.inf)
    return log_p, torch.where(is_top, others.logsumexp(-1, keepdim=True), (-others.exp()).log1p())
