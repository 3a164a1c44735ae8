"""Bad input is refused by name, and the usual forms of good input give one result."""

import copy
from collections import deque

import numpy as np
import pandas as pd
import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.utils.data import DataLoader, IterableDataset, TensorDataset

import cheap_ensemble as ce
from cheap_ensemble import stats
from tests.training.models import (
    Regressor,
    assert_same_members,
    members,
    mlp,
    predict,
    table,
    trainer,
)

X, y = table()
ONE_MODEL = mlp()


class Impostor(nn.Linear):
    def training_step(self, batch):
        return self(batch[0]).sum()


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("n_members", 0),
        ("n_resamples", -1),
        ("n_resamples", 2.5),
        ("members_per_resample", 0),
        ("max_epochs", 0),
        ("max_steps", 0),
        ("patience", 0),
        ("seed", -1),
        ("engine", "fast"),
        ("gradient_clip_val", -1),
        ("accumulate_grad_batches", 0),
        ("callbacks", "early"),
    ],
)
def test_bad_settings(name, value):
    with pytest.raises((ValueError, TypeError), match=f"{name}.*{value}"):
        ce.EnsembleTrainer(**{name: value})


def spoiled(values, value):
    values = values.double().clone()
    values[7, 0] = value
    return values


def seeded():
    torch.manual_seed(0)
    return mlp()


class Stream(IterableDataset):
    def __iter__(self):
        return iter(zip(X, y, strict=True))


REPEATING = DataLoader(TensorDataset(X, y), sampler=deque([0, 1, 1]))
BAD_FITS = {
    "X in data .* nan in row 7": {"data": (spoiled(X, np.nan), y)},
    "y in data .* -inf in row 7": {"data": (X, spoiled(y, -np.inf))},
    "X in data .*float32, got inf in row 7": {"data": (spoiled(X, 1e300), y)},
    "y in data .* nan in row 7": {"data": DataLoader(TensorDataset(X, spoiled(y, np.nan)))},
    "X in val_data .* nan": {"val_data": (spoiled(X, np.nan), y)},
    "val_data has shapes": {"val_data": (X[:, :3], y)},
    "same length, got 44 and 43": {"data": (X, y[1:])},
    "data is empty": {"data": (X[:0], y[:0])},
    "at least 2 rows": {"data": (X[:1], y[:1])},
    "data must be an .* got Tensor": {"data": X},
    "y in data": {"data": (X, np.array(["a"] * len(X)))},
    "IterableDataset": {"data": Stream()},
    "sampler deque.*make_loader": {"data": REPEATING},
    "batch_size must be at least 1, got 0": {"batch_size": 0},
    "batch_size=3 contradicts": {"data": DataLoader(TensorDataset(X, y), 8), "batch_size": 3},
    "make_model .* Sequential instance": {"make_model": ONE_MODEL},
    "same object": {"make_model": lambda: ONE_MODEL},
    "same weights": {"make_model": seeded},
    "same weights every": {"make_model": lambda: copy.deepcopy(ONE_MODEL)},
    "share '0.0.weight'": {"make_model": lambda: nn.Sequential(ONE_MODEL, nn.Linear(1, 1))},
    "must return an nn.Module, got None": {"make_model": lambda: None},
    "has a training_step but is no lightning": {"make_model": lambda: Impostor(4, 1)},
    "loss=.* would be ignored": {"make_model": Regressor, "loss": F.l1_loss},
    "optimizer must be a function": {"optimizer": torch.optim.Adam(ONE_MODEL.parameters())},
    "loss must be a function": {"loss": nn.MSELoss},
    r"shape \(7, 1\) and the target y has shape \(7, 4\)": {"data": (X, X)},
    r"shape \(7, 3\) and the target y has shape \(7, 1\)": {"make_model": lambda: mlp(3)},
    "class labels": {"make_model": lambda: mlp(3), "loss": F.cross_entropy},
    "one output per class": {"data": (X, y > 0), "loss": F.cross_entropy},
}


@pytest.mark.parametrize("message", BAD_FITS)
def test_bad_fits_fail_before_training(message, monkeypatch):
    monkeypatch.setattr("cheap_ensemble.training._run.Run.train", lambda *_: pytest.fail("trained"))
    with pytest.raises((ValueError, TypeError), match=message):
        trainer().fit(**{"make_model": mlp, "data": (X, y)} | BAD_FITS[message])


def test_settings_that_need_other_data():
    with pytest.raises(ValueError, match="patience=2 needs val_data"):
        trainer(patience=2).fit(mlp, (X, y))
    with pytest.raises(ValueError, match="must draw at least"):
        trainer(resampling=stats.Subsample(0.05)).fit(mlp, (X, y))


class Squeezing(Regressor):
    def loss(self, batch):
        return (self(batch[0])[:, 0] - batch[1]).square().mean()


class CastsAndLogs(Regressor):
    def loss(self, batch):
        self.log("lr", self.trainer.optimizers[0].param_groups[0]["lr"])
        return F.mse_loss(self(batch[0]), batch[1].float())


@pytest.mark.filterwarnings("error:Using a target size")
def test_a_validation_pair_is_shaped_like_the_loaders_batches():
    flat = X.double().numpy(), y.double().numpy()[:, 0]
    ensemble = trainer(1, 1).fit(Regressor, DataLoader(TensorDataset(X, y), 16), flat)
    expected = F.mse_loss(ensemble.original[0](X), y).item()
    assert ensemble._record.curves[0]["val"][-1] == pytest.approx(expected, rel=1e-5)


@pytest.mark.filterwarnings("error:Using a target size")
@pytest.mark.parametrize("make_model", [mlp, Regressor, Squeezing, CastsAndLogs])
def test_forms_of_data_give_the_same_members(make_model):
    whole_X, whole_y = (3 * X).round(), (3 * y).round()
    expected = trainer(1, 1).fit(make_model, (whole_X, whole_y))
    forms = [
        (whole_X.double().numpy(), whole_y.double().numpy()[:, 0]),
        (whole_X.int().numpy(), whole_y.long().numpy()),
        (pd.DataFrame(whole_X.numpy()), pd.Series(whole_y[:, 0].numpy())),
        (whole_X.tolist(), whole_y[:, 0].tolist()),
    ]
    for data in forms:
        assert_same_members(trainer(1, 1).fit(make_model, data), expected, tolerance=0)


def test_a_custom_loss_gets_a_target_that_it_does_not_broadcast():
    def first_output(output, target):
        return (output[:, 0] - target).square().mean()

    column, flat = (trainer().fit(lambda: mlp(2), (X, t), loss=first_output) for t in (y, y[:, 0]))
    assert_same_members(column, flat, tolerance=0)


def test_output_shapes_are_kept():
    ensemble = trainer(3, 2, members_per_resample=1).fit(lambda: mlp(4), (X, X))
    prediction = predict(ensemble, X[:5])
    assert prediction.original.shape == (3, 5, 4) and prediction.resamples.shape == (2, 1, 5, 4)


@pytest.mark.parametrize("engine", ["stacked", "sequential"])
@pytest.mark.parametrize("epochs", [2, 30], ids=["still finite", "not finite"])
def test_a_diverged_member_is_named(engine, epochs):
    with pytest.raises(RuntimeError, match=r"member \d.* diverged"):
        trainer(engine=engine, max_epochs=epochs).fit(
            lambda: nn.Linear(4, 1), (X, y), optimizer=lambda p: torch.optim.SGD(p, 30.0)
        )


def test_an_error_in_a_step_names_the_member():
    class Failing(Regressor):
        def loss(self, batch):
            return super().loss(batch) * (1 / (1 - self.current_epoch))

    with pytest.raises(ZeroDivisionError, match="while training original member 0"):
        trainer().fit(Failing, (X, y))


@pytest.mark.parametrize("engine", ["stacked", "sequential"])
def test_several_inputs_train_as_their_concatenation_does(engine):
    class TwoParts(nn.Module):
        def __init__(self):
            super().__init__()
            self.net = mlp()

        def forward(self, left, right):
            return self.net(torch.cat([left, right], 1))

    parts = X[:, :1].double().numpy(), X[:, 1:], y[:, 0]
    ensemble = trainer(1, 1, engine=engine, patience=2).fit(TwoParts, parts, parts)
    expected = trainer(1, 1, patience=2).fit(mlp, (X, y), (X, y))
    assert_same_members([member.net for member in members(ensemble)], expected)


@pytest.mark.parametrize("engine", ["stacked", "sequential"])
def test_nan_labels_count_for_nothing_where_the_loss_masks_them(engine):
    def masked(output, target):
        return ((output - target.nan_to_num()).square() * target.isfinite()).mean()

    def marked(output, target):
        return ((output - target).square() * (target != 99)).mean()

    labels = torch.cat([y, -y], 1)
    labels[::3, 1] = torch.nan
    fitting, make_model = trainer(1, 1, engine=engine), lambda: mlp(2)
    expected = fitting.fit(make_model, (X, labels.nan_to_num(99)), loss=marked)
    assert_same_members(fitting.fit(make_model, (X, labels), (X, labels), loss=masked), expected)
    # Its value is finite, and its gradient is not.
    with pytest.raises(ValueError, match="y in data .* nan in row 0"):
        fitting.fit(make_model, (X, labels), loss=lambda out, t: (out - t).square().nanmean())


def test_patience_refuses_an_empty_validation_loader():
    with pytest.raises(ValueError, match="val_data is empty"):
        trainer(patience=1).fit(mlp, (X, y), DataLoader(TensorDataset(X[:0], y[:0]), 16))


def test_only_what_validation_logs_is_the_validation_loss():
    class Logging(Regressor):
        def training_step(self, batch, batch_idx):
            self.log("interval_loss", 7.0)
            return self.loss(batch)

        def validation_step(self, batch, batch_idx):
            return self.loss(batch)

    ensemble = trainer(1, 1, engine="sequential").fit(Logging, (X, y), (X, y))
    expected = F.mse_loss(ensemble.original[0](X), y).item()
    assert ensemble._record.curves[0]["val"][-1] == pytest.approx(expected, rel=1e-5)


def test_a_frames_columns_are_matched_by_name(tmp_path):
    frame = pd.DataFrame(X.numpy(), columns=list("abcd"))
    shuffled = frame[list("dbca")].assign(note="text")
    ensemble = trainer().fit(mlp, (frame, y), (shuffled, y))
    assert ensemble._record.curves == trainer().fit(mlp, (X, y), (X, y))._record.curves
    ensemble.save(tmp_path)
    for each in (ensemble, ce.CheapEnsemble.load(tmp_path, mlp)):
        assert torch.equal(predict(each, shuffled).point, predict(ensemble, X).point)
    for form in (iter([shuffled[:20], shuffled[20:]]), {"input": shuffled}):
        torch.testing.assert_close(predict(ensemble, form).point, predict(ensemble, X).point)
    with pytest.warns(ce.IntervalWarning, match="lacks the column 'a'"):
        renamed = ensemble.predict(frame.rename(columns={"a": "e"}))
    assert torch.equal(renamed.point, predict(ensemble, X).point)


@pytest.mark.parametrize(
    ("slip", "advice"),
    [
        (lambda: trainer().fit(mlp, X, y), r"fit\(make_model, \(X, y\)\)"),
        (lambda: trainer().fit(lambda: nn.Linear(4, 3), (X, y[:, 0] > 0)), "cross_entropy"),
        (lambda: trainer().fit(mlp, (X, y)).predict(X[0]), r"X\[None\]"),
        (lambda: ce.Prediction([[1.0]], [[[2.0]]]).interval(0.9), "confidence_level=0.9"),
        (lambda: np.asarray(ce.Prediction([[1.0]], [[[2.0]]])), r"\.point"),
    ],
)
def test_a_newcomers_slip_is_answered_with_what_to_write(slip, advice):
    with pytest.raises((TypeError, ValueError), match=advice):
        slip()


def test_the_trainer_and_the_callback_show_their_size():
    assert repr(ce.EnsembleTrainer(budget=2)) == "EnsembleTrainer(budget=2, max_epochs=100)"
    assert repr(ce.CheapBootstrapCallback(None, 2, 3)) == (
        "<CheapBootstrapCallback(n_members=2, n_resamples=3, members_per_resample=2): "
        "no ensemble until a fit ends>"
    )
