"""The job whose run the release was stopped in, with the folder stopped_run_1 as its run_dir."""

import torch
from torch import nn

import cheap_ensemble as ce

X = torch.sin(torch.arange(120.0) ** 2).view(40, 3)
y = X[:, :1] * X[:, 1:2] + X[:, 2:]


def network():
    return nn.Sequential(nn.Linear(3, 5), nn.Tanh(), nn.Linear(5, 1))


def optimizer(parameters):
    adam = torch.optim.Adam(parameters, 0.03)
    return [adam], [torch.optim.lr_scheduler.StepLR(adam, 3, 0.7)]


def fit(run_dir):
    trainer = ce.EnsembleTrainer(2, 1, max_epochs=12, patience=2, run_dir=run_dir, progress=False)
    return trainer.fit(network, (X, y), (X, 0.8 * y), batch_size=16, optimizer=optimizer)
