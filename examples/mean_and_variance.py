"""
A network that predicts its own noise
=====================================

The classic deep ensemble returns a mean and a variance. Each gets an interval, and together they
give a range for a new observation that is wide where the data is noisy.

The data is the fuel economy of 392 cars (Auto MPG, from the UCI repository), as mlxtend ships it.
"""

import matplotlib.pyplot as plt
import torch
from mlxtend.data import autompg_data
from torch import nn

import cheap_ensemble as ce
from cheap_ensemble import plots

features, mpg = (torch.tensor(values).float() for values in autompg_data())
weight = features[:, 3:4]


class MeanAndVariance(nn.Module):
    def __init__(self):
        super().__init__()
        self.net = nn.Sequential(nn.Linear(1, 16), nn.Tanh(), nn.Linear(16, 2))

    def forward(self, pounds):
        mean, log_deviation = self.net((pounds - 3000) / 1000).unbind(1)
        return torch.distributions.Normal(23 + 8 * mean, 4 * log_deviation.exp())


ensemble = ce.EnsembleTrainer(n_members=3, n_resamples=8, max_epochs=60, progress=False).fit(
    MeanAndVariance,
    (weight, mpg),
    batch_size=100,
    loss=lambda normal, target: -normal.log_prob(target).mean(),
    optimizer=lambda parameters: torch.optim.Adam(parameters, 1e-2),
)

# %%
# Intervals are for a distribution's mean, unless ``output`` picks another part. Its variance is
# taken as the noise, so ``observation_range`` needs no calibration rows. It then trusts that
# variance, and that the noise is normal.

grid = torch.linspace(1600, 5200, 100)[:, None]
mean = ensemble.predict(grid)
noise = ensemble.predict(grid, output="stddev")
low, high = mean.observation_range(coverage=0.9)

_, (left, right) = plt.subplots(1, 2, figsize=(9, 4), layout="constrained")
left.fill_between(grid[:, 0], low, high, color="0.9", label="90% range for a new car")
plots.band(grid, mean, data=(weight, mpg), feature="weight (lb)", name="mpg", ax=left)
plots.band(grid, noise, feature="weight (lb)", name="standard deviation of mpg", ax=right)
plt.show()
