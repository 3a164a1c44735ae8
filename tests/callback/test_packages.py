"""`pytorch_lightning` and compiled modules give the members that `lightning` gives."""

import csv
import subprocess
import sys

import lightning as L
import pytest
import pytorch_lightning as pl
import torch
import torch.nn.functional as F
from torch.utils.data import DataLoader, TensorDataset

import cheap_ensemble as ce
from tests.callback.hosts import QUIET, X, fit, loader, y
from tests.training.models import Regressor, assert_same_members, members, mlp, trainer

pytestmark = pytest.mark.filterwarnings("ignore:.*does not have many workers")


def module_of(package):
    class Module(package.LightningModule):
        def __init__(self, lr=0.02):
            super().__init__()
            self.save_hyperparameters()
            self.net = mlp()

        def forward(self, x):
            return self.net(x)

        def training_step(self, batch, index):
            return F.mse_loss(self(batch[0]), batch[1])

        def validation_step(self, batch, index):
            self.log("val_loss", self.training_step(batch, index))

        def configure_optimizers(self):
            return torch.optim.Adam(self.parameters(), self.hparams.lr)

    return Module


def data_of(package):
    class Data(package.LightningDataModule):
        factor = 2

        def train_dataloader(self):
            return DataLoader(TensorDataset(X, y), 16, shuffle=True)

        def val_dataloader(self):
            return DataLoader(TensorDataset(X, 0.1 * y), 16)

        def on_after_batch_transfer(self, batch, index):
            return [batch[0] * (self.factor if self.trainer.training else 1), batch[1]]

    return Data()


@pytest.mark.parametrize("engine", ["auto", "sequential"])
def test_the_callback_in_either_package(engine, tmp_path):
    def fit_in(package):
        torch.manual_seed(0)
        callback = ce.CheapBootstrapCallback(n_members=1, n_resamples=2, engine=engine)
        stopping = package.callbacks.EarlyStopping("val_loss", patience=1)
        saving = package.callbacks.ModelCheckpoint(tmp_path / package.__name__)
        lightning = package.Trainer(max_epochs=20, callbacks=[callback, stopping, saving], **QUIET)
        lightning.fit(module_of(package)(), datamodule=data_of(package))
        assert len(list((tmp_path / package.__name__).iterdir())) == 1
        return callback.ensemble

    old, new = fit_in(pl), fit_in(L.pytorch)
    assert_same_members(old, new)
    assert all(curve["stopped_early"] for curve in old._record.curves[1:])
    assert all(isinstance(member, pl.LightningModule) for member in members(old))
    assert pl.LightningModule is not L.LightningModule


def test_either_trainer_takes_the_callback_without_a_list():
    callback = ce.CheapBootstrapCallback()
    for package in (L, pl):
        assert callback in package.Trainer(callbacks=callback, **QUIET).callbacks


@pytest.mark.parametrize("plain", [False, True])
def test_the_trainer_with_the_other_packages_parts(plain, tmp_path):
    def fit_in(package):
        logger = package.loggers.CSVLogger(tmp_path, package.__name__)
        stopping = package.callbacks.EarlyStopping("val_loss", patience=0)
        fitting = trainer(1, 1, callbacks=stopping, logger=logger)
        return fitting.fit(mlp if plain else module_of(package), data_of(package))

    assert_same_members(fit_in(pl), fit_in(L.pytorch))
    with (tmp_path / "pytorch_lightning/version_0/resample-0-member-0/metrics.csv").open() as file:
        assert "val_loss" in next(csv.reader(file))


def test_a_factory_may_compile_its_module():
    compiled = trainer(1, 1).fit(lambda: torch.compile(Regressor(), backend="eager"), (X, y))
    assert_same_members(compiled, trainer(1, 1).fit(Regressor, (X, y)))


def test_the_first_member_of_a_compiled_host_is_apart_from_it():
    callback, host = ce.CheapBootstrapCallback(n_members=1, n_resamples=1), module_of(L)()
    lightning = L.Trainer(max_epochs=3, callbacks=[callback], enable_checkpointing=False, **QUIET)
    data = DataLoader(TensorDataset(X, y), 22)
    lightning.fit(torch.compile(host, backend="eager"), data)
    expected = host.net(X)
    torch.nn.init.zeros_(host.net[0].weight)
    assert torch.equal(callback.ensemble.original[0](X), expected)
    uncompiled = trainer(1, 1).fit(module_of(L), data)
    assert_same_members(members(callback.ensemble)[1:], members(uncompiled)[1:])


@pytest.mark.parametrize("engine", ["auto", "sequential"])
@pytest.mark.parametrize(("package", "plain"), [(L, False), (pl, False), (pl, True)])
def test_a_data_modules_batch_hook_reaches_the_members(package, plain, engine):
    fitting, make_model = trainer(1, 1, engine=engine), mlp if plain else module_of(package)
    expected = fitting.fit(make_model, (2 * X, y), batch_size=16)
    assert_same_members(fitting.fit(make_model, data_of(package)), expected)


@pytest.mark.filterwarnings("error:The members may not")
def test_a_network_compiled_after_construction():
    host = Regressor()
    host.net = torch.compile(host.net, backend="eager")
    expected = trainer(1, 2, max_epochs=2).fit(Regressor, loader())
    assert_same_members(members(fit(host).ensemble)[1:], members(expected)[1:])


def test_loading_the_callback_leaves_lightnings_messages_on_their_logger():
    code = """
import logging, lightning, cheap_ensemble
logging.getLogger("lightning.pytorch").setLevel(logging.ERROR)
cheap_ensemble.CheapBootstrapCallback
lightning.Trainer(logger=False)
"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert "GPU available" not in done.stderr
