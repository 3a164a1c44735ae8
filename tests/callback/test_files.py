"""Members run the user's hooks, and leave the user's files as the host wrote them."""

import builtins
import json
import os
import shutil
import subprocess
import threading
from pathlib import Path

import lightning as L
import numpy as np
import pytest
import torch
from safetensors.torch import load_file, save_file

from cheap_ensemble.callback._writers import warn_of_unguarded_writes
from cheap_ensemble.training.job._files import FileGuard, files_redirected
from tests.callback.hosts import fit
from tests.training.models import Regressor, members

pytestmark = pytest.mark.filterwarnings("ignore:.*does not have many workers")


class Reports(L.Callback):
    def __init__(self, folder):
        self.folder = folder

    def on_train_epoch_end(self, trainer, module):
        weight = module.net[0].weight.detach()
        torch.save(weight, "report.pt")
        np.save(self.folder / "weight.npy", weight)
        save_file({"weight": weight}, "weight.safetensors")
        Path("new.json").write_text(json.dumps(weight.tolist()))
        Path("new.json").replace("weight.json")
        trainer.save_checkpoint("last.ckpt")
        with open("log.txt", "a") as file:  # noqa: PTH123
            print(float(weight.sum()), file=file)

    def on_train_end(self, trainer, module):
        own = module.net[0].weight.detach()
        read = torch.load("report.pt"), load_file("weight.safetensors")["weight"]
        module.reads_its_own = all(torch.equal(weight, own) for weight in read)


class UsesFiles(Regressor):
    def setup(self, stage):
        self.offset = float(Path("data/offset.txt").read_text())
        with Path("setups.txt").open("a") as file:
            print("fit", file=file)


def contents(folder):
    files = [file for file in folder.rglob("*") if file.is_file() and file.suffix != ".ckpt"]
    return {file.name: file.read_bytes() for file in files if file.suffix != ".pt"}


@pytest.mark.parametrize("engine", ["auto", "sequential"])
def test_the_hosts_files_are_what_they_would_be_without_members(engine, tmp_path, monkeypatch):
    def run(name, **options):
        (tmp_path / name / "data").mkdir(parents=True)
        monkeypatch.chdir(tmp_path / name)
        Path("data/offset.txt").write_text("1.5")
        torch.manual_seed(0)
        host = UsesFiles()
        callback = fit(host, others=[Reports(Path.cwd())], **options)
        assert torch.equal(torch.load("report.pt"), host.net[0].weight)
        assert torch.equal(torch.load("last.ckpt")["state_dict"]["net.0.bias"], host.net[0].bias)
        return callback.ensemble, contents(Path.cwd())

    functions = builtins.open, os.replace, os.mkdir
    ensemble, files = run("with", engine=engine)
    assert files == run("without", host_only=["Reports"])[1]
    assert files["setups.txt"] == b"fit\n" and len(files["log.txt"].split()) == 2
    assert all(member.reads_its_own and member.offset == 1.5 for member in members(ensemble))
    assert functions == (builtins.open, os.replace, os.mkdir)


def test_deleting_and_moving_leave_the_users_files_and_other_threads_alone(tmp_path):
    Path("out").mkdir()
    for name in ("out/a", "b", "c", "d"):
        Path(name).write_text("host")
    with files_redirected(tmp_path, FileGuard.sparing(tmp_path)):
        shutil.rmtree("out")
        Path("out").mkdir()
        Path("b").unlink()
        Path("c").rename("out/a")
        with Path("c").open("r+") as file:
            file.write("l")
        assert Path("c").read_text() == "lost"
        other = threading.Thread(target=Path("d").write_text, args=["other"])
        other.start()
        other.join()
    assert contents(Path.cwd()) == {"a": b"host", "b": b"host", "c": b"host", "d": b"other"}


def test_a_write_that_cannot_be_guarded_is_announced():
    class Raw(L.Callback):
        def on_train_end(self, trainer, module):
            self.write(module)

        def write(self, module):
            module.net[0].bias.detach().numpy().tofile("bias.raw")

    with pytest.warns(UserWarning, match="Raw.write uses tofile.*host_only"):
        fit(Regressor(), others=[Raw()])


def copy_by_another_program(*_):
    return subprocess.run


def test_a_helper_of_a_lambda_callback_that_may_write_draws_a_warning():
    callback = L.pytorch.callbacks.LambdaCallback(on_train_end=lambda *a: copy_by_another_program())
    with pytest.warns(UserWarning, match="uses subprocess, and members run it too"):
        warn_of_unguarded_writes([callback])
