"""Perceptrons come out as the sequential engine's members, or leave the perceptron path."""

import gc
import itertools
import json
import random
import shutil
import threading
import weakref
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from lightning.pytorch.callbacks import EarlyStopping
from torch import nn, optim
from torch.optim.lr_scheduler import LambdaLR, OneCycleLR
from torch.utils.data import DataLoader, Subset, TensorDataset

import cheap_ensemble as ce
from cheap_ensemble import stats
from cheap_ensemble.perceptron import CurveNetwork, Kernel, Standardized, TableLoss
from cheap_ensemble.plan import MemberCounts, Plan
from cheap_ensemble.training.resume import Checkpoint
from cheap_ensemble.training.stacked.perceptrons import _loop, _sizing
from tests.perceptron import stopped_job
from tests.training.models import N_ROWS, LazyRows, adam, assert_same_members, members, mlp, table
from tests.training.models import trainer as any_trainer

X, y = table()
LABELS = (y[:, 0] > 0).long() + (y[:, 0] > 2)
SOME_IGNORED = torch.where(torch.arange(N_ROWS) % 3 == 0, -100, LABELS)
WITH_GAPS = torch.where(X > 1.2, torch.nan, 10 * X + 3)
WEIGHTS = torch.linspace(0.1, 2, N_ROWS)[:, None]
trainer = partial(any_trainer, 1, 1)


@pytest.fixture
def runs(monkeypatch):
    """The stacks that took the perceptron path."""
    made, real = [], _loop._PerceptronRun
    monkeypatch.setattr(_loop, "_PerceptronRun", lambda *a: made.append(real(*a)) or made[-1])
    return made


def sgd(parameters):
    """Unlike Adam, it shows a wrong factor in the gradient."""
    return optim.SGD(parameters, 0.003, momentum=0.5, weight_decay=0.01)


def assert_engines_agree(make_model, data, val_data=None, options=None, **fit):
    auto, sequential = (
        trainer(engine=engine, **options or {}).fit(make_model, data, val_data, **fit)
        for engine in ("auto", "sequential")
    )
    assert_same_members(auto, sequential, 2e-5)
    for ours, theirs in zip(auto._record.curves, sequential._record.curves, strict=True):
        assert ours["train"] == pytest.approx(theirs["train"], rel=1e-4)
        assert ours["val"] == pytest.approx(theirs["val"], rel=1e-4)
    return auto


class ByHand(nn.Module):
    def __init__(self):
        super().__init__()
        self.first, self.last = nn.Linear(4, 8, bias=False), nn.Linear(8, 1)

    def between(self, hidden):
        return torch.tanh(hidden)

    def forward(self, x):
        return self.last(self.between(self.first(x.flatten(1)))).squeeze(-1)


def by_hand(between):
    return type("Changed", (ByHand,), {"between": between})


def deep():
    hidden = nn.Linear(4, 8), nn.SiLU(), nn.Linear(8, 1), nn.GELU(), nn.Linear(1, 5), nn.ReLU(True)
    return nn.Sequential(*hidden, nn.Linear(5, 2))


def curves(n_outputs, n_targets):
    body = CurveNetwork(mlp(n_outputs, nn.GELU), nn.Linear(4, n_outputs), 3, 5, 0.001, 0.02)
    return Standardized(body, 4, 3, n_targets)


PERCEPTRONS = {
    "own class": (ByHand, (X.view(-1, 2, 2), y), nn.MSELoss()),
    "deep, two targets": (deep, (X, torch.cat([y, -y], 1)), None),
    "ignored labels": (partial(mlp, 3), (X, SOME_IGNORED), F.cross_entropy),
    "lazy data": (mlp, LazyRows(X, y, noise=0.5), None),
    "curves and weights": (
        partial(curves, 1, 1),
        (WITH_GAPS, torch.cat([100 * y, WEIGHTS], 1)),
        TableLoss(weighted=True),
    ),
    "two class targets": (
        partial(curves, 5, 0),
        (WITH_GAPS, torch.column_stack([LABELS, LABELS > 0, WEIGHTS])),
        TableLoss((3, 2), weighted=True),
    ),
}


@pytest.mark.parametrize("case", PERCEPTRONS)
def test_same_members(case, either_path, runs):
    make_model, data, loss = PERCEPTRONS[case]
    val_data = data if isinstance(data, tuple) else LazyRows(X, y)
    for size, optimizer in [(16, adam), (100, sgd)]:
        fit = {"batch_size": size, "optimizer": optimizer, "loss": loss}
        assert assert_engines_agree(make_model, data, val_data, **fit).engine == "stacked"
    assert [bool(run.kernel) for run in runs] == [either_path == "kernel", False]


def test_the_kernel_counts_a_full_batchs_repeated_rows(library, runs):
    data, loss = (X, SOME_IGNORED), F.cross_entropy
    assert_engines_agree(partial(mlp, 3), data, batch_size=100, optimizer=adam, loss=loss)
    assert runs[0].kernel


def groups_and_cycle(parameters):
    first, _, *rest = parameters
    groups = [{"params": [first], "weight_decay": 0.5}, {"params": rest, "eps": 0.01}]
    optimizer = optim.AdamW(groups, betas=(0.8, 0.9))
    return [optimizer], [{"scheduler": OneCycleLR(optimizer, [0.05, 0.02], 12), "interval": "step"}]


RECIPES = {
    "groups and a cycle": (groups_and_cycle, {"max_steps": 7}),
    "coupled decay": (partial(optim.Adam, lr=0.02, weight_decay=0.3), {"seed": 2**130 + 5}),
    "amsgrad": (partial(optim.Adam, lr=0.02, betas=(0.5, 0.5), amsgrad=True), {}),
    "clipping": (adam, {"gradient_clip_val": 0.5}),
    "state from the start": (partial(optim.Adagrad, initial_accumulator_value=1.0), {}),
    "float64": (adam, {"precision": "64-true"}),
    "patience": (partial(optim.Adam, lr=0.06), {"patience": 1, "max_epochs": 9}),
    "rule": (adam, {"callbacks": EarlyStopping("train_loss", 0.5, 1), "max_epochs": 9}),
}


@pytest.mark.parametrize("case", RECIPES)
def test_same_members_by_any_recipe(case, library, runs):
    optimizer, options = RECIPES[case]
    rows = Subset(TensorDataset(X, y), range(N_ROWS - 1, 2, -1))
    loader = DataLoader(rows, 12, shuffle=True, drop_last=True)
    ensemble = assert_engines_agree(mlp, loader, (X, 0.5 * y), options, optimizer=optimizer)
    assert ensemble.engine == "stacked" and len(runs) == 1
    assert any(curve["stopped_early"] for curve in ensemble._record.curves) == (
        "max_epochs" in options
    )


class Surrogate(torch.autograd.Function):
    """Its backward pass is ReLU's, until a gradient is large."""

    @staticmethod
    def forward(ctx, x):
        ctx.save_for_backward(x)
        return x.relu()

    @staticmethod
    def backward(ctx, gradient):
        return (gradient * (ctx.saved_tensors[0] > 0)).clamp(-1000, 1000)


def counting(self, hidden):
    self.calls = getattr(self, "calls", 0) + 1
    return hidden.relu() if self.calls < 8 else hidden.tanh()


def hooked_in_training(self, hidden):
    if torch.is_grad_enabled():
        hidden.register_hook(lambda gradient: gradient.clamp(-1000, 1000))
    return hidden.tanh()


def hooked(register):
    def make_model():
        register(model := mlp())
        return model

    return make_model


def reused_layer():
    layer = nn.Linear(4, 4)
    return nn.Sequential(layer, nn.ReLU(), layer, nn.Linear(4, 1))


def freezing(parameters):
    parameters = list(parameters)
    parameters[0].requires_grad_(False)
    return adam(parameters)


def rescaling(parameters):
    parameters = list(parameters)
    parameters[0].data.mul_(0.5)
    return adam(parameters)


OTHERS = {
    "residual": (by_hand(lambda self, h: h + h.relu()), {}),
    "depends on the mode": (by_hand(lambda self, h: h.relu() if self.training else h.tanh()), {}),
    "own backward": (by_hand(lambda self, h: Surrogate.apply(h)), {}),
    "counts its calls": (by_hand(counting), {}),
    "draws a branch": (by_hand(lambda _, h: h.relu() if random.random() < 1 else h.tanh()), {}),
    "hook on a tensor": (by_hand(hooked_in_training), {}),
    "forward hook": (hooked(lambda model: model[0].register_forward_hook(lambda *_: None)), {}),
    "gradient hook": (hooked(lambda model: model[0].bias.register_hook(lambda g: g)), {}),
    "reused layer": (reused_layer, {}),
    "approximate GELU": (lambda: mlp(1, lambda: nn.GELU("tanh")), {}),
    "summed loss": (mlp, {"loss": nn.MSELoss(reduction="sum")}),
    "drawn rate": (mlp, {"optimizer": lambda p: optim.Adam(p, random.choice([0.01] * 99 + [0.1]))}),
    "freezing factory": (mlp, {"optimizer": freezing}),
    "rescaling factory": (mlp, {"optimizer": rescaling}),
}


@pytest.mark.parametrize("case", OTHERS)
def test_what_only_looks_like_a_perceptron_goes_elsewhere(case, runs):
    make_model, fit = OTHERS[case]
    trainer(max_epochs=1).fit(make_model, (X, y), **fit)
    assert not runs


def test_a_term_of_a_millionth_is_seen_in_float32(runs, monkeypatch):
    def fit():
        trainer(max_epochs=1).fit(lambda: Standardized(mlp(), 4, 4, 1), (X, y))

    def with_hidden_penalty(self, loss):
        return loss + 1e-6 * self.body[2].bias.square().sum()

    fit()
    monkeypatch.setattr(Standardized, "penalized", with_hidden_penalty)
    fit()
    assert len(runs) == 1


def test_a_kernel_that_is_slightly_off_is_not_used(library, runs, monkeypatch):
    def off(self, batch, real=Kernel.set_gradients):
        losses = real(self, batch)
        self._stack.gradient("network.2.weight").mul_(1.0002)
        return losses

    monkeypatch.setattr(Kernel, "set_gradients", off)
    trainer().fit(mlp, (X, y))
    assert not runs


@pytest.mark.parametrize("scale", [1e-6, 1e4])
def test_badly_scaled_data_are_no_difference(scale, either_path):
    make_model = partial(mlp, 1, nn.Tanh)
    trainer(engine="stacked").fit(make_model, (scale * (X + 100), scale * y), optimizer=adam)


@pytest.mark.parametrize(
    ("work", "last_epoch"), [(30, 6), (0, 3)], ids=["at the end", "on the way"]
)
def test_a_forward_pass_that_changes_later_is_caught(work, last_epoch, runs, monkeypatch):
    make_model = by_hand(lambda _, h: h.relu() if runs and runs[0].epoch >= 3 else h.tanh())
    monkeypatch.setattr(_loop, "_WORK_BETWEEN_COMPARISONS", work)
    monkeypatch.setattr(
        "cheap_ensemble.training.stacked.perceptrons._check.shared_state", lambda _: {}
    )
    with pytest.raises(ce.StackingError, match="is not that of a plain perceptron"):
        trainer(engine="stacked", max_epochs=6).fit(make_model, (X, y))
    assert runs[0].epoch == last_epoch


def test_what_the_trial_members_do_not_show_still_stops_the_stack():
    plan = MemberCounts(2, 1, None, None, 0).plan(N_ROWS)
    odd = plan.seed_for(ce.plan.Stream.WEIGHTS, plan.members()[3])
    generator = random.Random(0)

    def drawing_schedule(parameters):
        optimizer = adam(parameters)
        return [optimizer], [LambdaLR(optimizer, lambda epoch: epoch < 2 or generator.random())]

    def make_model():
        return mlp(1, nn.Tanh if torch.initial_seed() == odd else nn.ReLU)

    class Clamping(LambdaLR):
        def step(self):
            super().step()
            if self.last_epoch > 1:
                self.optimizer.param_groups[0]["params"][0].data.clamp_(-0.1, 0.1)

    def clamping_schedule(parameters):
        optimizer = adam(parameters)
        return [optimizer], [Clamping(optimizer, lambda epoch: 1)]

    rates = itertools.cycle([0.01] * 9 + [0.02]).__next__
    for model, optimizer in [
        (make_model, adam),
        (mlp, drawing_schedule),
        (mlp, clamping_schedule),
        (mlp, lambda p: optim.Adam(p, rates())),
    ]:
        with pytest.raises(ce.StackingError):
            any_trainer(2, 2, engine="stacked").fit(model, (X, y), optimizer=optimizer)


def test_a_label_beyond_the_classes_gives_torchs_error(either_path):
    labels = torch.where(torch.arange(N_ROWS) == 40, 3, LABELS)
    with pytest.raises((IndexError, ValueError), match="3"):
        trainer().fit(partial(mlp, 3), (X, labels), loss=F.cross_entropy)


def test_divergence_names_the_member(either_path):
    with pytest.raises(ce.DivergenceError, match="original member 0"):
        trainer().fit(mlp, (X, y), optimizer=partial(optim.Adam, lr=1e30))


def test_stacks_tiles_and_threads_change_nothing(either_path, two_threads, runs, monkeypatch):
    groups = stats.ByGroup(np.repeat(np.arange(16), [1, 2, 3, 5] * 4))
    fit = partial(any_trainer(3, 2, resampling=groups).fit, mlp, (X, y), optimizer=adam)
    threads, expected = threading.active_count(), fit()
    assert min(len(run.members) for run in runs) >= 3
    runs.clear()
    monkeypatch.setattr(_sizing, "_CPU_MOST_MEMBERS", 2)
    monkeypatch.setattr(_sizing, "_CPU_BYTES_TILE", 1)
    monkeypatch.setattr(_sizing, "_BYTES_WORTH_A_THREAD", 1)
    assert_same_members(fit(), expected)
    assert {len(run.members) for run in runs} == {1, 2}
    assert threading.active_count() <= threads + 1 and torch.get_num_threads() == 2


def test_another_shuffle_than_the_kernels_is_followed(library, monkeypatch):
    monkeypatch.setattr(Plan, "shuffled", lambda self, rows, member, epoch: rows[::-1].copy())
    assert assert_engines_agree(mlp, (X, y), batch_size=16, optimizer=adam).engine == "stacked"


def test_each_resample_refits_scaling_imputation_and_ramps():
    ensemble = any_trainer(1, 2).fit(partial(curves, 1, 1), (WITH_GAPS, 100 * y))
    plan = MemberCounts(1, 2, None, None, seed=0).plan(N_ROWS)
    for group, member in enumerate(members(ensemble)):
        rows = plan.rows(group)
        np.testing.assert_allclose(member.fill, np.nanmean(WITH_GAPS[rows], 0), rtol=1e-5)
        spread = [*np.nanstd(WITH_GAPS[rows], 0)[:3], 1]
        np.testing.assert_allclose(member.scale, spread, rtol=1e-5)
        np.testing.assert_allclose(member.target_scale, 100 * y[rows].numpy().std(), rtol=1e-5)
        widths = torch.where(member.body.slopes > 0, 1 / member.body.slopes, 0).sum(1)
        torch.testing.assert_close(
            widths, torch.tensor(np.ptp(member.scale_inputs(WITH_GAPS[rows]).numpy(), 0)[:3])
        )


def test_a_finished_stack_is_freed_without_the_collector(either_path, runs):
    gc.disable()
    try:
        trainer().fit(mlp, (X, y), optimizer=groups_and_cycle)
        weights = weakref.ref(runs.pop().stack.tensors["network.0.weight"])
        assert weights() is None
    finally:
        gc.enable()


def assert_finishes_as_the_release_did(run_dir, monkeypatch):
    """Gives the epochs that were trained."""
    epochs, real = [], _loop._PerceptronRun.run_epoch
    monkeypatch.setattr(
        _loop._PerceptronRun, "run_epoch", lambda run: (epochs.append(run.epoch), real(run))
    )
    ensemble = stopped_job.fit(run_dir)
    expected = json.loads(Path(__file__).with_name("stopped_run_1.json").read_text())
    assert [len(curve["train"]) for curve in ensemble._record.curves] == expected["epochs"]
    outputs = [member(stopped_job.X[:3]).flatten().tolist() for member in members(ensemble)]
    np.testing.assert_allclose(outputs, expected["outputs"], atol=1e-5)
    return epochs, expected["epochs"]


def test_a_stack_that_the_release_saved_resumes(either_path, tmp_path, monkeypatch):
    shutil.copytree(Path(__file__).with_name("stopped_run_1"), tmp_path / "run")
    trained, lengths = assert_finishes_as_the_release_did(tmp_path / "run", monkeypatch)
    assert trained == list(range(min(lengths) + 1, max(lengths)))


def test_the_kernels_checkpoint_resumes_without_the_kernel(library, tmp_path, monkeypatch):
    def save_and_stop(self, state, real=Checkpoint.save_if_due):
        self._due = 0
        real(self, state)
        if state()["progress"][0] == 2:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Checkpoint, "save_if_due", save_and_stop)
        stopped_job.fit(tmp_path)
    monkeypatch.setattr(_loop, "kernel_for", lambda stack: None)
    assert assert_finishes_as_the_release_did(tmp_path, monkeypatch)[0][0] == 2
