"""Member outputs by group, and the tensor arithmetic that `forward` and `Prediction` share."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from cheap_ensemble._torch import all_finite, as_tensor, at_least_single
from cheap_ensemble.head._diagnostics import Spread
from cheap_ensemble.head._links import Link, check_probabilities
from cheap_ensemble.head._members import member_name
from cheap_ensemble.stats import ConfidenceInterval, interval_from_means


class Groups(NamedTuple):
    """No method here branches on a tensor's values, so torch.export can trace them."""

    original: Tensor
    resamples: Tensor
    rho: float
    scale: float
    link: Link

    def point(self) -> Tensor:
        return self.link.mean_output(self.original)

    def resample_means(self) -> Tensor:
        return torch.stack([self.link.mean_output(g) for g in self.resamples])

    def means_on_interval_scale(self) -> tuple[Tensor, Tensor]:
        # Group by group, so that equal groups get equal means whatever the order of summation.
        point, *means = (
            self.link.mean_on_interval_scale(group) for group in (self.original, *self.resamples)
        )
        return point, torch.stack(means)

    def interval(
        self, method: str, confidence_level: float, alternative: str
    ) -> ConfidenceInterval:
        low, high = interval_from_means(
            *self.means_on_interval_scale(),
            rho=self.rho,
            method=method,
            confidence_level=confidence_level,
            alternative=alternative,
            scale=self.scale,
        )
        return ConfidenceInterval(*self.link.bounds(low, high, self.point()))

    def spread(self) -> Spread:
        point, means = self.means_on_interval_scale()
        within = [self.link.member_influence(group) for group in (self.original, *self.resamples)]
        return Spread(means - point, torch.cat(within), len(self.original), self.resamples.shape[1])


def checked_outputs(original: Any, resamples: Any, link: str) -> tuple[Tensor, Tensor]:
    original, resamples = as_tensor("original", original), as_tensor("resamples", resamples)
    if original.ndim < 1 or resamples.ndim < 2 or original.shape[1:] != resamples.shape[2:]:
        raise ValueError(
            "original must have shape (R0, n, *out) and resamples (B, R, n, *out), "
            f"got {tuple(original.shape)} and {tuple(resamples.shape)}"
        )
    if not original.numel() or not resamples.numel():
        raise ValueError(
            f"original and resamples must not be empty, got the shapes {tuple(original.shape)} "
            f"and {tuple(resamples.shape)}"
        )
    dtype = at_least_single(torch.promote_types(original.dtype, resamples.dtype))
    original, resamples = original.to(dtype), resamples.to(dtype)
    for index, outputs in enumerate([*original, *(m for group in resamples for m in group)]):
        if not all_finite(outputs):
            name = member_name(index, len(original), resamples.shape[1])
            raise ValueError(f"{name} gave NaN or an infinite value")
    if link == "probability":
        check_probabilities(original)
        check_probabilities(resamples)
    return original, resamples
