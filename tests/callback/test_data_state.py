"""Hooks steer the data during a fit. Each member must find it as the host did."""

import io
from types import SimpleNamespace

import lightning as L
import pytest
import torch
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


class Checked(Dataset):
    """Counts the rows that it gets wrong."""

    def __init__(self):
        self.wrong, self.epoch = [], 0

    def __len__(self):
        return len(X)

    def __getitem__(self, index):
        x = self.row(index).clone()
        if not torch.allclose(x, X[index], atol=1e-5):
            self.wrong.append(index)
        return x, y[index]


class OpenShard(Checked):
    def __init__(self):
        super().__init__()
        self.name, self.file = "0", io.BytesIO(X[:12].numpy().tobytes())

    def row(self, index):
        if (name := str(index // 12)) != self.name:
            self.file.close()
            self.name, self.file = name, io.BytesIO(X[12 * int(name) :].numpy().tobytes())
        return torch.frombuffer(bytearray(self.file.getvalue()), dtype=X.dtype).view(-1, 4)[
            index % 12
        ]


class Refilled(Checked):
    def __init__(self):
        super().__init__()
        self.state, self.rows = {"shard": 0}, list(X[:12])

    def row(self, index):
        if index // 12 != self.state["shard"]:
            self.state["shard"] = index // 12
            self.rows[:] = X[12 * (index // 12) :][:12]
        return self.rows[index % 12]


class Cursor:
    position = 0

    def read(self, file, index):
        if index != self.position:
            file.seek(16 * index)
        self.position = index + 1
        return torch.frombuffer(bytearray(file.read(16)), dtype=X.dtype)


class Seeking(Checked):
    def __init__(self):
        super().__init__()
        self.cursor, self.file = Cursor(), io.BytesIO(X.numpy().tobytes())

    def row(self, index):
        return self.cursor.read(self.file, index)


class ScaledLate(Checked):
    def __init__(self):
        super().__init__()
        self.ready, self.rows = False, X.numpy() * 255

    def scale(self):
        if not self.ready:
            self.rows /= 255
            self.ready = True

    def row(self, index):
        self.scale()
        return torch.from_numpy(self.rows[index])


class ScaledByAHook(ScaledLate):
    def row(self, index):
        return torch.from_numpy(self.rows[index])


class LoadedLate(Checked):
    rows = None

    def row(self, index):
        if self.rows is None:
            self.rows = X.clone()
        return self.rows[index]


@pytest.mark.parametrize("engine", ["auto", "sequential"])
@pytest.mark.parametrize(
    "kind", [OpenShard, Refilled, Seeking, ScaledLate, ScaledByAHook, LoadedLate]
)
def test_what_reading_has_changed_is_never_put_back(kind, engine):
    class Counting(Regressor):
        def on_train_start(self):
            own = self.trainer.train_dataloader.dataset
            self.first_epoch = own.epoch
            if kind is ScaledByAHook:
                own.scale()

        def on_train_epoch_end(self):
            self.trainer.train_dataloader.dataset.epoch += 1

    rows = kind()
    ensemble = fit(Counting(), DataLoader(rows, 16), engine=engine).ensemble
    assert len([*map(rows.__getitem__, range(len(rows)))]) == len(X) and not rows.wrong
    if kind in (OpenShard, Refilled, Seeking, LoadedLate):
        assert [member.first_epoch for member in members(ensemble)] == [0, 0, 0]


class ByProperty(Steered):
    _flips = True
    flips = property(lambda self: self._flips)

    @flips.setter
    def flips(self, value):
        self._flips = value

    def __getitem__(self, index):
        return X[index] * (-1 if self.flips else 1), y[index]


class WithArrays(Steered):
    def __init__(self):
        super().__init__()
        self.flips, self.cache, self.order = True, torch.zeros_like(X), torch.arange(len(X))

    def __getitem__(self, index):
        self.cache[index] = X[index]
        sample = SimpleNamespace()
        setattr(sample, "x" * self.options["flip"], self.cache[index])
        return self.cache[index], y[index]


@pytest.mark.parametrize("kind", [ByProperty, WithArrays])
def test_a_flag_is_put_back_whatever_else_reading_and_hooks_write_to(kind):
    rows = kind()
    with dataset_settings_restored(rows):
        rows[0]
        rows.flips = rows.options["flip"] = False
        getattr(rows, "order", torch.zeros(1)).mul_(-1)
    assert rows.flips and rows.options["flip"]


def test_a_flag_of_the_class_is_put_back_there():
    class Flipped(Steered):
        flips = True

    rows = Flipped()
    with dataset_settings_restored(rows):
        Flipped.flips = False
    assert Flipped.flips and "flips" not in vars(rows)
