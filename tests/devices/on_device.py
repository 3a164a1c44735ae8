"""On the pretend accelerator: the CPU's results, an ensemble on the CPU, and no memory left behind.

`test_devices.py` runs this file.
"""

import gc

import lightning as L
import numpy as np
import pytest
import torch
import torch.nn.functional as F
import torchmetrics
from lightning.pytorch.callbacks import EarlyStopping
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import cheap_ensemble as ce
from cheap_ensemble.tabular import CheapEnsembleClassifier, CheapEnsembleRegressor
from cheap_ensemble.training.resume import _run_dir
from tests.devices.pretend import DEVICE
from tests.training.models import (
    LazyRows,
    Regressor,
    adam,
    assert_same_members,
    mlp,
    predict,
    table,
    trainer,
)

X, y = table()
LABELS = (y[:, 0] > 0).long() + (y[:, 0] > 2).long()
TOLERANCE = 1e-4
engines = pytest.mark.parametrize("engine", ["stacked", "sequential"])
pytestmark = pytest.mark.filterwarnings(
    "ignore::cheap_ensemble.IntervalWarning", "ignore:An output with one or more elements"
)


def tensors_on_device():
    kinds = (torch.Tensor, nn.Parameter)
    return [t for t in gc.get_objects() if type(t) in kinds and t.device == DEVICE]


@pytest.fixture(autouse=True, scope="module")
def _without_the_collector():
    """It goes by the number of objects, and would not come to the rescue of a full device."""
    gc.collect()
    gc.freeze()  # so that looking for tensors need not go through all of torch
    gc.disable()


@pytest.fixture(autouse=True)
def _from_an_empty_device():
    gc.collect()
    gc.freeze()


def assert_nothing_on_device():
    assert [tuple(tensor.shape) for tensor in tensors_on_device()] == []


def assert_same_predictions(one, other):
    torch.testing.assert_close(one.point, other.point, rtol=TOLERANCE, atol=TOLERANCE)
    torch.testing.assert_close(tuple(one.interval()), tuple(other.interval()), rtol=0, atol=1e-3)


def fit_on_both(make_model, *data, fit=None, **options):
    on_cpu, on_device = (
        trainer(2, 1, accelerator=accelerator, **options).fit(make_model, *data, **fit or {})
        for accelerator in ("cpu", "pretend")
    )
    assert_nothing_on_device()
    assert on_device.engine == on_cpu.engine
    assert_same_members(on_device, on_cpu, TOLERANCE)
    assert_same_predictions(predict(on_device, X), predict(on_cpu, X))
    return on_device


def test_the_device_refuses_tensors_from_the_cpu():
    with pytest.raises(RuntimeError, match="same device"):
        X.to(DEVICE) + X
    layer = nn.Linear(1, 1)
    held = layer.weight
    assert layer.to(DEVICE).weight is held
    assert any(tensor is held for tensor in tensors_on_device())


class Normalised(Regressor):
    def build(self):
        return nn.Sequential(
            nn.Linear(4, 8, bias=False), nn.BatchNorm1d(8), nn.Tanh(), nn.Linear(8, 1)
        )

    def training_step(self, batch, batch_idx):
        assert batch[0].device == self.device
        return super().training_step(batch, batch_idx)


class Measured(Regressor):
    def __init__(self):
        super().__init__()
        self.error = torchmetrics.MeanAbsoluteError()

    def validation_step(self, batch, batch_idx):
        self.error(self(batch[0]), batch[1])
        self.log("val_error", self.error)

    def configure_optimizers(self):
        optimizer = super().configure_optimizers()
        plateau = torch.optim.lr_scheduler.ReduceLROnPlateau(optimizer, patience=0, threshold=0.1)
        return {"optimizer": optimizer, "lr_scheduler": plateau, "monitor": "val_error"}


class Graph(Regressor):
    def __init__(self):
        super().__init__()
        self.adjacency = torch.eye(4).roll(1, 0)

    def on_fit_start(self):
        self.adjacency = self.adjacency.to(self.device)

    def forward(self, x):
        return self.net(x @ self.adjacency)


@engines
def test_a_perceptron(engine):
    fit_on_both(mlp, (X, y), engine=engine, fit={"optimizer": adam}, gradient_clip_val=0.5)


@pytest.mark.parametrize("engine", ["auto", "sequential"])
def test_a_classifier_with_ignored_labels(engine):
    labels = LABELS.masked_fill(torch.arange(len(X)) % 7 == 0, -100)
    fit_on_both(lambda: mlp(3), (X, labels), engine=engine, fit={"loss": F.cross_entropy})


@engines
def test_a_module_with_batch_norm_on_a_lazy_data_set(engine):
    fit_on_both(Normalised, LazyRows(X, y), (X, y), engine=engine, accumulate_grad_batches=2)


@engines
@pytest.mark.parametrize("make_model", [mlp, Regressor])
def test_stopping_by_patience(engine, make_model):
    fit = {"optimizer": adam} if make_model is mlp else {}
    options = {"engine": engine, "max_epochs": 30, "patience": 2}
    ensemble = fit_on_both(make_model, (X, y), (X, 0.2 * y), fit=fit, **options)
    assert all(curve["stopped_early"] for curve in ensemble._record.curves)


@pytest.mark.parametrize("engine", ["auto", "sequential"])
def test_metrics_a_plateau_and_early_stopping(engine):
    stopping = EarlyStopping("val_error", patience=1)
    fit_on_both(Measured, (X, y), (X, 0.2 * y), engine=engine, max_epochs=8, callbacks=stopping)


@pytest.mark.parametrize("engine", ["auto", "sequential"])
def test_a_tensor_that_a_hook_moved_comes_back(engine):
    fit_on_both(Graph, (X, y), engine=engine)


@engines
def test_a_factory_that_builds_on_the_device_gets_the_same_targets(engine):
    fitter = trainer(2, 1, accelerator="pretend", engine=engine)
    ensemble = fitter.fit(lambda: Regressor().to(DEVICE), (X, y[:, 0]))
    assert_same_members(ensemble, trainer(2, 1).fit(Regressor, (X, y)), TOLERANCE)


@engines
@pytest.mark.parametrize("make_model", [mlp, Normalised])
def test_resuming_from_the_middle_of_a_task(engine, make_model, tmp_path, monkeypatch):
    monkeypatch.setattr(_run_dir, "_MIN_SECONDS_BETWEEN_CHECKPOINTS", 0)
    monkeypatch.setattr(_run_dir, "_MAX_SHARE_OF_TIME_WRITING", float("inf"))
    write, read, checkpoints = _run_dir._write, _run_dir._read, []

    def write_and_stop(file, data):
        write(file, data)
        raise KeyboardInterrupt

    def fit(**options):
        fitter = trainer(2, 1, engine=engine, max_epochs=5, patience=4, **options)
        return fitter.fit(make_model, (X, y), (X, y))

    monkeypatch.setattr(_run_dir, "_write", write_and_stop)
    with pytest.raises(KeyboardInterrupt):
        fit(accelerator="pretend", run_dir=tmp_path)
    monkeypatch.setattr(_run_dir, "_write", write)
    monkeypatch.setattr(_run_dir, "_read", lambda file: checkpoints.append(file.name) or read(file))
    resumed = fit(accelerator="pretend", run_dir=tmp_path)
    assert any(name.startswith(engine) for name in checkpoints)
    assert_nothing_on_device()
    assert_same_members(resumed, fit(accelerator="cpu"), TOLERANCE)


@pytest.mark.parametrize("make_model", [mlp, Normalised, Graph])
def test_predicting_saving_and_extending_on_the_device(make_model):
    fitter = trainer(2, 1, accelerator="pretend")
    ensemble = fitter.fit(make_model, (X, y))
    expected = predict(ensemble, X)
    ensemble.to(DEVICE)
    for inputs in (X, X.numpy(), X.to(DEVICE), DataLoader(TensorDataset(X, y), 16)):
        assert_same_predictions(predict(ensemble, inputs), expected)
    with torch.no_grad():
        torch.testing.assert_close(ensemble(X.to(DEVICE)).point.cpu(), expected.point.float())
    ensemble.save("saved")
    assert_same_predictions(predict(ce.CheapEnsemble.load("saved", make_model), X), expected)

    larger = fitter.extend(ensemble, make_model, (X, y), n_resamples=2)
    assert {parameter.device for parameter in larger.parameters()} == {DEVICE}
    assert_same_members(larger.cpu(), trainer(2, 2).fit(make_model, (X, y)), TOLERANCE)


@pytest.mark.parametrize(
    ("engine", "make_model"), [("stacked", Regressor), ("sequential", Regressor), ("auto", Graph)]
)
def test_the_callback(engine, make_model, tmp_path):
    def run(accelerator):
        L.seed_everything(0, verbose=False)
        folder = tmp_path / accelerator
        callback = ce.CheapBootstrapCallback(make_model, 2, 1, engine=engine, save_dir=folder)
        quiet = {"enable_checkpointing": False, "enable_progress_bar": False}
        host = L.Trainer(accelerator=accelerator, max_epochs=2, callbacks=[callback], **quiet)
        loader, model = DataLoader(TensorDataset(X, y), 16), make_model()
        host.fit(model, loader, loader)
        assert not [t for t in tensors_on_device() if isinstance(t, nn.Parameter)]
        assert {parameter.device.type for parameter in callback.ensemble.parameters()} == {"cpu"}
        host.predict(model, loader)
        return callback

    on_cpu, on_device = run("cpu"), run("pretend")
    assert_same_members(on_device.ensemble, on_cpu.ensemble, TOLERANCE)
    assert_same_predictions(on_device.prediction, on_cpu.prediction)
    with torch.no_grad():
        torch.testing.assert_close(on_device.ensemble(X).point, on_cpu.ensemble(X).point)
    loaded = ce.CheapEnsemble.load(tmp_path / "pretend", make_model)
    assert_same_predictions(predict(loaded, X), on_cpu.prediction)


@pytest.mark.parametrize("kind", [CheapEnsembleRegressor, CheapEnsembleClassifier])
def test_the_estimators(kind):
    classifies = kind is CheapEnsembleClassifier
    target = LABELS.numpy() if classifies else y[:, 0].numpy()
    options = {"n_members": 2, "n_resamples": 2, "max_epochs": 6, "random_state": 0}
    on_cpu, on_device = (
        kind(accelerator=accelerator, **options).fit(X.numpy(), target)
        for accelerator in ("cpu", "pretend")
    )
    assert_nothing_on_device()
    on_device.save("saved")
    method = "predict_proba" if classifies else "predict"
    expected = getattr(on_cpu, method)(X.numpy())
    for model in (on_device, kind.load("saved")):
        np.testing.assert_allclose(getattr(model, method)(X.numpy()), expected, atol=1e-3)
