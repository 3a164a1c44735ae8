"""Members trained in other processes, local or on Ray, equal the ones trained here."""

import os
import signal
import subprocess
import sys
import threading
from contextlib import nullcontext
from unittest.mock import patch

import lightning as L
import pytest
import ray
import torch
import torch.nn.functional as F
from lightning.pytorch.trainer.connectors import accelerator_connector
from torch import nn

import cheap_ensemble as ce
from cheap_ensemble.training.workers import LocalWorkers, _ray
from cheap_ensemble.training.workers._processes import ProcessWorkers, _exit_with
from cheap_ensemble.training.workers._ray import start_local_instance
from tests.training.models import assert_same_members, table, trainer

X, y = table()
pytestmark = pytest.mark.xdist_group("workers")


def notebook_class(on_start=None):
    """A class that no worker could import."""

    class Model(L.LightningModule):
        def __init__(self):
            super().__init__()
            self.layer = nn.Linear(4, 1)
            self.register_buffer("process", torch.tensor(0), persistent=False)

        def training_step(self, batch):
            self.process.fill_(os.getpid())
            return F.mse_loss(self.layer(batch[0]), batch[1])

        def configure_optimizers(self):
            return torch.optim.Adam(self.parameters(), 0.05)

    if on_start is not None:
        Model.on_train_start = on_start
    return Model


def processes_of(ensemble):
    return {int(buffer) for buffer in ensemble.buffers()}


@pytest.mark.parametrize("engine", ["stacked", "sequential"])
def test_two_processes_share_the_members(engine, tmp_path):
    model = notebook_class()
    spread = trainer(engine=engine, accelerator="cpu", devices=2, run_dir=tmp_path)
    ensemble = spread.fit(lambda: model(), (X, y))
    assert_same_members(ensemble, trainer().fit(model, (X, y)))
    assert len(processes_of(ensemble) - {os.getpid()}) == 2
    assert type(ensemble.original[0]) is model


def test_a_worker_that_loky_replaces_gets_the_job_again():
    def outgrow_the_limit(self):
        from loky import process_executor

        if self.trainer.default_root_dir.endswith("resample-0-member-0"):
            process_executor._MAX_MEMORY_LEAK_SIZE = -float("inf")
            process_executor._MEMORY_LEAK_CHECK_DELAY = 0

    def train(job, tasks, tick):
        return ProcessWorkers([torch.device("cpu")]).run(job, tasks, tick)

    with patch.object(LocalWorkers, "run", staticmethod(train)):
        ensemble = trainer(1, 2, engine="sequential").fit(notebook_class(outgrow_the_limit), (X, y))
    assert len(processes_of(ensemble) - {os.getpid()}) == 2
    assert_same_members(ensemble, trainer(1, 2).fit(notebook_class(), (X, y)))


@pytest.mark.parametrize("reaped", [True, False])
def test_a_worker_ends_with_its_parent_though_getppid_does_not_change(reaped, monkeypatch):
    parent = subprocess.Popen([sys.executable, "-c", "input()"], stdin=subprocess.PIPE)
    exits = []
    monkeypatch.setattr(os, "getppid", lambda: parent.pid)  # as on Windows
    monkeypatch.setattr(os, "_exit", exits.append)
    watcher = threading.Thread(target=_exit_with, args=(parent.pid,))
    watcher.start()
    watcher.join(0.3)
    while_alive = list(exits)
    parent.kill()
    if reaped:
        parent.wait()
    watcher.join()
    parent.communicate()
    assert (while_alive, exits) == ([], [1])


def test_several_devices_need_no_fork_in_a_notebook(monkeypatch):
    monkeypatch.setattr(accelerator_connector, "_IS_INTERACTIVE", True)
    monkeypatch.setattr(torch.multiprocessing, "get_all_start_methods", lambda: ["spawn"])
    monkeypatch.setattr(ProcessWorkers, "run", report_the_job)
    with pytest.raises(Sent) as sent:
        trainer(accelerator="cpu", devices=2).fit(notebook_class(), (X, y))
    assert sent.value.args[0].devices == [torch.device("cpu")] * 2


class Sent(Exception):
    pass


def report_the_job(workers, job, tasks, tick):
    raise Sent(workers, job)


@pytest.mark.filterwarnings("ignore:.*AMP with fp16 is not supported on CPU")
@pytest.mark.parametrize(
    ("accelerator", "has_gpus", "asked", "sent_as"),
    [
        ("gpu", True, "16-mixed", "16-mixed"),
        ("auto", True, 16, "16-mixed"),
        ("auto", False, "16-mixed", "bf16-mixed"),
        ("cpu", False, "16-mixed", "bf16-mixed"),
        ("gpu", True, None, "32-true"),
    ],
)
def test_ray_gets_the_precision_for_its_devices(accelerator, has_gpus, asked, sent_as, monkeypatch):
    monkeypatch.setattr(_ray, "ray_workers", lambda *_: nullcontext(_ray.RayWorkers(has_gpus, 1)))
    monkeypatch.setattr(_ray.RayWorkers, "run", report_the_job)
    with pytest.raises(Sent) as sent:
        trainer(ray=True, accelerator=accelerator, precision=asked).fit(notebook_class(), (X, y))
    assert sent.value.args[1].recipe.precision == sent_as


@pytest.fixture(scope="module")
def cluster():
    start_local_instance(n_cpus=2)
    address = ray.get_runtime_context().gcs_address
    assert address.startswith("127.0.0.1:")
    yield address
    ray.shutdown()


def test_ray_starts_and_stops_a_local_instance():
    model = notebook_class()
    before = dict(os.environ), sys.excepthook, signal.getsignal(signal.SIGTERM)
    ensemble = trainer(ray=True, devices=2).fit(lambda: model(), (X, y))
    assert not ray.is_initialized()
    assert before == (dict(os.environ), sys.excepthook, signal.getsignal(signal.SIGTERM))
    assert ensemble.engine == "stacked" and os.getpid() not in processes_of(ensemble)
    assert_same_members(ensemble, trainer().fit(model, (X, y)))


def test_a_killed_ray_worker_is_retried(cluster, tmp_path, monkeypatch):
    def die_once(self):
        try:
            (tmp_path / "killed").touch(exist_ok=False)
        except FileExistsError:
            return
        os.kill(os.getpid(), signal.SIGKILL)

    puts, put = [], ray.put
    monkeypatch.setattr(ray, "put", lambda value: puts.append(value) or put(value))
    ensemble = trainer(ray=cluster, engine="sequential").fit(notebook_class(die_once), (X, y))
    assert (tmp_path / "killed").exists() and len(puts) == 1 and ray.is_initialized()
    assert_same_members(ensemble, trainer().fit(notebook_class(), (X, y)))


def test_a_named_cluster_is_joined_and_left_running(cluster, child_environment):
    script = f"""
import ray, torch
from tests.training.models import table, trainer
trainer(ray={cluster!r}).fit(lambda: torch.nn.Linear(4, 1), table()).save("model")
assert not ray.is_initialized()
"""
    on_loopback = {"RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0", "RAY_USAGE_STATS_ENABLED": "0"}
    environment = child_environment | on_loopback
    subprocess.run([sys.executable, "-c", script], env=environment, check=True, timeout=300)
    assert ray.cluster_resources()["CPU"] == 2
    expected = trainer().fit(lambda: nn.Linear(4, 1), (X, y))
    assert_same_members(ce.CheapEnsemble.load("model", lambda: nn.Linear(4, 1)), expected)


def test_an_error_on_ray_names_the_member_and_is_not_retried(cluster, tmp_path):
    def fail(self):
        name = os.path.basename(self.trainer.default_root_dir)  # noqa: PTH119
        if name == "resample-0-member-0":
            with (tmp_path / "attempts").open("a") as file:
                file.write("x")
            raise KeyError("no such column")

    with pytest.raises(RuntimeError, match="member 0 of resample 0 failed with KeyError.*column"):
        trainer(1, 1, ray=True, engine="sequential").fit(notebook_class(fail), (X, y))
    assert (tmp_path / "attempts").read_text() == "x"


def test_a_job_that_cannot_travel_is_refused():
    lock = threading.Lock()
    with pytest.raises(TypeError, match="must be picklable"):
        trainer(accelerator="cpu", devices=2).fit(lambda: lock and nn.Linear(4, 1), (X, y))
