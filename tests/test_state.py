import enum
import json
from dataclasses import dataclass

import lightning as L
import numpy as np
import pytest
import safetensors.torch
import torch
from torch import nn

from cheap_ensemble.store._state import ArchitectureError, ModuleState, capture, restore

X = torch.linspace(-1, 1, 15).reshape(5, 3)


def through_files(module):
    tensors, values = capture(module)
    tensors = safetensors.torch.load(safetensors.torch.save(tensors))
    return ModuleState(tensors, json.loads(json.dumps(values, allow_nan=False)))


def restored(module, make_model):
    fresh = make_model()
    restore(fresh, through_files(module))
    return fresh.eval()


@dataclass(frozen=True)
class Scaler:
    shift: np.ndarray
    token: str = "secret"


class Mode(enum.Enum):
    WARM_UP = 1
    MAIN = 2


class Everything(L.LightningModule):
    def __init__(self, gain=1.0):
        super().__init__()
        self.save_hyperparameters()
        self.first, self.second = nn.Linear(3, 3), nn.Linear(3, 3)
        self.second.weight = self.first.weight
        self.view = self.first.bias.detach()[:1]
        self.register_buffer("phase", torch.randn(3), persistent=False)
        self.register_buffer("late", None)
        self.features, self._private = torch.randn(3, 3).T, torch.randn(3)
        self.array, self.number = np.random.randn(3)[::-1], np.float32(np.random.rand())
        self.nested = {1: [torch.randn(3), torch.tanh]}
        self.unregistered = [nn.Linear(3, 3)]
        self.scaler = Scaler(np.random.randn(3))
        self.sparse = torch.randn(3, 3).to_sparse()
        self.temperature, self.limit, self.mode, self.extra = 1.0, 0.0, Mode.WARM_UP, {0}

    def get_extra_state(self):
        return {"items": sorted(self.extra)}

    def set_extra_state(self, state):
        self.extra = set(state["items"])

    def train_a_little(self):
        self.temperature, self.limit, self.mode, self.extra = 3.0, float("inf"), Mode.MAIN, {4}
        self.late, self.hparams.gain = torch.randn(3), 2.0
        self.register_buffer("added", torch.randn(3))
        self.first.bias.data += 1
        return self

    def forward(self, x):
        shift, squash = self.nested[1]
        h = self.unregistered[0](self.second(self.first(x))) @ self.features
        h = squash((self.sparse @ h.T).T + shift) + self.phase + self._private + self.view
        h = h + torch.tensor(self.array + self.scaler.shift + self.number) + self.late + self.added
        h = h / self.temperature * self.mode.value * self.hparams.gain + sum(self.extra)
        return h.clamp(max=self.limit)


def test_all_that_shapes_the_output_is_carried():
    trained = Everything().train_a_little()
    fresh = restored(trained, Everything)
    torch.testing.assert_close(fresh(X), trained(X))
    assert fresh.second.weight is fresh.first.weight
    assert "phase" not in fresh.state_dict()
    assert "secret" not in json.dumps(capture(trained).values)


def test_a_capture_does_not_follow_the_module():
    module = nn.Linear(3, 1)
    state, before = capture(module), module.weight.detach().clone()
    nn.init.zeros_(module.weight)
    assert torch.equal(state.tensors["weight"], before)


class Recurrent(nn.LSTM):
    def __init__(self):
        super().__init__(3, 2)

    def forward(self, x):
        return super().forward(x)[0]


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.bfloat16])
@pytest.mark.parametrize(
    "make_model",
    [
        lambda: nn.Sequential(nn.LazyLinear(4), nn.LazyBatchNorm1d(), nn.PReLU()),
        lambda: nn.utils.parametrizations.spectral_norm(nn.Linear(3, 2)),
        lambda: nn.TransformerEncoderLayer(3, 1, 4),
        Recurrent,
    ],
)
def test_torch_layers_come_back_in_their_dtype(make_model, dtype):
    trained = make_model()
    trained(X)
    trained = trained.to(dtype).eval()
    assert torch.equal(restored(trained, make_model)(X.to(dtype)), trained(X.to(dtype)))


def test_lightning_learns_the_stored_dtype():
    assert restored(Everything().double(), Everything).dtype == torch.float64


def test_objects_shared_by_the_factory_are_not_overwritten():
    shared, scaler = torch.zeros(3), Scaler(np.zeros(3))

    def make_model():
        module = nn.Module()
        module.register_buffer("mean", shared)
        module.scaler = scaler
        return module

    trained = make_model()
    trained.mean, trained.scaler = torch.ones(3), Scaler(np.ones(3))
    fresh = restored(trained, make_model)
    assert fresh.mean.all() and fresh.scaler.shift.all()
    assert not shared.any() and not scaler.shift.any()


def mlp(width=3, activation=nn.ReLU, bias=True, tied=False, function=torch.relu):
    module = nn.Sequential(nn.Linear(3, width), activation(), nn.Linear(width, 3, bias=bias))
    if tied:
        module[2].weight = module[0].weight
    module.function = function
    return module


@pytest.mark.parametrize(
    ("stored", "built", "message"),
    [
        ({}, {"width": 4}, r"'0.weight' has shape \(4, 3\), and the stored one \(3, 3\)"),
        ({}, {"activation": nn.Tanh}, "Tanh at '1', where the stored model has ReLU"),
        ({}, {"function": torch.tanh}, "tanh at 'function'"),
        ({}, {"bias": False}, "lacks '2.bias'"),
        ({"bias": False}, {}, "'2.bias' is not in the stored model"),
        ({}, {"tied": True}, "ties '2.weight' to '0.weight'"),
    ],
)
def test_another_architecture_is_refused(stored, built, message):
    with pytest.raises(ArchitectureError, match=message):
        restore(mlp(**built), capture(mlp(**stored)))
