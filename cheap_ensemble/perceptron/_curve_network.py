"""A perceptron behind a learned curve and a learned gate for each input."""

import torch
import torch.nn.functional as F
from torch import Tensor, nn

# The quantiles of this many rows place the ramps well enough.
_MOST_ROWS_SORTED = 2048


class CurveNetwork(nn.Module):
    """`layers(u) + linear(u)`, where `u = gates * (x + curves(x))`.

    Each of the first `n_curves` inputs has a curve: a sum of `n_ramps` ramps, which rise one after
    the other between quantiles of that input. An L1 penalty on the ramps' heights keeps a curve
    flat unless the data bend it, and one on the gates shuts out inputs that do not matter.
    """

    centres: Tensor
    slopes: Tensor

    def __init__(
        self,
        layers: nn.Sequential,
        linear: nn.Linear,
        n_curves: int,
        n_ramps: int,
        height_penalty: float,
        gate_penalty: float,
    ) -> None:
        super().__init__()
        self.layers, self.linear = layers, linear
        self.gates = nn.Parameter(torch.ones(linear.in_features))
        self.heights = nn.Parameter(torch.zeros(n_curves, n_ramps))
        self.penalties = {"heights": height_penalty, "gates": gate_penalty}
        # Until `refit`, this holds each network's own offset of the ramps, so that the ensemble's
        # mean has finer steps than any member.
        self.register_buffer("centres", torch.rand(n_curves, 1).repeat(1, n_ramps))
        self.register_buffer("slopes", torch.zeros(n_curves, n_ramps))

    def refit(self, x: Tensor) -> None:
        """Place the ramps. This is called once, on a new network."""
        n_curves, n_ramps = self.heights.shape
        ordered = x[:, :n_curves].T.sort().values
        levels = (torch.arange(n_ramps + 1) - self.centres[:, :1]) / (n_ramps - 1)
        knots = ordered.gather(1, (levels.clamp(0, 1) * (len(x) - 1)).round().long())
        widths = knots.diff()
        self.centres.copy_(knots[:, :-1] + widths / 2)
        self.slopes.copy_(torch.where(widths > 1e-6, 1 / widths, 0.0))

    def penalty(self) -> Tensor:
        terms = [size * getattr(self, name).abs().sum() for name, size in self.penalties.items()]
        return torch.stack(terms).sum()

    def forward(self, x: Tensor) -> Tensor:
        curves = (ramps(x, self.centres, self.slopes) * self.heights).sum(-1)
        gated = self.gates * (x + F.pad(curves, (0, x.shape[-1] - curves.shape[-1])))
        return self.layers(gated) + self.linear(gated)


def ramps(x: Tensor, centres: Tensor, slopes: Tensor) -> Tensor:
    """From inputs of shape (..., n_inputs), values in ±1/2 of shape (..., n_curves, n_ramps)."""
    return ((x[..., : centres.shape[-2], None] - centres) * slopes).clamp(-0.5, 0.5)


def rows_for_ramps(X: Tensor) -> Tensor:
    if len(X) <= _MOST_ROWS_SORTED:
        return X
    return X[torch.randint(len(X), (_MOST_ROWS_SORTED,))]
