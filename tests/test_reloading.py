"""Whatever a member holds comes back from `save` and `load`, or `save` says what would not."""

import enum
import json
import warnings
from collections import deque
from dataclasses import dataclass
from functools import partial
from types import SimpleNamespace

import lightning as L
import numpy as np
import pandas as pd
import pytest
import pytorch_lightning as pl
import torch
from sklearn.isotonic import IsotonicRegression
from sklearn.preprocessing import StandardScaler
from torch import nn
from torch.distributions import Categorical, Normal
from torch.nn.utils import prune

from cheap_ensemble.head import CheapEnsemble
from cheap_ensemble.store import _folder

X = torch.linspace(-1, 1, 12).reshape(4, 3)


def ensemble_of(make_model, train=lambda member: None, fitted=False):
    torch.manual_seed(0)
    members = [make_model() for _ in range(3)]
    for member in members:
        train(member)
    ensemble = CheapEnsemble(members[:1], [members[1:2], members[2:]]).eval()
    if fitted:
        ensemble._note_inputs([X, X], None, make_model)
    return ensemble


def assert_comes_back(ensemble, make_model, folder, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        ensemble.save(folder)
        loaded = CheapEnsemble.load(folder, make_model, **options)
    torch.testing.assert_close(tuple(loaded(X)), tuple(ensemble(X)), rtol=0, atol=0)
    return loaded


@dataclass(slots=True, frozen=True)
class Slotted:
    value: torch.Tensor


@dataclass
class Named:
    value: torch.Tensor
    name: str = "shift"


class Side(enum.Enum):
    LEFT = 1


def hidden_network(t):
    network = nn.Linear(1, 1)
    network.shift = t
    return [network]


def cached(distribution):
    assert distribution.probs is not None
    return distribution


HOLDERS = {
    "tuple keys": (lambda t: {(0, "a"): t}, lambda h: h[0, "a"]),
    "float keys": (lambda t: {0.5: t, None: 1}, lambda h: h[0.5]),
    "numpy keys": (lambda t: {np.int64(3): t}, lambda h: h[3]),
    "deque": (lambda t: deque([t], 2), lambda h: h[0]),
    "set": (lambda t: set(t.tolist()), lambda h: torch.tensor(sorted(h))),
    "slice": (lambda t: slice(int(t[0] * 1e4)), lambda h: h.stop),
    "slots": (Slotted, lambda h: h.value),
    "namespace": (lambda t: SimpleNamespace(value=t), lambda h: h.value),
    "distribution": (lambda t: Normal(t, 1.0), lambda h: h.mean),
    "derived parameter": (lambda t: cached(Categorical(logits=t)), lambda h: h.probs),
    "scaler": (
        lambda t: StandardScaler().fit(np.stack([t, 3 * t])),
        lambda h: torch.tensor(h.transform(np.ones((1, 2)))).float(),
    ),
}
NEED_THE_FACTORY = {
    "enum keys": (lambda t: {Side.LEFT: t}, lambda h: h[Side.LEFT]),
    "helper with text": (Named, lambda h: h.value * len(h.name)),
    "closure": (lambda t: lambda: t, lambda h: h()),
    "partial": (lambda t: partial(torch.add, t, other=t), lambda h: h()),
    "hidden network": (hidden_network, lambda h: h[0].shift + h[0].bias),
}
UNSTORABLE = {
    "frame": (lambda t: pd.DataFrame({"a": t.numpy()}), lambda h: torch.tensor(h["a"].to_numpy())),
    "method": (lambda t: t.clone, lambda h: h()),
}
KINDS = HOLDERS | NEED_THE_FACTORY | UNSTORABLE


class Holding(nn.Module):
    def __init__(self, kind, at_once=True, used=True):
        super().__init__()
        self.kind, self.used, self.net, self.held = kind, used, nn.Linear(3, 2), None
        if at_once:
            self.draw()

    def draw(self):
        self.held = KINDS[self.kind][0](torch.randn(2))

    def forward(self, x):
        is_used = self.used and self.held is not None
        return self.net(x) + (KINDS[self.kind][1](self.held) if is_used else 0)


@pytest.mark.parametrize("kind", HOLDERS | NEED_THE_FACTORY)
def test_random_state_in_any_holder_comes_back(kind, tmp_path):
    make_model = partial(Holding, kind)
    assert_comes_back(ensemble_of(make_model), make_model, tmp_path)


@pytest.mark.parametrize("kind", HOLDERS)
def test_an_object_that_only_training_made_comes_back(kind, tmp_path):
    make_model = partial(Holding, kind, at_once=False)
    assert_comes_back(ensemble_of(make_model, Holding.draw, fitted=True), make_model, tmp_path)


@pytest.mark.parametrize("kind", NEED_THE_FACTORY | UNSTORABLE)
def test_what_would_be_lost_is_refused_by_name_unless_it_is_unused(kind, tmp_path):
    ensemble = ensemble_of(partial(Holding, kind, False), Holding.draw, fitted=True)
    with pytest.raises(ValueError, match="cannot save the attribute 'held'"):
        ensemble.save(tmp_path / "model")
    assert not (tmp_path / "model").exists()
    make_model = partial(Holding, kind, False, used=False)
    assert_comes_back(ensemble_of(make_model, Holding.draw, fitted=True), make_model, tmp_path)


def test_without_a_fit_differences_are_refused_and_a_lack_is_reported(tmp_path):
    for kind in UNSTORABLE:
        with pytest.raises(ValueError, match="'held'"):
            ensemble_of(partial(Holding, kind)).save(tmp_path)
    ensemble_of(partial(Holding, "helper with text")).save(tmp_path)
    with pytest.warns(UserWarning, match="'held' that make_model does not create"):
        CheapEnsemble.load(tmp_path, partial(Holding, "helper with text", at_once=False))


def edit_manifest(folder, change):
    content = _folder.read_manifest(folder)
    change(content)
    content["checksum"] = _folder._checksum(content)
    (folder / "ensemble.json").write_text(json.dumps(content))


@pytest.mark.parametrize("name", ["subprocess:Popen", "this:Zen", f"{__name__}:partial"])
def test_only_the_models_own_classes_are_made_from_a_file(name, tmp_path):
    make_model = partial(Holding, "slots", at_once=False)
    ensemble_of(make_model, Holding.draw).save(tmp_path)

    def rename(content):
        for member in content["members"]:
            member["values"]["attributes"]["held"]["instance"][0] = name

    edit_manifest(tmp_path, rename)
    with pytest.warns(UserWarning, match="'held'"):
        assert CheapEnsemble.load(tmp_path, make_model).original[0].held is None


def add_head(self):
    self.head = nn.Linear(2, self.trainer.datamodule.n_outputs if self._trainer else 2)


def compile_net(self):
    self.net = torch.compile(self.net, backend="eager")


def add_function(self):
    self.head = lambda h: h * 3


def add_hook(self):
    self.net.register_forward_hook(lambda layer, args, output: output * 3)


@pytest.mark.parametrize("package", [L, pl])
@pytest.mark.parametrize("late", [add_head, compile_net, add_function, add_hook])
def test_what_setup_adds_comes_back(package, late, tmp_path):
    class Member(package.LightningModule):
        def __init__(self):
            super().__init__()
            self.net = nn.Linear(3, 2)
            self.trainer_options = {"callbacks": [package.Callback()]}

        def setup(self, stage):
            late(self)

        def forward(self, x):
            return getattr(self, "head", lambda h: h)(self.net(x))

    data = package.LightningDataModule()
    data.n_outputs = 2
    ensemble = ensemble_of(Member, late)
    ensemble._note_inputs([X, X], data, Member)
    assert_comes_back(ensemble, Member, tmp_path, datamodule=data)
    if late is add_head:
        with pytest.raises(ValueError, match="setup .* failed .* pass datamodule="):
            CheapEnsemble.load(tmp_path, Member)


def linear():
    return nn.Sequential(nn.Linear(3, 2))


def test_compiled_and_plain_members_load_into_each_other(tmp_path):
    def compiled():
        return torch.compile(linear(), backend="eager")

    assert_comes_back(ensemble_of(linear), compiled, tmp_path)
    assert_comes_back(ensemble_of(compiled), linear, tmp_path)


def test_pruned_weights_come_back(tmp_path):
    ensemble = ensemble_of(linear, lambda m: prune.l1_unstructured(m[0], "weight", 0.5), True)
    assert_comes_back(ensemble, linear, tmp_path)


def test_a_factory_that_will_not_do_is_reported_on_saving(tmp_path):
    class Growing(nn.Sequential):
        pass

    def make_model():
        return Growing(nn.Linear(3, 2))

    ensemble = ensemble_of(make_model, lambda member: member.append(nn.Linear(2, 2)), fitted=True)
    with pytest.warns(UserWarning, match="will not do for load.* at '1'"):
        ensemble.save(tmp_path)
    loaded = CheapEnsemble.load(tmp_path, lambda: make_model().append(nn.Linear(2, 2)))
    assert torch.equal(loaded(X).point, ensemble(X).point)


def fine_tuned():
    return nn.Sequential(nn.Linear(3, 2000), nn.BatchNorm1d(2000), nn.Linear(2000, 1))


@pytest.mark.parametrize("how", ["one parameter", "one storage", "equal values"])
def test_a_frozen_backbone_is_held_once_on_disk_and_in_memory(how, tmp_path):
    backbone = nn.Parameter(torch.randn(2000, 3), requires_grad=False)

    def train(member):
        held = backbone.clone() if how == "equal values" else backbone.data
        member[0].weight = backbone if how == "one parameter" else nn.Parameter(held, False)
        member(X + torch.randn(3))

    def places(ensemble):
        return len({member[0].weight.data_ptr() for member in ensemble._members()})

    ensemble = ensemble_of(fine_tuned, train)
    loaded = assert_comes_back(ensemble, fine_tuned, tmp_path)
    own = sum(t.nbytes for t in ensemble.original[0].state_dict().values()) - backbone.nbytes
    on_disk = sum(file.stat().st_size for file in tmp_path.glob("*.safetensors"))
    assert 0 < on_disk - (backbone.nbytes + 3 * own) < 4000
    assert places(loaded) == places(loaded.double()) == 1
    assert places(ensemble.double()) == (3 if how == "equal values" else 1)
    assert loaded(X).point.dtype == torch.float64
    ensemble_of(linear).save(tmp_path)
    assert len(list(tmp_path.iterdir())) == 4


def test_too_large_a_manifest_is_neither_written_nor_parsed(tmp_path, monkeypatch):
    ensemble = ensemble_of(linear, lambda member: setattr(member, "history", [0.125] * 1000))
    ensemble.save(tmp_path / "model")
    monkeypatch.setattr(_folder, "MAX_MANIFEST_BYTES", 10_000)
    with pytest.raises(ValueError, match="at most 10,000"):
        CheapEnsemble.load(tmp_path / "model", linear)
    with pytest.raises(ValueError, match="limit is 10,000.*'history'"):
        ensemble.save(tmp_path / "other")


@pytest.mark.parametrize(("count", "message"), [(10**9, "100,000"), (3, "another number")])
def test_a_manifests_counts_are_checked(tmp_path, count, message):
    ensemble_of(linear).save(tmp_path)
    edit_manifest(tmp_path, lambda content: content.update(n_resamples=count))
    with pytest.raises(ValueError, match=message):
        CheapEnsemble.load(tmp_path, linear)


def test_an_object_that_only_a_copy_would_rebuild_is_refused(tmp_path):
    class Calibrated(nn.Linear):
        def __init__(self):
            super().__init__(3, 1)
            self.curve = IsotonicRegression(out_of_bounds="clip")

        def forward(self, x):
            return torch.tensor(self.curve.predict(super().forward(x).detach().numpy()))

    ensemble = ensemble_of(Calibrated, lambda member: member.curve.fit([-1, 1], [0, 5]), True)
    with pytest.raises(ValueError, match="cannot save the attribute 'curve'"):
        ensemble.save(tmp_path)
