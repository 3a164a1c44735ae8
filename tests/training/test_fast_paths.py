"""Every fast path gives the sequential engine's members."""

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from torch import nn

from cheap_ensemble import stats
from cheap_ensemble.training.stacked.modules import _sizing as sizing
from cheap_ensemble.training.stacked.perceptrons import _sizing as perceptron_sizing
from cheap_ensemble.training.workers import _tasks
from tests.training.models import Regressor, assert_same_members, mlp, table, trainer

X, y = table()
LABELS = (y[:, 0] > 0).long() + (y[:, 0] > 2)


class ByHand(nn.Module):
    def __init__(self):
        super().__init__()
        self.first, self.last = nn.Linear(4, 8, bias=False), nn.Linear(8, 1)

    def forward(self, x):
        return self.last(torch.tanh(self.first(x.flatten(1)))).squeeze(-1)


class Residual(ByHand):
    def forward(self, x):
        return super().forward(x) + x[:, 0]


class OnlyInTraining(ByHand):
    def forward(self, x):
        hidden = self.first(x)
        return self.last(hidden.relu() if self.training else hidden.tanh())


def reused_layer():
    layer = nn.Linear(4, 4)
    return nn.Sequential(layer, nn.ReLU(), layer, nn.Linear(4, 1))


OTHERS = {
    "residual": (Residual, (X, y), {}),
    "depends on the mode": (OnlyInTraining, (X, y), {}),
    "reused layer": (reused_layer, (X, y), {}),
    "approximate GELU": (lambda: mlp(1, lambda: nn.GELU("tanh")), (X, y), {}),
    "summed loss": (mlp, (X, y), {"loss": nn.MSELoss(reduction="sum")}),
    "smoothed": (lambda: mlp(3), (X, LABELS), {"loss": nn.CrossEntropyLoss(label_smoothing=0.2)}),
    "soft labels": (lambda: mlp(4), (X, X.softmax(1)), {"loss": F.cross_entropy}),
}


def sgd(parameters):
    """Unlike Adam, it shows a wrong factor in the gradient."""
    return torch.optim.SGD(parameters, 0.003, momentum=0.5, weight_decay=0.01)


@pytest.fixture
def stacks(monkeypatch):
    """The (stacking, members) of each stack that is trained."""
    calls, train_stack = [], _tasks.train_stack

    def spy(job, stacking, members, *rest):
        calls.append((stacking, members))
        return train_stack(job, stacking, members, *rest)

    monkeypatch.setattr(_tasks, "train_stack", spy)
    return calls


@pytest.mark.parametrize("case", OTHERS)
def test_what_is_nearly_a_perceptron_is_stacked_as_any_module(case, stacks):
    make_model, data, options = OTHERS[case]
    stacked, sequential = (
        trainer(1, 1, engine=engine).fit(
            make_model, data, data, batch_size=16, optimizer=sgd, **options
        )
        for engine in ("stacked", "sequential")
    )
    assert isinstance(stacks[0][0], sizing.ModuleStacking)
    assert_same_members(stacked, sequential)
    for ours, theirs in zip(stacked._record.curves, sequential._record.curves, strict=True):
        assert ours["train"] == pytest.approx(theirs["train"], rel=1e-4)
        assert ours["val"] == pytest.approx(theirs["val"], rel=1e-4)


@pytest.mark.parametrize("make_model", [mlp, Regressor])
@pytest.mark.parametrize("size", [1, 2])
def test_the_size_of_stacks_changes_nothing(make_model, size, stacks, monkeypatch):
    groups = stats.ByGroup(np.repeat(np.arange(16), [1, 2, 3, 5] * 4))
    expected = trainer(3, 2, resampling=groups, engine="sequential").fit(make_model, (X, y))
    for kind in (sizing.ModuleStacking, perceptron_sizing.PerceptronStacking):
        monkeypatch.setattr(kind, "_most_members", lambda self, device: size)
    assert_same_members(trainer(3, 2, resampling=groups).fit(make_model, (X, y)), expected)
    assert max(len(members) for _, members in stacks) == size


def test_a_stack_that_runs_out_of_memory_is_split(stacks, monkeypatch):
    expected = trainer().fit(Regressor, (X, y))
    spy = _tasks.train_stack

    def with_little_memory(job, stacking, members, *rest):
        if len(members) > 2:
            torch.empty(2**60, dtype=torch.uint8)
        return spy(job, stacking, members, *rest)

    monkeypatch.setattr(_tasks, "train_stack", with_little_memory)
    assert_same_members(trainer().fit(Regressor, (X, y)), expected)
    assert [len(members) for _, members in stacks] == [6, 1, 2, 1, 2]
