"""Hosts that start from trained weights, frozen backbones, and each member's best epoch."""

import copy
import warnings

import lightning as L
import pytest
import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.tuner import Tuner
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import cheap_ensemble as ce
from cheap_ensemble.callback._warm_start import loaded_tensor
from tests.callback.hosts import QUIET, X, fit, loader, y
from tests.training.models import Regressor, assert_same_members, members, mlp, predict, trainer

pytestmark = pytest.mark.filterwarnings("ignore:.*does not have many workers")
CHECKPOINT = {name: 20 * value for name, value in Regressor().state_dict().items()}


def pretrained(lr=0.0, **options):
    model = Regressor(lr)
    model.load_state_dict(copy.deepcopy(CHECKPOINT), **options)
    return model


@pytest.mark.parametrize(
    "make_host", [pretrained, lambda: pretrained(assign=True), lambda: copy.deepcopy(pretrained())]
)
@pytest.mark.parametrize("make_model", [None, lambda: Regressor(0.0)])
def test_a_warm_start_is_noticed_before_the_first_step(make_host, make_model):
    host = make_host()
    with warnings.catch_warnings(), pytest.raises(UserWarning, match="shared_start=True"):
        warnings.filterwarnings("error", "The members may not")
        fit(host, make_model=make_model)
    assert host.global_step == 0


def test_fresh_models_draw_no_alarm():
    def varied():
        model = nn.ModuleList([mlp(), nn.Embedding(50, 8), nn.LSTM(3, 4), nn.BatchNorm1d(3)])
        nn.init.orthogonal_(model[0][0].weight)
        model.scale = nn.Parameter(torch.randn(20))
        return model

    torch.manual_seed(0)
    for convert in [copy.deepcopy, nn.Module.double, nn.Module.train] * 10:
        assert loaded_tensor(convert(varied()), varied(), varied()) is None


@pytest.mark.filterwarnings("error:The members may not")
def test_tuning_the_learning_rate_is_no_warm_start():
    host, callback = Regressor(), ce.CheapBootstrapCallback(n_members=1, n_resamples=1)
    lightning = L.Trainer(max_epochs=9, callbacks=[callback], enable_checkpointing=False, **QUIET)
    Tuner(lightning).lr_find(host, loader(), num_training=25, max_lr=0.1, early_stop_threshold=None)
    lightning.fit(host, loader())
    assert callback.ensemble.resamples[0][0].hparams.lr == host.hparams.lr != 0.02


@pytest.mark.filterwarnings("error:The members may not")
@pytest.mark.parametrize("make_model", [None, lambda: Regressor(0.0)])
def test_with_a_shared_start_members_begin_where_the_host_does(make_model):
    callback = fit(pretrained(), make_model=make_model, shared_start=True)
    assert_same_members(callback.ensemble, [pretrained()] * 3, tolerance=0)


def test_members_of_a_shared_start_go_their_own_ways():
    host = pretrained(0.02)
    ensemble = fit(host, shared_start=True, n_members=2).ensemble
    for engine in ("stacked", "sequential"):
        fitting = trainer(max_epochs=2, shared_start=True, engine=engine)
        expected = fitting.fit(lambda: pretrained(0.02), loader())
        assert_same_members(ensemble, [host, *members(expected)[1:]])
    assert len(torch.stack([m.net[0].weight for m in members(ensemble)]).unique(dim=0)) == 6


def test_the_trainer_shares_the_start_of_any_factory():
    def idle(parameters):
        return torch.optim.SGD(parameters, 0.0)

    ensemble = trainer(shared_start=True).fit(mlp, (X, y), optimizer=idle)
    assert_same_members(ensemble, [ensemble.original[0]] * 6, tolerance=0)
    model = pretrained(0.02)
    trainer(shared_start=True).fit(lambda: model, (X, y))
    assert_same_members([model], [pretrained()], tolerance=0)
    with pytest.raises(ValueError, match="same weights.*shared_start=True"):
        trainer().fit(pretrained, (X, y))


class WithLambda(Regressor):
    def __init__(self, lr=0.02):
        super().__init__(lr)
        self.run = lambda x: self.net(x)

    def forward(self, x):
        return self.run(x)


def test_a_copy_of_the_host_does_not_call_the_hosts_layers():
    host = WithLambda()
    ensemble = fit(host, shared_start=True).ensemble
    nn.init.zeros_(host.net[2].weight)
    assert all(torch.equal(member(X), member.net(X)) for member in members(ensemble))


class OnBackbone(Regressor):
    def __init__(self, unfreezes=False):
        super().__init__()
        self.unfreezes = unfreezes
        self.net[0].load_state_dict({"weight": torch.eye(8, 4), "bias": torch.ones(8)})
        self.net[0].requires_grad_(False)

    def on_train_epoch_start(self):
        if self.unfreezes:
            self.net[0].requires_grad_(self.current_epoch == 1)


@pytest.mark.parametrize("unfreezes", [False, True])
def test_a_backbone_is_held_once_unless_it_was_trained(unfreezes):
    host = OnBackbone(unfreezes)
    options = {"make_model": lambda: OnBackbone(unfreezes), "trainer": {"max_epochs": 3}}
    callback = fit(host, **options)
    from_trainer = trainer(1, 3).fit(options["make_model"], loader())
    for ensemble in (callback.extend(3), from_trainer):
        weights = [member.net[0].weight for member in members(ensemble)]
        assert len({weight.data_ptr() for weight in weights}) == (4 if unfreezes else 1)
        assert len(torch.stack(weights).unique(dim=0)) == (4 if unfreezes else 1)
        assert host.net[0].weight.data_ptr() != weights[0].data_ptr()


class Scored(Regressor):
    def validation_step(self, batch, batch_idx):
        self.log_dict({"val_loss": self.loss(batch), "score": -self.loss(batch)})


@pytest.mark.parametrize(("monitor", "mode"), [("val_loss", "min"), ("score", "max")])
def test_each_member_keeps_its_own_best_epoch(monitor, mode, tmp_path):
    torch.manual_seed(0)
    validation = DataLoader(TensorDataset(X, 0.2 * y), 16)
    host, saving = Scored(), ModelCheckpoint(tmp_path, monitor=monitor, mode=mode)
    options = {"weights": "best", "others": [saving], "trainer": {"max_epochs": 8}}
    ensemble = fit(host, loader(), validation, **options).ensemble
    best = Scored.load_from_checkpoint(saving.best_model_path)
    expected = trainer(1, 2, max_epochs=8, patience=8).fit(Scored, loader(), validation)
    assert_same_members(ensemble, [best, *members(expected)[1:]])
    assert not torch.equal(predict(ensemble, X).point, host(X))
    curve = ensemble._record.curves[0]
    assert min(curve["val"]) == pytest.approx(abs(float(saving.best_model_score)))
    assert len(curve["train"]) == len(curve["val"]) == 8


class BestAtFour(Regressor):
    def __init__(self):
        super().__init__()
        self.register_buffer("steps", torch.zeros(()))

    def training_step(self, batch, batch_idx):
        self.steps += 1
        self.log("distance", (self.steps - 4.4).abs())
        return self.loss(batch)


@pytest.mark.parametrize(
    ("when", "steps"), [({}, 3), ({"every_n_epochs": 2}, 6), ({"every_n_train_steps": 2}, 4)]
)
def test_members_look_for_their_best_when_the_checkpoint_does(when, steps, tmp_path):
    saving = ModelCheckpoint(tmp_path, monitor="distance", **when)
    callback = fit(BestAtFour(), weights="best", others=[saving], trainer={"max_epochs": 4})
    assert [int(member.steps) for member in members(callback.ensemble)] == [steps] * 3


@pytest.mark.parametrize("best", [1, 2, 3])
@pytest.mark.parametrize(("period", "interval"), [(3, 3), (3, 1.0), (2, 2), (1, 1)])
def test_a_checkpoint_by_steps_pairs_scores_and_weights_alike_in_all(
    best, period, interval, tmp_path
):
    class BestAtOneValidation(BestAtFour):
        n_validations = 0

        def on_validation_epoch_end(self):
            self.n_validations += 1
            self.log("score", float(self.n_validations != best))

    saving = ModelCheckpoint(tmp_path, monitor="score", every_n_train_steps=period)
    options = {"max_epochs": 5, "val_check_interval": interval, "num_sanity_val_steps": 0}
    host, data = BestAtOneValidation(), (loader(), loader())
    callback = fit(host, *data, weights="best", others=[saving], trainer=options)
    from_the_file, *others = (int(member.steps) for member in members(callback.ensemble))
    assert others == [from_the_file] * 2


@pytest.mark.filterwarnings("ignore:Attribute")
def test_a_backbone_among_the_saved_arguments_is_held_once_too():
    class Given(Regressor):
        def __init__(self, backbone):
            super().__init__()
            self.net[0] = backbone

    ensemble = fit(Given(nn.Linear(4, 8).requires_grad_(False))).ensemble
    for held in (lambda m: m.net[0], lambda m: m._hparams_initial["backbone"]):
        assert len({held(member).weight.data_ptr() for member in members(ensemble)}) == 1


def test_the_best_weights_are_those_that_a_checkpoint_would_hold(tmp_path):
    class Marks(BestAtFour):
        def on_save_checkpoint(self, checkpoint):
            checkpoint["state_dict"]["steps"] = -self.steps

    saving = ModelCheckpoint(tmp_path, monitor="distance")
    callback = fit(Marks(), weights="best", others=[saving])
    assert [int(member.steps) for member in members(callback.ensemble)] == [-3] * 3


def test_a_warning_points_at_the_line_that_called_fit():
    host = Regressor()
    fit(host)
    with pytest.warns(UserWarning, match="fitted already, build a new one") as caught:
        fit(host)
    [warning] = [each for each in caught if "fitted already" in str(each.message)]
    assert warning.filename.endswith("hosts.py")


@pytest.mark.parametrize(
    ("n_rows", "shared_start", "own_folder", "warns"),
    [
        (48, False, False, False),
        (48, True, True, False),
        (48, True, False, True),
        (16, False, True, True),
    ],
)
def test_a_checkpoint_that_may_not_be_this_runs_draws_a_warning(
    n_rows, shared_start, own_folder, warns, tmp_path, recwarn
):
    def run(rows, epochs, folder, *callbacks, **resuming):
        saving = ModelCheckpoint(tmp_path / folder)
        lightning = L.Trainer(max_epochs=epochs, callbacks=[saving, *callbacks], **QUIET)
        lightning.fit(Regressor(), DataLoader(TensorDataset(X[:rows], y[:rows]), 16), **resuming)
        return saving.best_model_path

    path = run(48, 3, "first/version_0")
    callback = ce.CheapBootstrapCallback(None, 1, 1, shared_start=shared_start)
    run(n_rows, 4, "first/version_1" if own_folder else "second", callback, ckpt_path=path)
    assert any("may be from another run" in str(each.message) for each in recwarn) == warns
