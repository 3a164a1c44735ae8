"""run_dir and extend: finished work is never repeated, and never mixed with another job's."""

import errno
import json
import random
import shutil
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
import torch
import torch.nn.functional as F
from lightning.pytorch.callbacks import EarlyStopping
from torch import nn

import cheap_ensemble as ce
from cheap_ensemble.training.resume import _run_dir
from cheap_ensemble.training.workers import _tasks
from tests.training.models import (
    LazyRows,
    Regressor,
    adam,
    assert_same_members,
    members,
    mlp,
    table,
    trainer,
)
from tests.training.victim import Noisy

X, y = table()
engines = pytest.mark.parametrize("engine", ["stacked", "sequential"])


@engines
def test_processes_killed_at_twenty_moments_end_as_an_unbroken_run(engine, child_environment):
    rng = random.Random(engine)
    names = ["SIGKILL"] * 14 + ["SIGTERM", "SIGINT"] * 3
    rng.shuffle(names)
    kills = [f"{name}:{rng.randint(1, 12)}" for name in names]
    command = [sys.executable, Path(__file__).with_name("victim.py"), engine, "run", *kills]
    done = subprocess.run(
        command, env=child_environment, capture_output=True, text=True, timeout=600
    )
    assert done.returncode == 0, done.stderr
    *killed, last = json.loads(done.stdout)
    assert last == 0 and len(killed) == 20 and 0 not in killed

    resumed, unbroken = (ce.CheapEnsemble.load(name, Noisy) for name in ("resumed", "unbroken"))
    assert_same_members(resumed, unbroken, tolerance=0)
    assert resumed._record.curves == unbroken._record.curves
    stored, stored_before_last_run = set(), set()
    for kind, names in map(json.loads, Path("log.jsonl").read_text().splitlines()):
        if kind == "start":
            assert not stored & set(names)
            stored_before_last_run = set(stored)
        elif kind == "stored":
            stored.update(names)
    assert stored_before_last_run
    assert {file.name.split("-")[0] for file in Path("run").iterdir()} <= {
        *("run.json", "run.lock", "finished")
    }


@pytest.fixture
def checkpoint_every_epoch(monkeypatch):
    monkeypatch.setattr(_run_dir, "_MIN_SECONDS_BETWEEN_CHECKPOINTS", 0)
    monkeypatch.setattr(_run_dir, "_MAX_SHARE_OF_TIME_WRITING", float("inf"))


@pytest.fixture
def trained(monkeypatch):
    """The members whose training starts."""
    started = []
    train_stack, train_member = _tasks.train_stack, _tasks.train_member
    monkeypatch.setattr(_tasks, "train_stack", lambda *a: started.extend(a[2]) or train_stack(*a))
    monkeypatch.setattr(_tasks, "train_member", lambda *a: started.append(a[1]) or train_member(*a))
    return started


class Plateau(Regressor):
    def configure_optimizers(self):
        optimizer = super().configure_optimizers()
        scheduler = torch.optim.lr_scheduler.ReduceLROnPlateau(optimizer, patience=0, threshold=0.3)
        return {"optimizer": optimizer, "lr_scheduler": scheduler, "monitor": "val_loss"}


class KeepsAnObject(Regressor):
    """Has state that no checkpoint holds, so a resume must start the member again."""

    def __init__(self):
        super().__init__()
        self.rng = random.Random(0)

    def loss(self, batch):
        return self.rng.random() * super().loss(batch)


class ResetsAtTheStart(Regressor):
    def on_train_start(self):
        nn.init.zeros_(self.net[2].bias)


@pytest.mark.usefixtures("checkpoint_every_epoch")
@pytest.mark.parametrize("limit", [{"max_epochs": 6}, {"max_epochs": None, "max_steps": 11}])
@pytest.mark.parametrize("make_model", [mlp, Regressor, Plateau, KeepsAnObject, ResetsAtTheStart])
def test_a_full_disk_loses_nothing(make_model, limit, tmp_path, monkeypatch):
    steps, step = [], torch.optim.Adam.step
    if make_model is mlp:  # perceptrons take their steps without torch's Adam, two in an epoch
        save = _run_dir.Checkpoint.save_if_due
        monkeypatch.setattr(
            _run_dir.Checkpoint, "save_if_due", lambda *a: steps.extend([1, 1]) or save(*a)
        )
    else:
        monkeypatch.setattr(
            torch.optim.Adam, "step", lambda *a, **k: steps.append(1) or step(*a, **k)
        )

    def fit(run_dir):
        steps.clear()
        stopping = EarlyStopping("val_loss", patience=5)
        fitter = trainer(1, 1, callbacks=stopping, run_dir=run_dir, **limit)
        return fitter.fit(make_model, (X, y), (X, y))

    expected, all_steps = fit(None), len(steps)
    writes, write_file = [], _run_dir.write_file

    def until_full(path, data):
        writes.append(path)
        if len(writes) > 4:
            raise OSError(errno.ENOSPC, "No space left on device")
        write_file(path, data)

    monkeypatch.setattr(_run_dir, "write_file", until_full)
    with pytest.raises(OSError, match="The same call resumes"):
        fit(tmp_path)
    monkeypatch.setattr(_run_dir, "write_file", write_file)
    assert_same_members(fit(tmp_path), expected, tolerance=0)
    assert len(steps) == all_steps - (0 if make_model is KeepsAnObject else 3 * 2)


def changed_row(values):
    values = values.clone()
    values[17] += 1e-3
    return values


class Doubling(nn.Sequential):
    def forward(self, x):
        return 2 * super().forward(x)


OTHER_JOBS = {
    "data was": {"data": (changed_row(X), y)},
    "val_data was None": {"val_data": (X, y)},
    "model was": {"make_model": lambda: mlp(activation=nn.Tanh)},
    "model's first loss": {"make_model": lambda: Doubling(*mlp())},
    "batch_size was 32 and is now 8": {"batch_size": 8},
    "loss was mse_loss and is now l1_loss": {"loss": F.l1_loss},
    "lr in group 0 was 0.001 and is now 0.02": {"optimizer": adam},
    "seed was 0 and is now 1": {"trainer": {"seed": 1}},
    "max_epochs was 3 and is now 4": {"trainer": {"max_epochs": 4}},
    "resampling was": {"trainer": {"resampling": ce.stats.Subsample()}},
}


@pytest.mark.parametrize("difference", OTHER_JOBS)
def test_another_job_is_refused_with_what_differs(difference, tmp_path):
    ensemble = trainer(run_dir=tmp_path).fit(mlp, (X, y))
    arguments = {"make_model": mlp, "data": (X, y)} | OTHER_JOBS[difference]
    settings = arguments.pop("trainer", {})
    with pytest.raises(ValueError, match=f"belongs to another run.*{difference}"):
        trainer(run_dir=tmp_path, **settings).fit(**arguments)
    with pytest.raises(ValueError, match=f"first fit.*{difference}"):
        trainer(**settings).extend(ensemble, n_resamples=3, **arguments)


class InFrame(torch.utils.data.Dataset):
    def __init__(self, targets):
        self.frame = pd.DataFrame(torch.cat([X, targets], 1).numpy())

    def __len__(self):
        return len(self.frame)

    def __getitem__(self, row):
        return torch.tensor(self.frame.iloc[row].to_numpy()).split([4, 1])


def decaying(rate):
    def optimizer(parameters):
        sgd = torch.optim.SGD(parameters, 0.01)
        return [sgd], [torch.optim.lr_scheduler.LambdaLR(sgd, lambda epoch: rate**epoch)]

    return optimizer


SUBTLE = {
    "frame": [{"data": InFrame(targets)} for targets in (y, changed_row(y))],
    "list": [{"data": list(zip(X, targets, strict=True))} for targets in (y, changed_row(y))],
    "loss option": [{"data": LazyRows(X, y), "loss": nn.HuberLoss(delta=d)} for d in (0.1, 5)],
    "schedule": [{"data": (X, y), "optimizer": decaying(rate)} for rate in (0.9, 0.5)],
}


@pytest.mark.parametrize("case", SUBTLE)
def test_subtle_differences_are_refused_and_the_same_job_is_not(case, tmp_path):
    first, second = SUBTLE[case]
    for _ in range(2):
        trainer(run_dir=tmp_path).fit(mlp, **first)
    with pytest.raises(ValueError, match="belongs to another run"):
        trainer(run_dir=tmp_path).fit(mlp, **second)


def test_other_lazy_data_is_refused(tmp_path):
    trainer(run_dir=tmp_path).fit(mlp, LazyRows(X, y, noise=0.1))
    trainer(run_dir=tmp_path).fit(mlp, LazyRows(X, y, noise=0.1))
    for other in (LazyRows(changed_row(X), y, noise=0.1), LazyRows(X, y, noise=0.2)):
        with pytest.raises(ValueError, match="data was"):
            trainer(run_dir=tmp_path).fit(mlp, other)


def test_a_folder_in_use_is_refused(tmp_path):
    class StartsASecondRun(Regressor):
        def on_train_start(self):
            trainer(run_dir=tmp_path).fit(StartsASecondRun, (X, y))

    with pytest.raises(RuntimeError, match="in use by another run"):
        trainer(run_dir=tmp_path).fit(StartsASecondRun, (X, y))


def test_foreign_damaged_and_newer_folders_are_told(tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    with pytest.raises(ValueError, match="holds other files"):
        trainer(run_dir=tmp_path).fit(mlp, (X, y))
    assert [file.name for file in tmp_path.iterdir()] == ["notes.txt"]

    fitter = trainer(run_dir=tmp_path / "run")
    fitter.fit(mlp, (X, y))
    (file,) = tmp_path.glob("run/finished-*")
    content = file.read_bytes()
    for damaged in (content[:100], content[:-1] + b"?"):
        file.write_bytes(damaged)
        with pytest.raises(ValueError, match="is damaged"):
            fitter.fit(mlp, (X, y))
    (tmp_path / "run/run.json").write_text('{"format_version": 2, "settings": {}}')
    with pytest.raises(ValueError, match="newer"):
        fitter.fit(mlp, (X, y))


def test_a_run_folder_of_format_1_resumes(tmp_path, trained):
    shutil.copytree(Path(__file__).parents[1] / "fixtures/run-v1", tmp_path / "run")
    inputs = torch.arange(40.0).view(10, 4) / 40
    data = inputs, inputs.sum(1)
    resumed = trainer(1, 2, run_dir=tmp_path / "run").fit(mlp, data)
    assert trained == [(2, 0)]
    assert_same_members(resumed, trainer(1, 2).fit(mlp, data))


@engines
@pytest.mark.parametrize("through_disk", [False, True])
def test_extend_trains_only_the_new_resamples(engine, through_disk, trained, tmp_path):
    recipe = {"batch_size": 10, "optimizer": adam}
    expected = trainer(2, 4, engine=engine).fit(mlp, (X, y), **recipe)
    fitter = trainer(2, 2, engine=engine)
    ensemble, again = fitter.fit(mlp, (X, y), **recipe), {}
    if through_disk:
        ensemble.save(tmp_path / "model")
        ensemble, again = ce.CheapEnsemble.load(tmp_path / "model", mlp), {"optimizer": adam}
    trained.clear()
    extended = fitter.extend(ensemble, mlp, (X, y), n_resamples=4, **again)
    assert trained == [(3, 0), (3, 1), (4, 0), (4, 1)]
    assert_same_members(extended, expected)
    assert len(ensemble.resamples) == 2


def test_extend_refuses_what_it_cannot_continue():
    ensemble = trainer().fit(mlp, (X, y))
    with pytest.raises(ValueError, match="n_resamples must be at least 2, got 1"):
        trainer().extend(ensemble, mlp, (X, y), n_resamples=1)
    first, second = members(ensemble)[:2]
    with pytest.raises(ValueError, match="not trained by EnsembleTrainer"):
        own = ce.CheapEnsemble.from_members([first], [[second]])
        trainer().extend(own, mlp, (X, y), n_resamples=3)
