"""Training leaves the process as it found it, and keeps members' outputs apart."""

import copy
import gc
import logging
import os
import random
import signal
import warnings
import weakref
from pathlib import Path

import lightning as L
import numpy as np
import pytest
import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.loggers import CSVLogger
from torch import nn

from cheap_ensemble._torch import global_state_restored, seed_globals
from tests.training.models import LazyRows, Regressor, members, mlp, table, trainer


def global_state():
    return (
        random.getstate(),
        np.random.get_state()[1].tolist(),
        torch.get_rng_state().tolist(),
        dict(os.environ),
        torch.get_num_threads(),
        torch.get_default_dtype(),
        torch.backends.mha.get_fastpath_enabled(),
        list(warnings.filters),
        logging.getLogger("lightning.pytorch").level,
        signal.getsignal(signal.SIGINT),
        signal.getsignal(signal.SIGTERM),
    )


@pytest.mark.parametrize("engine", ["stacked", "sequential"])
def test_global_state_is_untouched_and_nothing_is_written(engine, capfd, caplog):
    fitter, data = trainer(engine=engine, precision="64-true"), table()
    before = global_state()
    with torch.no_grad():
        fitter.fit(Regressor, data, data)
    assert global_state() == before
    assert list(Path.cwd().iterdir()) == []
    assert capfd.readouterr() == ("", "") and caplog.records == []


@pytest.mark.parametrize("engine", ["stacked", "sequential"])
def test_one_bar_for_the_whole_job(engine, capsys):
    trainer(engine=engine, progress=True).fit(mlp, table())
    output = capsys.readouterr()
    assert output.out == "" and output.err.count("\n") == 1
    assert "Training 6 networks: 100%" in output.err and "18/18" in output.err


@pytest.mark.parametrize("started_before", [False, True])
def test_cudas_generators_are_restored_even_if_the_fit_starts_cuda(started_before, monkeypatch):
    """CPU generators stand in for those of two GPUs."""
    generators = [torch.Generator().manual_seed(seed) for seed in (7, 8)]
    started = [started_before]
    if started_before:
        torch.rand(3, generator=generators[0])
    before = [generator.get_state() for generator in generators]
    fakes = {
        "default_generators": generators,
        "is_initialized": lambda: started[-1],
        "manual_seed_all": lambda seed: [g.manual_seed(seed) for g in generators],
        "get_rng_state_all": lambda: [g.get_state() for g in generators],
        "set_rng_state_all": lambda states: list(
            map(torch.Generator.set_state, generators, states)
        ),
    }
    for name, fake in fakes.items():
        monkeypatch.setattr(torch.cuda, name, fake)
    with global_state_restored():
        seed_globals(1)
        started.append(True)
        with global_state_restored():
            torch.rand(3, generator=generators[0])
            seed_globals(2)
        seed_globals(3)
        assert generators[1].initial_seed() == 3
    torch.testing.assert_close([generator.get_state() for generator in generators], before)


@pytest.mark.parametrize("engine", ["stacked", "sequential"])
def test_a_shared_frozen_part_is_copied_and_left_alone(engine):
    backbone = nn.Sequential(nn.Linear(4, 4), nn.BatchNorm1d(4), nn.Dropout(0.3))
    before = copy.deepcopy(backbone.requires_grad_(False).state_dict())
    ensemble = trainer(engine=engine, precision="64-true").fit(
        lambda: nn.Sequential(backbone, nn.Linear(4, 1)), table()
    )
    torch.testing.assert_close(backbone.state_dict(), before, rtol=0, atol=0)
    assert backbone.training and {m[0][2].p for m in members(ensemble)} == {backbone[2].p} == {0.3}
    assert len({m[0][1].running_mean.sum().item() for m in members(ensemble)}) == 6


def test_one_members_hooks_do_not_steer_the_data_of_the_next():
    class CalmsDown(Regressor):
        def on_train_epoch_start(self):
            rows = self.trainer.train_dataloader.dataset
            self.noises = [*getattr(self, "noises", []), data.noise]
            rows.noise = 0.0

    data = LazyRows(*table(), noise=0.5)
    ensemble = trainer(1, 2).fit(CalmsDown, data)
    assert [member.noises for member in members(ensemble)] == [[0.5, 0, 0]] * 3
    assert data.noise == 0.5


def test_checkpoints_that_the_module_asks_for_get_own_folders(tmp_path):
    class Checkpointed(Regressor):
        def configure_callbacks(self):
            return ModelCheckpoint(tmp_path)

    trainer(1, 2).fit(Checkpointed, table())
    assert len({file.parent for file in tmp_path.glob("*/*.ckpt")}) == 3


class Remembering(L.Callback):
    def __init__(self):
        self.epochs = 0

    def on_train_epoch_end(self, trainer, module):
        self.epochs += 1
        module.remembered = (self.epochs, os.environ["PL_GLOBAL_SEED"])


def test_members_get_fresh_callbacks_own_seeds_and_own_folders(tmp_path, monkeypatch):
    monkeypatch.setenv("PL_GLOBAL_SEED", "42")
    callbacks = [Remembering(), ModelCheckpoint(tmp_path / "checkpoints")]
    ensemble = trainer(callbacks=callbacks, logger=CSVLogger(tmp_path, "logs")).fit(mlp, table())
    assert callbacks[0].epochs == 0 and os.environ["PL_GLOBAL_SEED"] == "42"
    for pattern in ("checkpoints/*/*.ckpt", "logs/version_0/*/metrics.csv"):
        assert len({file.parent for file in tmp_path.glob(pattern)}) == 6

    ensemble = trainer(callbacks=callbacks[0]).fit(Regressor, table())
    epochs, seeds = zip(*(member.remembered for member in members(ensemble)), strict=True)
    assert set(epochs) == {3} and len(set(seeds)) == 6


@pytest.mark.parametrize(("engine", "n_fits"), [("sequential", 6), ("stacked", 6 + 2)])
def test_finished_trainers_and_optimisers_are_freed(engine, n_fits):
    """The stacked engine first starts two trial members."""
    references = []

    class Tracked(Regressor):
        def on_train_start(self):
            references.extend(map(weakref.ref, (self.trainer, *self.trainer.optimizers)))

    gc.disable()
    try:
        ensemble = trainer(engine=engine).fit(Tracked, table())
        assert len(references) == 2 * n_fits and all(
            reference() is None for reference in references
        )
    finally:
        gc.enable()
    assert all(parameter.grad is None for parameter in ensemble.parameters())


def test_ctrl_c_stays_a_keyboard_interrupt():
    class Interrupted(Regressor):
        def on_train_epoch_end(self):
            raise KeyboardInterrupt

    handler = signal.getsignal(signal.SIGINT)
    with pytest.raises(KeyboardInterrupt):
        trainer().fit(Interrupted, table())
    assert signal.getsignal(signal.SIGINT) is handler
