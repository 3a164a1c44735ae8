"""Hooks steer the data during a fit. Each member must find it as the host did."""

import io
from types import SimpleNamespace

import lightning as L
import pytest
from torch.utils.data import ConcatDataset, DataLoader, Dataset

import cheap_ensemble as ce
from cheap_ensemble.training import dataset_settings_restored
from tests.callback.hosts import QUIET, X, fit, loader, y
from tests.training.models import Regressor, members

pytestmark = pytest.mark.filterwarnings("ignore:.*does not have many workers", "ignore:You defined")


class Shift:
    size = 1

    def __call__(self, x):
        return x + self.size


class Steered(Dataset):
    def __init__(self):
        self.epoch, self.transforms = 0, [Shift()]
        self.config, self.options = SimpleNamespace(crop=8), {"flip": True}

    def __len__(self):
        return len(X)

    def __getitem__(self, index):
        return self.transforms[0](X[index]), y[index]

    def state(self):
        return self.epoch, self.transforms[0].size, self.config.crop, self.options["flip"]


@pytest.mark.parametrize("engine", ["stacked", "sequential"])
@pytest.mark.parametrize("wrap", [lambda rows: rows, lambda rows: ConcatDataset([rows])])
def test_members_find_counts_and_transforms_as_the_host_did(engine, wrap):
    class Steering(Regressor):
        def on_train_epoch_start(self):
            own = self.trainer.train_dataloader.dataset
            while not isinstance(own, Steered):
                own = own.dataset if hasattr(own, "dataset") else own.datasets[0]
            self.found = [*getattr(self, "found", []), own.state()]
            own.epoch += 1
            own.config.crop *= 2
            own.transforms[0].size, own.options["flip"] = 0, False

    rows = Steered()
    ensemble = fit(Steering(), DataLoader(wrap(rows), 16), engine=engine).ensemble
    assert [m.found for m in members(ensemble)] == [[(0, 1, 8, True), (1, 0, 16, False)]] * 3
    assert rows.state() == (2, 0, 32, False)


@pytest.mark.parametrize("engine", ["stacked", "sequential"])
def test_members_find_the_data_module_as_the_host_did(engine):
    class Data(L.LightningDataModule):
        strength = 1.0

        def train_dataloader(self):
            return loader()

    class Halving(Regressor):
        def on_train_epoch_end(self):
            self.found = [*getattr(self, "found", []), self.trainer.datamodule.strength]
            self.trainer.datamodule.strength /= 2

    data, callback = Data(), ce.CheapBootstrapCallback(None, 1, 2, engine=engine)
    lightning = L.Trainer(callbacks=[callback], max_epochs=2, enable_checkpointing=False, **QUIET)
    lightning.fit(Halving(), datamodule=data)
    assert [member.found for member in members(callback.ensemble)] == [[1, 0.5]] * 3
    assert data.strength == 0.25


def test_a_loaded_chunk_and_its_name_are_put_back_together():
    rows = SimpleNamespace(name="a", chunk=X[:2])
    with dataset_settings_restored(rows):
        rows.name, rows.chunk = "b", X[2:4]
    assert rows.name == "a" and rows.chunk.equal(X[:2])


def test_a_count_stays_with_a_cache_or_file_that_cannot_be_put_back():
    cached = SimpleNamespace(cache={}, count=0, flips=True)
    with dataset_settings_restored(cached):
        cached.cache.update(dict.fromkeys(range(500)))
        cached.count, cached.flips = 500, False
    assert (len(cached.cache), cached.count, cached.flips) == (500, 500, True)

    sharded = SimpleNamespace(file=io.StringIO("a"), shard=0)
    with dataset_settings_restored(sharded):
        sharded.file.close()
        sharded.file, sharded.shard = io.StringIO("b"), 1
    assert (sharded.file.read(), sharded.shard) == ("b", 1)

    lazy = SimpleNamespace(chunk=None, number=0)
    with dataset_settings_restored(lazy):
        lazy.chunk, lazy.number = X, 5
    assert lazy.chunk is X and lazy.number == 5
