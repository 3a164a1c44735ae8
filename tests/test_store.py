import errno
import json
import os
import signal
import subprocess
import sys
from collections import deque
from pathlib import Path

import pytest
import torch
from torch import nn

from cheap_ensemble.head import CheapEnsemble
from cheap_ensemble.head._record import TrainingRecord

pytestmark = pytest.mark.filterwarnings("ignore::cheap_ensemble.head.IntervalWarning")

FIXTURES = Path(__file__).parent / "fixtures"
X = torch.linspace(-1, 1, 8).reshape(4, 2)


def network():
    return nn.Sequential(nn.Linear(2, 3), nn.Tanh(), nn.Linear(3, 2))


def ensemble(**options):
    return CheapEnsemble.from_members([network()], [[network(), network()]], **options)


def same(first, second):
    return all(map(torch.equal, first.predict(X).interval(), second.predict(X).interval()))


def contents(folder):
    return {file.name: file.read_bytes() for file in folder.iterdir()}


def test_settings_dtype_and_record_come_back(tmp_path):
    saved = ensemble(scale=1.5, link="softmax").double()
    saved.confidence_level = 0.9
    saved._record = TrainingRecord("stacked", curves=[{"train": [1.0, 0.5], "val": []}])
    saved.save(tmp_path / "new" / "model")
    state = torch.get_rng_state()
    loaded = CheapEnsemble.load(str(tmp_path / "new" / "model"), network)
    assert torch.equal(torch.get_rng_state(), state)
    assert same(loaded, saved)
    assert loaded.predict(X).point.dtype == torch.float64
    assert (loaded._record, loaded.engine, loaded.confidence_level) == (
        saved._record,
        "stacked",
        0.9,
    )


class FixtureMember(nn.Module):
    def __init__(self):
        super().__init__()
        self.features = torch.randn(2, 3)
        self.register_buffer("phase", torch.randn(3), persistent=False)
        self.temperature = 1.0
        self.head = nn.Linear(3, 1)

    def forward(self, x):
        return self.head(torch.cos(x @ self.features + self.phase)) / self.temperature


def test_a_model_in_format_1_still_opens():
    expected = json.loads((FIXTURES / "ensemble-v1-expected.json").read_text())
    loaded = CheapEnsemble.load(FIXTURES / "ensemble-v1", FixtureMember)
    frame = loaded.predict(expected.pop("X")).to_frame()
    for column, values in expected.items():
        assert frame[column].tolist() == pytest.approx(values, abs=1e-4)


class SecondFixtureMember(nn.Module):
    def __init__(self):
        super().__init__()
        self.body, self.head = nn.Linear(2, 3), nn.Linear(3, 4)
        self.shifts, self.prior = {(0, 1): deque([torch.randn(3)])}, None

    def forward(self, x):
        logits = self.head(self.body(x) + self.shifts[0, 1][0]) + self.prior.mean
        return {"features": x, "scores": logits.reshape(-1, 2, 2)}


def test_a_model_in_format_2_still_opens():
    expected = json.loads((FIXTURES / "ensemble-v2-expected.json").read_text())
    loaded = CheapEnsemble.load(FIXTURES / "ensemble-v2", SecondFixtureMember)
    frame = loaded.predict(expected.pop("X")).to_frame()
    for column, values in expected.items():
        assert frame[column].tolist() == pytest.approx(values, abs=1e-4)
    assert loaded.original[0].body.weight is loaded.resamples[1][0].body.weight


class CompiledFixtureMember(nn.Module):
    def __init__(self):
        super().__init__()
        self.net, self.hidden = nn.Sequential(nn.Linear(2, 2), nn.BatchNorm1d(2)), [nn.Linear(2, 2)]

    def forward(self, x):
        return self.hidden[0](self.net(x))


def test_a_classifier_in_format_1_with_a_compiled_part_gives_its_intervals_on_the_logit_scale():
    expected = json.loads((FIXTURES / "classifier-v1-expected.json").read_text())
    loaded = CheapEnsemble.load(FIXTURES / "classifier-v1", CompiledFixtureMember)
    frame = loaded.predict(expected.pop("X"), probability_scale="logit").to_frame()
    for column, values in expected.items():
        assert frame[column].tolist() == pytest.approx(values, abs=1e-4)


def test_saving_again_replaces_the_model_and_nothing_else(tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    (tmp_path / "member-mine.safetensors").write_text("mine")
    ensemble().save(tmp_path)
    new = ensemble()
    new.save(tmp_path)
    new.save(tmp_path)
    assert same(CheapEnsemble.load(tmp_path, network), new)
    files = contents(tmp_path)
    assert files["notes.txt"] == files["member-mine.safetensors"] == b"mine"
    assert len(files) == 2 + 1 + 3


@pytest.mark.parametrize(("file", "target"), [("ensemble.json", "."), ("model", "model")])
def test_other_peoples_files_are_not_overwritten(tmp_path, file, target):
    (tmp_path / file).write_text("{}")
    with pytest.raises(OSError, match="cannot save"):
        ensemble().save(tmp_path / target)
    assert contents(tmp_path) == {file: b"{}"}


@pytest.mark.parametrize("files_written", range(4))
def test_a_full_disk_leaves_the_folder_as_it_was(tmp_path, monkeypatch, files_written):
    ensemble().save(tmp_path)
    before, room, replace = contents(tmp_path), iter(range(files_written)), os.replace

    def replace_until_full(source, target):
        if next(room, None) is None:
            raise OSError(errno.ENOSPC, "No space left on device")
        replace(source, target)

    monkeypatch.setattr(os, "replace", replace_until_full)
    with pytest.raises(OSError, match="No space"):
        ensemble().save(tmp_path)
    assert contents(tmp_path) == before


# Forks once for each moment at which a save changes the folder, and dies there.
LOAD_THEN_SAVE_AND_DIE = """
import os, shutil, signal, torch
from torch import nn
from cheap_ensemble.head import CheapEnsemble
torch.set_num_threads(1)
new = CheapEnsemble.load("new", lambda: nn.Sequential(nn.Linear(2, 3), nn.Tanh(), nn.Linear(3, 2)))
torch.save(tuple(new.predict(torch.linspace(-1, 1, 8).reshape(4, 2)).interval()), "interval.pt")
for moment in range(9):
    shutil.copytree("old", f"killed{moment}")
    if not os.fork():
        left = iter(range(moment))
        def fsync(descriptor):
            if next(left, None) is None:
                os.kill(os.getpid(), signal.SIGKILL)
        os.fsync = fsync
        new.save(f"killed{moment}")
        os._exit(0)
    print(os.waitstatus_to_exitcode(os.wait()[1]))
"""


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_new_process_gets_identical_intervals_and_a_killed_save_loses_nothing(tmp_path):
    old, new = ensemble(), ensemble()
    old.save(tmp_path / "old")
    new.save(tmp_path / "new")
    command = [sys.executable, "-c", LOAD_THEN_SAVE_AND_DIE]
    result = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert result.stdout.split() == [str(-signal.SIGKILL)] * 8 + ["0"], result.stderr
    assert all(map(torch.equal, torch.load(tmp_path / "interval.pt"), new.predict(X).interval()))
    for moment in range(9):
        survivor = CheapEnsemble.load(tmp_path / f"killed{moment}", network)
        assert same(survivor, old if moment < 7 else new)


def flip_last_bit(file):
    data = file.read_bytes()
    file.write_bytes(data[:-1] + bytes([data[-1] ^ 1]))


def edit(old, new):
    return lambda file: file.write_text(file.read_text().replace(old, new))


@pytest.mark.parametrize(
    ("pattern", "harm", "message"),
    [
        ("*.safetensors", flip_last_bit, "damaged: member-.* checksum"),
        ("*.safetensors", Path.unlink, "damaged: member-.* is missing"),
        ("*.json", Path.unlink, "not a saved model, or a damaged one"),
        ("*.json", flip_last_bit, "damaged"),
        ("*.json", lambda file: file.write_text("[]"), "damaged"),
        ("*.json", edit('"scale":1.0', '"scale":2.0'), "damaged: ensemble.json .* checksum"),
        ("*.json", edit('"format_version":2', '"format_version":3'), "version 3, newer"),
    ],
)
def test_damage_is_told_and_can_be_saved_over(tmp_path, pattern, harm, message):
    saved = ensemble()
    saved.save(tmp_path)
    harm(next(tmp_path.glob(pattern)))
    with pytest.raises((ValueError, FileNotFoundError), match=message):
        CheapEnsemble.load(tmp_path, network)
    saved.save(tmp_path)
    assert same(CheapEnsemble.load(tmp_path, network), saved)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_reformatted_manifest_is_not_damage(tmp_path, encoding):
    saved, manifest = ensemble(), tmp_path / "ensemble.json"
    saved.save(tmp_path)
    text = json.dumps(json.loads(manifest.read_text()), indent=2, sort_keys=True)
    manifest.write_text(text.replace('"scale": 1.0', '"scale": 1'), encoding, newline="\r\n")
    assert same(CheapEnsemble.load(tmp_path, network), saved)


SHARED = network()


@pytest.mark.parametrize(
    ("make_model", "message"),
    [
        (SHARED, "got an instance of Sequential"),
        (lambda: None, "must return an nn.Module"),
        (lambda: SHARED, "returned one twice"),
        (lambda: nn.Sequential(*SHARED).requires_grad_(False), "share '0.weight'"),
        (lambda: nn.Linear(2, 2), "make_model does not fit .* another architecture"),
    ],
)
def test_a_wrong_factory_is_explained(tmp_path, make_model, message):
    ensemble().save(tmp_path)
    with pytest.raises((TypeError, ValueError), match=message):
        CheapEnsemble.load(tmp_path, make_model)
