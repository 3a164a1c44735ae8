"""Members trained in other processes, local or on Ray, equal the ones trained here."""

import os
import signal
import subprocess
import sys
import threading

import lightning as L
import pytest
import ray
import torch
import torch.nn.functional as F
from torch import nn

import cheap_ensemble as ce
from cheap_ensemble.training.workers._ray import start_local_instance
from tests.training.models import assert_same_members, table, trainer

X, y = table()
pytestmark = pytest.mark.xdist_group("workers")


def notebook_class(on_start=None):
    """A class that no worker could import. With `on_start` it needs the sequential engine."""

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
    ensemble = trainer(ray=cluster).fit(notebook_class(die_once), (X, y))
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
        trainer(1, 1, ray=True).fit(notebook_class(fail), (X, y))
    assert (tmp_path / "attempts").read_text() == "x"


def test_a_job_that_cannot_travel_is_refused():
    lock = threading.Lock()
    with pytest.raises(TypeError, match="must be picklable"):
        trainer(accelerator="cpu", devices=2).fit(lambda: lock and nn.Linear(4, 1), (X, y))
