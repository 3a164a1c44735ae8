"""For each model and recipe: the same members on both engines, or the stated fallback."""

import itertools
import random
from functools import partial

import lightning as L
import numpy as np
import pytest
import torch
import torch.nn.functional as F
import torchmetrics
from lightning.pytorch.callbacks import EarlyStopping, StochasticWeightAveraging
from torch import nn, optim
from torch.optim import lr_scheduler
from torch.utils.data import DataLoader, TensorDataset

from cheap_ensemble import StackingError
from tests.training.models import (
    LazyRows,
    Regressor,
    assert_same_members,
    members,
    mlp,
    predict,
    table,
    trainer,
)

X, y = table()
VALIDATION = table(21, seed=1)
TOKENS = torch.randint(0, 6, (len(X), 3), generator=torch.Generator().manual_seed(0))


def with_net(build):
    return type("WithNet", (Regressor,), {"build": lambda self: build()})


def with_optimizer(configure):
    return type("WithOptimizer", (Regressor,), {"configure_optimizers": configure})


def with_loss(loss):
    return type("WithLoss", (Regressor,), {"loss": loss})


def batch_norm():
    return nn.Sequential(nn.Linear(4, 8), nn.BatchNorm1d(8), nn.ReLU(), nn.Linear(8, 1))


def convolution():
    layers = nn.Conv2d(1, 3, 2, padding=1), nn.BatchNorm2d(3), nn.ReLU(), nn.MaxPool2d(2)
    return nn.Sequential(nn.Unflatten(1, (1, 2, 2)), *layers, nn.Flatten(), nn.Linear(3, 1))


def attention(dropout=0.0):
    encoder = nn.TransformerEncoderLayer(4, 2, 8, dropout=dropout, batch_first=True)
    return nn.Sequential(nn.Embedding(6, 4), encoder, nn.Flatten(), nn.Linear(12, 1))


def padded_embedding():
    return nn.Sequential(nn.Embedding(6, 4, padding_idx=0), nn.Flatten(), nn.Linear(12, 1))


def tied():
    first, second = nn.Linear(4, 4), nn.Linear(4, 4)
    second.weight = first.weight
    return nn.Sequential(first, nn.Tanh(), second, nn.Tanh(), first, nn.Linear(4, 1))


def frozen():
    network = mlp()
    network[0].requires_grad_(False)
    return network


class RandomFeatures(nn.Module):
    def __init__(self):
        super().__init__()
        self.projection, self.head = torch.randn(4, 6), nn.Linear(6, 1)

    def forward(self, x):
        return self.head((x @ self.projection.to(x)).cos())


class Recurrent(nn.Module):
    def __init__(self, kind):
        super().__init__()
        self.cell, self.head = kind(1, 3, batch_first=True), nn.Linear(3, 1)

    def forward(self, x):
        return self.head(self.cell(x[..., None])[0][:, -1])


def groups_by_shape(self):
    matrices = [p for p in self.parameters() if p.ndim > 1]
    vectors = [p for p in self.parameters() if p.ndim == 1]
    groups = [{"params": matrices, "weight_decay": 0.5}, {"params": vectors, "lr": 0.05}]
    return optim.AdamW(groups, 0.01, weight_decay=0)


def one_cycle(self):
    optimizer = optim.SGD(self.parameters(), 0.01, momentum=0.9)
    steps = self.trainer.estimated_stepping_batches
    scheduler = lr_scheduler.OneCycleLR(optimizer, 0.05, total_steps=steps)
    return {"optimizer": optimizer, "lr_scheduler": {"scheduler": scheduler, "interval": "step"}}


def every_second_epoch(self):
    optimizer = optim.Adam(self.parameters(), 0.05)
    return [optimizer], [{"scheduler": lr_scheduler.StepLR(optimizer, 1), "frequency": 2}]


def plateau(self):
    optimizer = optim.Adam(self.parameters(), 0.05)
    scheduler = lr_scheduler.ReduceLROnPlateau(optimizer, patience=0)
    return {"optimizer": optimizer, "lr_scheduler": scheduler, "monitor": "train_loss"}


def warm_up_penalty(self, batch):
    penalty = sum(p.square().sum() for p in self.parameters())
    weight = 0.1 * self.current_epoch + 0.01 * self.global_step
    return F.mse_loss(self(batch[0]), batch[1]) + weight * penalty


def from_dict(self, batch):
    return F.mse_loss(self(batch["x"]), batch["target"]["y"])


def branching(self, batch):
    loss = F.mse_loss(self(batch[0]), batch[1])
    return loss / 2 if loss > 3 else loss


def branching_later(self, batch):
    return branching(self, batch) if self.current_epoch == 2 else Regressor.loss(self, batch)


def mixup(draw):
    return lambda self, batch: draw() * Regressor.loss(self, batch)


def padded_functional_embedding(self, batch):
    vectors = F.embedding(batch[0], self.net[0].weight, padding_idx=0)
    return F.mse_loss(self.net[1:](vectors), batch[1])


class FunctionalEmbedding(with_net(padded_embedding)):
    loss = padded_functional_embedding


def wrong_under_vmap(self, batch):
    factor = 2 if torch._C._functorch.is_batchedtensor(batch[0]) else 1
    return factor * Regressor.loss(self, batch)


def reads_the_step(self):
    optimizer = optim.SGD(self.parameters(), 0.05)
    scheduler = lr_scheduler.LambdaLR(optimizer, lambda _: 1 / (1 + self.global_step))
    return [optimizer], [{"scheduler": scheduler, "interval": "step"}]


def freezing(self):
    self.net[0].requires_grad_(False)
    return optim.Adam(self.parameters())


class ListsAParameter(Regressor):
    def __init__(self):
        super().__init__()
        self.penalised = [nn.init.zeros_(self.net[0].bias)]

    def loss(self, batch):
        return super().loss(batch) + 10 * self.penalised[0].square().sum()


class ValidatesWithMetric(Regressor):
    def __init__(self):
        super().__init__()
        self.error = torchmetrics.MeanAbsoluteError()

    def validation_step(self, batch):
        self.error(self(batch[0]), batch[1])
        self.log("val_error", self.error)


class LearnsFromValidation(Regressor):
    weight = 1.0

    def validation_step(self, batch):
        self.weight = 1 / (1 + super().loss(batch).item())

    def loss(self, batch):
        return self.weight * super().loss(batch)


class Manual(Regressor):
    def __init__(self):
        super().__init__()
        self.automatic_optimization = False

    def training_step(self, batch):
        self.optimizers().zero_grad()
        self.manual_backward(self.loss(batch))
        self.optimizers().step()


class Clamping(Regressor):
    def on_train_batch_end(self, *args):
        self.net[0].weight.data.clamp_(-0.1, 0.1)


class Stateful(Regressor):
    steps = 0

    def loss(self, batch):
        self.steps += 1
        return super().loss(batch) / self.steps


class KeepsOutputs(Regressor):
    def __init__(self):
        super().__init__()
        self.history = []

    def loss(self, batch):
        loss = super().loss(batch)
        if self.current_epoch == 1:
            self.history.append(loss.detach())
        return loss


class Iterating(Regressor):
    def __init__(self):
        super().__init__()
        self.counter = itertools.count(1)

    def loss(self, batch):
        return super().loss(batch) / next(self.counter)


class RebindsBuffer(Regressor):
    def __init__(self):
        super().__init__()
        self.register_buffer("level", torch.ones(()))

    def loss(self, batch):
        loss = super().loss(batch)
        self.level = 0.9 * self.level + 0.1 * loss.detach()
        return loss / self.level


class WithMetric(Regressor):
    def __init__(self):
        super().__init__()
        self.error = torchmetrics.MeanAbsoluteError()

    def loss(self, batch):
        self.error(self(batch[0]), batch[1])
        return super().loss(batch)


class RandomSlope(Regressor):
    def build(self):
        return mlp(activation=lambda: nn.LeakyReLU(random.random()))


class BuiltInSetup(Regressor):
    def build(self):
        return None

    def setup(self, stage):
        self.net = mlp()


class Shrinking(L.Callback):
    def on_train_epoch_end(self, trainer, module):
        module.net[0].weight.data.mul_(0.5)


class Scaling(L.LightningDataModule):
    def train_dataloader(self):
        return DataLoader(TensorDataset(X, y), 16, shuffle=True)

    def on_after_batch_transfer(self, batch, dataloader_idx):
        return [2 * batch[0], batch[1]]


def ragged(rows):
    x, targets = torch.utils.data.default_collate(rows)
    return x.repeat(1 + int(x[0, 0] > 0), 1), targets.repeat(1 + int(x[0, 0] > 0), 1)


DICT_ROWS = [{"x": X[i], "target": {"y": y[i]}, "file": f"{i}.png"} for i in range(len(X))]
OPTIMIZERS = "SGD Adamax NAdam RAdam RMSprop Adagrad Adadelta ASGD Rprop".split()  # noqa: SIM905
STACKED = {
    "lightning module": (Regressor, {}),
    "batch norm": (with_net(batch_norm), {"val_data": VALIDATION}),
    "convolution": (with_net(convolution), {}),
    "attention": (with_net(attention), {"data": (TOKENS, y), "val_data": (TOKENS, -y)}),
    "padded embedding": (with_net(padded_embedding), {"data": (TOKENS, y)}),
    "tied weights": (with_net(tied), {"gradient_clip_val": 0.5}),
    "frozen layer": (with_net(frozen), {}),
    "tensor attribute": (with_net(RandomFeatures), {}),
    "dict batches": (with_loss(from_dict), {"data": DICT_ROWS}),
    "epoch and step in the loss": (with_loss(warm_up_penalty), {}),
    "parameter groups": (with_optimizer(groups_by_shape), {}),
    "step scheduler": (with_optimizer(one_cycle), {"accumulate_grad_batches": 2}),
    "epoch scheduler": (with_optimizer(every_second_epoch), {}),
    "scheduler that reads the step": (with_optimizer(reads_the_step), {}),
    "metric that nothing stops on": (ValidatesWithMetric, {"val_data": VALIDATION}),
    "list as sampler": (Regressor, {"data": DataLoader(LazyRows(X, y), 16, sampler=[5, 3, 9, 1])}),
    "norm clipping": (with_optimizer(one_cycle), {"gradient_clip_val": 0.3}),
    "value clipping": (
        with_optimizer(one_cycle),
        {"gradient_clip_val": 0.1, "gradient_clip_algorithm": "value"},
    ),
    "max_steps": (Regressor, {"max_steps": 7, "val_data": VALIDATION, "patience": 5}),
    "augmentation": (Regressor, {"data": LazyRows(X, y, noise=1.0)}),
    "no shuffle, drop_last": (Regressor, {"data": DataLoader(LazyRows(X, y), 16, drop_last=True)}),
    "LSTM": (with_net(partial(Recurrent, nn.LSTM)), {}),
    "GRU": (with_net(partial(Recurrent, nn.GRU)), {}),
    "plateau": (with_optimizer(plateau), {}),
    "hook": (Clamping, {}),
    "callback": (Regressor, {"callbacks": [Shrinking()]}),
    "datamodule hook": (Regressor, {"data": Scaling()}),
    "counter": (Stateful, {}),
    "kept outputs": (KeepsOutputs, {}),
    "rebound buffer": (RebindsBuffer, {}),
    "torchmetrics": (WithMetric, {}),
    "random architecture": (RandomSlope, {}),
    "functional embedding": (FunctionalEmbedding, {"data": (TOKENS + 1 - TOKENS // 5, y)}),
    "frozen late": (with_optimizer(freezing), {}),
    "parameter in a list": (ListsAParameter, {}),
    "validation feeds training": (LearnsFromValidation, {"val_data": VALIDATION}),
    "layers built in setup": (BuiltInSetup, {}),
    **{
        name: (with_optimizer(lambda self, name=name: getattr(optim, name)(self.parameters())), {})
        for name in OPTIMIZERS
    },
}
SEQUENTIAL = {
    "branch on data": (with_loss(branching), {}, "branches on data"),
    "branch in a later epoch": (with_loss(branching_later), {}, "branches on data"),
    "manual optimisation": (Manual, {}, "manual optimisation"),
    "LBFGS": (with_optimizer(lambda s: optim.LBFGS(s.parameters(), 0.1, 2)), {}, "LBFGS"),
    "Adafactor": (with_optimizer(lambda s: optim.Adafactor(s.parameters())), {}, "Adafactor"),
    "Muon": (with_optimizer(lambda s: optim.Muon([s.net[0].weight])), {}, "Muon"),
    "averaging": (Regressor, {"callbacks": [StochasticWeightAveraging(0.01)]}, "StochasticWeight"),
    "iterator": (Iterating, {}, "Python state in counter"),
    "random": (with_loss(mixup(random.random)), {}, "draws from random"),
    "numpy.random": (with_loss(mixup(np.random.rand)), {}, "numpy.random"),
    "wrong batching rule": (with_loss(wrong_under_vmap), {}, "comes out differently"),
    "random validation data": (
        Regressor,
        {"val_data": LazyRows(X, y, noise=1.0), "patience": 1},
        "random validation data",
    ),
    "lazy layer": (with_net(lambda: nn.LazyLinear(1)), {}, "lazy"),
    "ragged batches": (
        Regressor,
        {"data": DataLoader(LazyRows(X, y), 16, shuffle=True, collate_fn=ragged)},
        "differ in shape",
    ),
}


def fit(make_model, options, engine):
    options = dict(options)
    data, val_data = options.pop("data", (X, y)), options.pop("val_data", None)
    return trainer(2, 1, engine=engine, **options).fit(make_model, data, val_data, batch_size=16)


@pytest.mark.parametrize("case", STACKED)
def test_both_engines_give_the_same_members(case):
    make_model, options = STACKED[case]
    # In float32, Adam turns the rounding noise of a zero gradient into whole steps.
    options = options | {"precision": "64-true"}
    stacked, sequential = (fit(make_model, options, engine) for engine in ("auto", "sequential"))
    assert (stacked.engine, sequential.engine) == ("stacked", "sequential")
    assert_same_members(stacked, sequential, tolerance=1e-7)
    for ours, theirs in zip(stacked._record.curves, sequential._record.curves, strict=True):
        assert ours["train"] == pytest.approx(theirs["train"], rel=1e-5)
        assert ours["val"] == pytest.approx(theirs["val"], rel=1e-5)


@pytest.mark.parametrize("case", SEQUENTIAL)
def test_fallback_says_why_and_changes_nothing(case, caplog):
    make_model, options, reason = SEQUENTIAL[case]
    automatic = fit(make_model, options, "auto")
    (line,) = [r.getMessage() for r in caplog.records if r.name == "cheap_ensemble"]
    assert reason in line and "\n" not in line
    assert automatic.engine == "sequential"
    assert_same_members(automatic, fit(make_model, options, "sequential"), tolerance=0)
    with pytest.raises(StackingError, match=f"engine='stacked'.*{reason}"):
        fit(make_model, options, "stacked")


@pytest.mark.parametrize(("precision", "tolerance"), [("32-true", 1e-5), ("bf16-mixed", 0.02)])
def test_precision_on_both_engines(precision, tolerance):
    make_model = with_optimizer(one_cycle)
    stacked, sequential = (
        fit(make_model, {"precision": precision}, engine) for engine in ("stacked", "sequential")
    )
    assert_same_members(stacked, sequential, tolerance)
    exact = members(fit(make_model, {"precision": "64-true"}, "stacked"))[0].net[0].weight
    error = (members(stacked)[0].net[0].weight - exact).abs().max()
    assert (error > 1e-5) == (precision == "bf16-mixed")


class Masks(Regressor):
    def __init__(self):
        super().__init__()
        self.dropout = nn.Dropout(0.5)
        self.register_buffer("masks", torch.zeros(3, 64))

    def forward(self, x):
        return self.dropout(self.net(x))

    def training_step(self, batch, batch_idx):
        self.masks[self.current_epoch] += self.dropout(torch.ones(64))
        return self.loss(batch)


@pytest.mark.parametrize("engine", ["stacked", "sequential"])
def test_dropout_masks_differ_and_evaluation_is_deterministic(engine):
    ensemble = fit(Masks, {}, engine)
    masks = torch.cat([member.masks for member in members(ensemble)])
    assert len(masks.unique(dim=0)) == 4 * 3
    assert torch.equal(predict(ensemble, X).resamples, predict(ensemble, X).resamples)
    assert_same_members(ensemble, fit(Masks, {}, engine), tolerance=0)


def test_attention_with_dropout_is_stacked():
    ensemble = fit(with_net(partial(attention, 0.1)), {"data": (TOKENS, y)}, "auto")
    assert ensemble.engine == "stacked"


@pytest.mark.parametrize("make_model", [Regressor, mlp], ids=["vmapped", "perceptron"])
@pytest.mark.parametrize(
    "options",
    [{"patience": 2}, {"callbacks": [EarlyStopping("val_loss", min_delta=0.02, patience=2)]}],
    ids=["patience", "EarlyStopping"],
)
def test_members_stop_on_their_own(make_model, options):
    recipe = {} if make_model is Regressor else {"optimizer": lambda p: optim.Adam(p, 0.02)}
    val_X, val_y = VALIDATION[0], 0.5 * VALIDATION[1]
    stacked, sequential = (
        trainer(max_epochs=40, engine=engine, **options).fit(
            make_model, (X, y), (val_X, val_y), batch_size=16, **recipe
        )
        for engine in ("stacked", "sequential")
    )
    assert_same_members(stacked, sequential)
    curves = stacked._record.curves
    assert len({len(curve["val"]) for curve in curves}) > 1
    for member, curve in zip(members(stacked), curves, strict=True):
        assert curve["stopped_early"]
        expected = min(curve["val"]) if "patience" in options else curve["val"][-1]
        assert F.mse_loss(member(val_X), val_y).item() == pytest.approx(expected, rel=1e-5)
        if "patience" in options:
            assert np.argmin(curve["val"]) == len(curve["val"]) - 3
