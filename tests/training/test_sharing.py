"""Long runs of small sequential members use helper processes, unless anyone could tell."""

import logging
import os
import signal
import sys
import threading
import time
import warnings
from pathlib import Path

import lightning as L
import pytest
import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.loggers import CSVLogger
from torch.utils.data import DataLoader, TensorDataset

import cheap_ensemble as ce
from cheap_ensemble.training.workers import _processes, _sharing, _trial
from tests.training.models import Regressor, assert_same_members, table, trainer

X, y = table()
SETTINGS = {"scale": 1.0}
SEEN = []
_log = logging.getLogger(__name__)
pytestmark = pytest.mark.xdist_group("sharing")


class Manual(Regressor):
    def __init__(self):
        super().__init__()
        self.automatic_optimization = False

    def training_step(self, batch, batch_idx):
        loss, optimizer = SETTINGS["scale"] * self.loss(batch), self.optimizers()
        optimizer.zero_grad()
        self.manual_backward(loss)
        optimizer.step()
        return loss


def doing(action):
    class Model(Manual):
        def on_train_end(self):
            action(self)

    return Model


def name_of(module):
    return Path(module.trainer.default_root_dir).name


@pytest.fixture(scope="module")
def process():
    """Starting a process takes most of a test's time, so the tests take turns with one."""
    shared = _processes.WorkerProcess(b"", 1)
    yield shared
    shared.kill()


@pytest.fixture
def helpers(monkeypatch):
    """Any run is long enough, and this process waits for its helper. Lists who trained where."""
    monkeypatch.setattr(_sharing, "_SECONDS_WORTH_HELPERS", 0)
    monkeypatch.setattr(_sharing, "_LONGEST_SMALL_STEP_SECONDS", float("inf"))
    monkeypatch.setattr(_sharing, "_count_processes", lambda n_waiting: 2)
    monkeypatch.setattr(sys, "gettrace", lambda: None)
    threads, here = torch.get_num_threads(), []
    run_task, expect = _sharing.run_task, _sharing._Helpers.expect

    def expect_and_wait(self, trained):
        expect(self, trained)
        while self.any_left():
            time.sleep(0.02)

    def noted(job, task, *rest):
        here.append(task.members[0])
        return run_task(job, task, *rest)

    monkeypatch.setattr(_sharing._Helpers, "expect", expect_and_wait)
    monkeypatch.setattr(_sharing, "run_task", noted)
    torch.set_num_threads(2)
    yield here
    assert torch.get_num_threads() == 2
    torch.set_num_threads(threads)


@pytest.fixture
def borrowed(helpers, process, monkeypatch, caplog):
    class Borrowed:
        def __init__(self, payload, threads):
            process._payload, process._sent = payload, False
            self.call, self.call_with_job = process.call, process.call_with_job
            process.call(os.chdir, Path.cwd())

        def kill(self):
            pass

    monkeypatch.setattr(_sharing, "WorkerProcess", Borrowed)
    caplog.set_level(logging.DEBUG, "cheap_ensemble")
    return helpers


def fit(make_model, **options):
    return trainer(engine="sequential", accelerator="cpu", **options).fit(make_model, (X, y))


def test_a_helper_trains_the_same_members_and_its_output_arrives(
    borrowed, capsys, caplog, tmp_path
):
    def talk(module):
        print(f"printed by {name_of(module)}")
        _log.info("logged by %s", name_of(module))
        warnings.warn(f"warned of by {name_of(module)}", stacklevel=1)

    caplog.set_level(logging.INFO, __name__)
    caplog.handler.setLevel(logging.DEBUG)
    files = {"logger": CSVLogger(tmp_path), "callbacks": ModelCheckpoint(tmp_path / "checkpoints")}
    with pytest.warns(UserWarning, match="warned of") as warned:
        ensemble = fit(doing(talk), run_dir=tmp_path / "run", **files)
    assert len(borrowed) == 2, caplog.text
    for lines in (
        capsys.readouterr().out.splitlines(),
        [record.getMessage() for record in caplog.records if record.name == __name__],
        [str(w.message) for w in warned if "warned of" in str(w.message)],
    ):
        assert len(lines) == len(set(lines)) == 6
    for pattern in ("checkpoints/*/*.ckpt", "lightning_logs/version_0/*", "run/finished-*"):
        assert len(list(tmp_path.glob(pattern))) == 6
    assert_same_members(ensemble, fit(Manual, devices=1), tolerance=0)


def test_the_callback_shares_from_the_first_member_on(borrowed, caplog):
    def run(**options):
        L.seed_everything(0, verbose=False)
        callback = ce.CheapBootstrapCallback(None, 2, 2, **options)
        loader = DataLoader(TensorDataset(X, y), 16)
        L.Trainer(max_epochs=2, accelerator="cpu", callbacks=[callback]).fit(Manual(), loader)
        return callback.ensemble

    assert_same_members(run(), run(devices=1), tolerance=0)
    assert len(borrowed) == 1, caplog.text


def test_workers_take_over_torchs_settings(borrowed, caplog):
    torch.set_default_dtype(torch.float64)
    try:
        assert_same_members(fit(Manual), fit(Manual, devices=1), tolerance=0)
    finally:
        torch.set_default_dtype(torch.float32)
    assert len(borrowed) == 2, caplog.text


def test_a_setting_that_a_helper_lacks_keeps_members_here(borrowed, monkeypatch, caplog):
    monkeypatch.setitem(SETTINGS, "scale", -1.0)
    assert_same_members(fit(Manual), fit(Manual, devices=1), tolerance=0)
    assert len(borrowed) == 6 and "another member" in caplog.text


def test_results_collected_in_a_closure_all_arrive(borrowed, caplog):
    names = []
    fit(doing(lambda module: names.append(name_of(module))))
    assert len(names) == len(set(names)) == 6 and "a variable outside" in caplog.text


def remember(module):
    SEEN.append(name_of(module))


def test_results_collected_in_an_imported_module_all_arrive(borrowed, caplog):
    SEEN.clear()
    fit(doing(remember))
    assert len(SEEN) == len(set(SEEN)) == 6 and "test_sharing.SEEN" in caplog.text


def test_a_file_gets_each_members_line_once(borrowed, tmp_path, caplog):
    def append(module):
        with (tmp_path / "names").open("a") as file:
            print(name_of(module), file=file)

    fit(doing(append))
    names = (tmp_path / "names").read_text().split()
    assert len(names) == len(set(names)) == 6 and "writes to" in caplog.text


def test_members_do_not_race_for_a_file_of_best_weights(borrowed, tmp_path, caplog):
    fit(doing(lambda module: torch.save(module.state_dict(), tmp_path / "best.pt")))
    assert len(borrowed) == 6 and "best.pt" in caplog.text


def test_what_a_member_holds_is_not_lost_on_the_way(borrowed):
    ensemble = fit(doing(lambda module: setattr(module, "found", threading.Event())))
    assert all(isinstance(member.found, threading.Event) for member in ensemble.resamples[-1])


def test_a_job_that_cannot_travel_stays_quietly(borrowed, caplog):
    lock = threading.Lock()
    fit(lambda: lock and Manual())
    assert len(borrowed) == 6 and all(r.levelno == logging.DEBUG for r in caplog.records)


def test_an_error_in_a_helper_is_raised_as_itself(borrowed):
    def fail(module):
        if name_of(module) == "resample-0-member-1":
            raise KeyError("no such column")

    with pytest.raises(KeyError, match="no such column"):
        fit(doing(fail))


def test_the_member_of_a_helper_that_dies_is_trained_here(helpers):
    user = os.getpid()

    def die(module):
        if os.getpid() != user and name_of(module) == "resample-0-member-1":
            os.kill(os.getpid(), signal.SIGKILL)

    assert_same_members(fit(doing(die)), fit(Manual, devices=1), tolerance=0)
    assert len(helpers) == 5


def test_short_runs_and_one_device_start_no_process(monkeypatch):
    asked = []
    monkeypatch.setattr(_sharing, "_reason_to_stay", lambda job: asked.append(job) or "a test")
    monkeypatch.setattr(_sharing, "_LONGEST_SMALL_STEP_SECONDS", float("inf"))
    for seconds_worth, options, expected in [(1e6, {}, 0), (0, {"devices": 1}, 0), (0, {}, 1)]:
        monkeypatch.setattr(_sharing, "_SECONDS_WORTH_HELPERS", seconds_worth)
        fit(Manual, **options)
        assert len(asked) == expected


def test_installed_packages_are_not_the_users_modules():
    modules = _trial.user_modules()
    assert sys.modules[__name__] in modules
    assert not any(module in modules for module in (os, torch, L, _trial))
