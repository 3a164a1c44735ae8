"""Imputation and scaling as part of the network, so that each resample refits them."""

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from cheap_ensemble.perceptron._curve_network import CurveNetwork, rows_for_ramps


class Standardized(nn.Module):
    """Fills missing inputs with means, and standardises `n_scaled` inputs and `n_targets` targets.

    The trainer calls `refit` on each member's own rows and takes the loss in standardised units.
    `forward` answers in the target's units. Columns of y after the targets are left as they are.
    """

    fill: Tensor
    shift: Tensor
    scale: Tensor
    target_shift: Tensor
    target_scale: Tensor

    def __init__(self, body: nn.Module, n_features: int, n_scaled: int, n_targets: int) -> None:
        super().__init__()
        self.body, self.n_scaled, self.n_targets = body, n_scaled, n_targets
        self.register_buffer("fill", torch.zeros(n_features))
        self.register_buffer("shift", torch.zeros(n_features))
        self.register_buffer("scale", torch.ones(n_features))
        self.register_buffer("target_shift", torch.zeros(n_targets))
        self.register_buffer("target_scale", torch.ones(n_targets))

    def refit(self, X: Tensor, y: Tensor) -> None:
        mean, spread = _moments(X)
        self.fill.copy_(mean)
        self.shift[: self.n_scaled] = mean[: self.n_scaled]
        self.scale[: self.n_scaled] = spread[: self.n_scaled]
        if self.n_targets:
            mean, spread = _moments(y.reshape(len(y), -1)[:, : self.n_targets])
            self.target_shift.copy_(mean)
            self.target_scale.copy_(spread)
        if isinstance(self.body, CurveNetwork):
            self.body.refit(self.scale_inputs(rows_for_ramps(X).to(self.fill)))

    def scale_inputs(self, x: Tensor) -> Tensor:
        return standardize(x, self.fill, self.shift, self.scale)

    def scale_targets(self, y: Tensor) -> Tensor:
        if not self.n_targets:
            return y
        others = (0, y.shape[-1] - self.n_targets if y.ndim > 1 else 0)
        return (y - F.pad(self.target_shift, others)) / F.pad(self.target_scale, others, value=1.0)

    def penalized(self, loss: Tensor) -> Tensor:
        return loss + self.body.penalty() if isinstance(self.body, CurveNetwork) else loss

    def forward(self, x: Tensor) -> Tensor:
        output = self.body(self.scale_inputs(x))
        return output * self.target_scale + self.target_shift if self.n_targets else output


def standardize(x: Tensor, fill: Tensor, shift: Tensor, scale: Tensor) -> Tensor:
    return (torch.where(x.isnan(), fill, x) - shift) / scale


def _moments(columns: Tensor) -> tuple[Tensor, Tensor]:
    """Means and standard deviations of the observed values; 0 and 1 where there is no spread."""
    columns = columns.cpu().double()
    mean = columns.nanmean(0).nan_to_num(0.0)
    spread = (columns - mean).square().nanmean(0).sqrt()
    return mean, torch.where(spread > 1e-7 * mean.abs(), spread, 1.0)
