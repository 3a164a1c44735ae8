import math
import subprocess
import sys

import lightning as L
import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from cheap_ensemble.head import CheapEnsemble, Prediction

pytestmark = pytest.mark.filterwarnings("ignore::cheap_ensemble.head.IntervalWarning")


def network():
    return nn.Sequential(nn.Linear(3, 4), nn.BatchNorm1d(4), nn.Dropout(0.5), nn.Linear(4, 2))


def line(slope):
    layer = nn.Linear(1, 1, bias=False)
    nn.init.constant_(layer.weight, slope)
    return layer


def test_forward_matches_a_hand_computation():
    # p = 2 and m = (1, 5): S is sqrt(5) for I_O and sqrt(8) for I_M.
    ensemble = CheapEnsemble.from_members(
        [line(1), line(3)], [[line(0), line(2)], [line(4), line(6)]]
    )
    out = ensemble(torch.ones(1, 1))
    i_o, i_m = 4.30265 * math.sqrt(5), 12.7062 * math.sqrt(8)
    assert [t.item() for t in out] == pytest.approx([2, 2 - i_o, 2 + i_o, 2 - i_m, 2 + i_m], 1e-4)
    assert out.i_o_high is out[2]


@pytest.mark.parametrize("link", ["identity", "softmax", "sigmoid"])
def test_forward_agrees_with_predict_even_in_training_mode(build, X, link):
    ensemble = build(network, n_members=1, link=link, scale=1.5)
    ensemble.confidence_level = 0.8
    prediction = ensemble.predict(X)
    expected = (
        prediction.point,
        *prediction.interval("I_O", 0.8),
        *prediction.interval("I_M", 0.8),
    )
    torch.testing.assert_close(tuple(ensemble(X)), expected)
    assert all(layer.training for layer in ensemble.modules())


def test_one_resample_gives_i_o_and_no_i_m(build, X):
    ensemble = build(network, n_resamples=1)
    out = ensemble(X)
    assert (out.i_o_low < out.i_o_high).all()
    assert out.i_m_low.isnan().all() and out.i_m_high.isnan().all()
    with pytest.raises(ValueError, match="I_M"):
        ensemble.predict(X).interval("I_M")


def test_gradients_reach_the_input():
    ensemble = CheapEnsemble.from_members([line(1), line(3)], [[line(0)]])
    x = torch.ones(1, 1, requires_grad=True)
    ensemble(x).point.backward()
    assert x.grad.item() == 2


@pytest.mark.parametrize(
    ("groups", "message"),
    [
        (lambda m: ([], [[m[0]]]), "original must be a list of modules, got an empty"),
        (lambda m: ([m[0]], []), "resamples must be a list of lists"),
        (lambda m: (m[0], [[m[1]]]), "got a single Sequential"),
        (lambda m: ([m[0]], [m[1], m[2]]), r"resamples\[0\] must be a list of modules"),
        (lambda m: ([m[0]], [[m[1]], [m[2], m[3]]]), r"same number of members, got \[1, 2\]"),
        (lambda m: ([m[0]], [[network]]), r"resamples\[0\]\[0\] must be an nn.Module"),
        (lambda m: ([m[0]], [[m[1]], [m[0]]]), r"original\[0\] and .*\[1\]\[0\] are the same"),
        (lambda m: ([m[0]], [[nn.Sequential(m[0][0])]]), "share the parameter '0.weight'"),
    ],
)
def test_from_members_refuses(groups, message):
    with pytest.raises((TypeError, ValueError), match=message):
        CheapEnsemble.from_members(*groups([network() for _ in range(4)]))


def test_members_may_share_a_frozen_backbone(build, X):
    backbone = nn.Linear(3, 4).requires_grad_(False)
    ensemble = build(lambda: nn.Sequential(backbone, nn.Linear(4, 1)))
    assert ensemble.predict(X).point.shape == (21, 1)
    assert ensemble.engine is None


def test_mismatched_outputs_name_the_member(X):
    ensemble = CheapEnsemble.from_members([nn.Linear(3, 2)], [[nn.Linear(3, 1)]])
    for call in (ensemble.predict, ensemble):
        with pytest.raises(ValueError, match=r"resamples\[0\]\[0\] .* shape \(1,\)"):
            call(X)


class RandomFeatures(L.LightningModule):
    def __init__(self):
        super().__init__()
        self.features, self.head = torch.randn(3, 4), nn.Linear(4, 1)

    def forward(self, x):
        return self.head(x.to(self.dtype) @ self.features)


def test_to_moves_plain_tensors_and_lightning_attributes(build, X):
    ensemble = build(RandomFeatures)
    before = ensemble.predict(X).point
    after = ensemble.to(torch.float64).predict(X).point
    torch.testing.assert_close(after, before.double(), atol=1e-5, rtol=0)
    member = ensemble.to("meta").original[0]
    assert member.device.type == member.features.device.type == "meta"


@pytest.mark.filterwarnings("ignore")
def test_a_lightning_trainer_predicts_intervals(build, X):
    ensemble = build(network)
    trainer = L.Trainer(logger=False, enable_progress_bar=False, accelerator="cpu")
    loader = DataLoader(TensorDataset(X, X[:, 0]), batch_size=8)
    joined = Prediction.cat(trainer.predict(ensemble.as_lightning(), loader))
    torch.testing.assert_close(joined.interval(), ensemble.predict(X).interval())


class StepOnly(L.LightningModule):
    def __init__(self):
        super().__init__()
        self.linear = nn.Linear(3, 1)

    def predict_step(self, batch):
        return self.linear(batch)


LOAD_WITHOUT_THE_PACKAGE = """
import sys
sys.modules["cheap_ensemble"] = None
import torch
for name in sys.argv[1:]:
    program = torch.export.load(f"{name}.pt2").module()
    for x, expected in torch.load(f"{name}.pt"):
        torch.testing.assert_close(tuple(program(x)), expected, equal_nan=True)
    print(name)
"""


def test_an_exported_program_runs_without_this_package(build, X, tmp_path):
    ensembles = {
        "regressor": build(network, 1, 2, 1),
        "classifier": build(network, 2, 1, 1, link="softmax"),
        "lightning": build(RandomFeatures, 1, 2, 1),
        "step": build(StepOnly, 1, 1, 1),
    }
    for name, ensemble in ensembles.items():
        rows = {"x": {0: torch.export.Dim("rows")}}
        program = torch.export.export(ensemble, (X[:4],), dynamic_shapes=rows, strict=False)
        torch.export.save(program, tmp_path / f"{name}.pt2")
        torch.save([(x, tuple(ensemble(x))) for x in (X[:1], X)], tmp_path / f"{name}.pt")
    command = [sys.executable, "-c", LOAD_WITHOUT_THE_PACKAGE, *ensembles]
    result = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert result.stdout.split() == list(ensembles), result.stderr
