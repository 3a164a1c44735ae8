import csv
import sys
from collections import deque
from pathlib import Path

import lightning as L
import pytest
import torch
import yaml
from lightning.pytorch.callbacks import (
    EarlyStopping,
    LearningRateMonitor,
    ModelCheckpoint,
    StochasticWeightAveraging,
)
from lightning.pytorch.cli import LightningCLI
from lightning.pytorch.loggers import CSVLogger
from torch import nn
from torch.utils.data import (
    BatchSampler,
    DataLoader,
    IterableDataset,
    SequentialSampler,
    TensorDataset,
    default_collate,
)

import cheap_ensemble as ce
from tests.training.models import (
    Counting,
    LazyRows,
    Regressor,
    assert_same_members,
    members,
    mlp,
    numbered_table,
    predict,
    table,
    trainer,
)

X, y = table()
ROWS, VAL_ROWS = TensorDataset(X, y), TensorDataset(*table(21, seed=1))
QUIET = {"enable_progress_bar": False, "enable_model_summary": False}
pytestmark = pytest.mark.filterwarnings(
    "ignore::lightning.fabric.utilities.warnings.PossibleUserWarning"
)


def host_trainer(*callbacks, **options):
    defaults = {"max_epochs": 3, "logger": False, "enable_checkpointing": False}
    return L.Trainer(callbacks=list(callbacks), **QUIET, **defaults | options)


def loader():
    return DataLoader(ROWS, 16, shuffle=True)


def doubled(rows):
    x, targets = default_collate(rows)
    return [2 * x, targets]


RECIPES = {
    "epochs": {},
    "steps": {"max_epochs": None, "max_steps": 7},
    "precision": {"precision": "64-true"},
    "clipping": {"gradient_clip_val": 0.01, "gradient_clip_algorithm": "value"},
    "accumulation": {"accumulate_grad_batches": 2},
    "early stopping": {"max_epochs": 30, "callbacks": [EarlyStopping("val_loss", 0.3, patience=1)]},
}


@pytest.mark.parametrize("recipe", RECIPES)
def test_members_follow_the_hosts_recipe(recipe):
    options = dict(RECIPES[recipe])
    data = DataLoader(ROWS, 10, shuffle=True, drop_last=True, collate_fn=doubled)
    val_data = DataLoader(VAL_ROWS, 8, collate_fn=doubled)
    expected = trainer(engine="sequential", **options).fit(lambda: Regressor(0.03), data, val_data)
    callback, host = ce.CheapBootstrapCallback(n_members=2, n_resamples=2), Regressor(0.03)
    host_trainer(callback, *options.pop("callbacks", []), **options).fit(host, data, val_data)
    assert callback.ensemble.engine == "stacked"
    assert_same_members(callback.ensemble, [host, *members(expected)[1:]])


def test_batch_limits_are_followed_on_the_sequential_engine(caplog):
    callback = ce.CheapBootstrapCallback(n_members=1, n_resamples=1)
    data = DataLoader(TensorDataset(*numbered_table()), 16, shuffle=True)
    host_trainer(callback, limit_train_batches=1).fit(Counting(), data)
    assert "limit_train_batches=1" in caplog.text
    assert callback.ensemble.resamples[0][0].seen.sum() == 3 * 16


def test_with_one_member_the_point_prediction_is_the_hosts():
    callback, host = ce.CheapBootstrapCallback(Regressor, n_members=1, n_resamples=3), Regressor()
    host_trainer(callback).fit(host, loader())
    assert torch.equal(predict(callback.ensemble, X).point, host(X))
    assert len(members(callback.ensemble)) == 4 and host.training


class Data(L.LightningDataModule):
    def __init__(self, batch_size: int = 16):
        super().__init__()
        self.batch_size, self.calls = batch_size, []

    def setup(self, stage):
        self.calls.append(stage)

    def teardown(self, stage):
        self.calls.append(f"end of {stage}")

    def train_dataloader(self):
        self.calls.append("train_dataloader")
        return DataLoader(LazyRows(X, y, noise=0.1), self.batch_size, shuffle=True)

    def val_dataloader(self):
        return DataLoader(VAL_ROWS, batch_size=8)

    test_dataloader = predict_dataloader = val_dataloader


def whole_run(folder, *callbacks):
    torch.manual_seed(0)
    host, data = Regressor(), Data()
    watchers = ModelCheckpoint(monitor="val_loss", save_last=True), LearningRateMonitor()
    logger = CSVLogger(folder)
    lightning = host_trainer(*callbacks, *watchers, logger=logger, enable_checkpointing=True)
    lightning.fit(host, datamodule=data)
    return {
        "metrics": {name: float(value) for name, value in lightning.callback_metrics.items()},
        "random state": torch.get_rng_state().tolist(),
        "weights": [parameter.tolist() for parameter in host.parameters()],
        "owners": (host.trainer is lightning, data.trainer is lightning, lightning.global_step),
        "test": lightning.test(host, datamodule=data, verbose=False),
        "predict": torch.cat(lightning.predict(host, datamodule=data)).tolist(),
        "calls": data.calls,
        "files": sorted(str(file.relative_to(folder)) for file in folder.rglob("*")),
        "checkpoint": sorted(torch.load(watchers[0].best_model_path)["callbacks"]),
    }


@pytest.mark.parametrize("engine", ["stacked", "sequential"])
def test_the_host_is_left_as_it_would_be(engine, tmp_path):
    callback = ce.CheapBootstrapCallback(n_members=2, n_resamples=2, engine=engine)
    assert whole_run(tmp_path / "with", callback) == whole_run(tmp_path / "without")
    assert list(Path.cwd().iterdir()) == []

    with (tmp_path / "with/lightning_logs/version_0/metrics.csv").open() as file:
        (row,) = [row for row in csv.DictReader(file) if row["cheap_ensemble/i_o_width"]]
    expected = predict(callback.ensemble, VAL_ROWS.tensors[0])
    for method in ("I_O", "I_M"):
        low, high = expected.interval(method)
        logged = float(row[f"cheap_ensemble/{method.lower()}_width"])
        assert logged == pytest.approx((high - low).mean().item(), rel=1e-5)
    torch.testing.assert_close(callback.prediction.resamples, expected.resamples)


def test_saving_and_predicting_through_a_trainer(tmp_path):
    callback = ce.CheapBootstrapCallback(n_members=2, n_resamples=2, save_dir=tmp_path / "model")
    lightning = host_trainer(callback)
    lightning.fit(Regressor(), loader())
    expected = predict(callback.ensemble, X).interval()
    loaded = ce.CheapEnsemble.load(tmp_path / "model", Regressor)
    assert torch.equal(predict(loaded, X).interval().low, expected.low)

    batches = lightning.predict(callback.ensemble.as_lightning(), DataLoader(ROWS, 16))
    torch.testing.assert_close(ce.Prediction.cat(batches).interval().high, expected.high)

    later = ce.CheapBootstrapCallback(save_dir=tmp_path / "model")
    host_trainer(later).predict(Regressor(), DataLoader(ROWS, 16))
    torch.testing.assert_close(later.prediction.interval().high, expected.high)


class Unsaved(Regressor):
    def __init__(self, width=8):
        super().__init__()
        self.save_hyperparameters(ignore="width")


class Wrapping(Regressor):
    def __init__(self, net):
        super().__init__()
        self.save_hyperparameters("net")
        self.net = net


class NoHyperparameters(L.LightningModule):
    training_step, configure_optimizers = Regressor.training_step, Regressor.configure_optimizers

    def __init__(self, width):
        super().__init__()


def with_other_layer():
    model = Regressor()
    model.net[1] = nn.PReLU()
    return model


class Wider(Regressor):
    def build(self):
        return nn.Sequential(nn.Linear(4, 9), nn.ReLU(), nn.Linear(9, 1))


class Hooked(Regressor):
    def optimizer_step(self, *args):
        super().optimizer_step(*args)
        self.net[0].weight.data.mul_(0.5)


class Stream(IterableDataset):
    def __iter__(self):
        return iter(ROWS)


class OwnBatches(BatchSampler):
    def __iter__(self):
        return reversed(list(super().__iter__()))


class Holding(L.Callback):
    def __init__(self, model):
        self.model = model


HOST = Regressor()
REFUSED = {
    "width was not saved. Pass make_model": {"host": Unsaved},
    "NoHyperparameters cannot be rebuilt": {"host": lambda: NoHyperparameters(3)},
    "net.1.class='PReLU', unlike a fresh model": {"host": with_other_layer},
    "or a part of it": {"host": lambda: HOST, "callbacks": [Holding(HOST.net[0].weight)]},
    "same weights in 'net'": {"host": lambda: Wrapping(mlp())},
    "does not build the host's model": {"make_model": Wider},
    "must return a LightningModule": {"make_model": mlp},
    "same object": {"make_model": lambda: HOST},
    "IterableDataset": {"data": DataLoader(Stream(), 8)},
    "sampler deque.*make_loader": {"data": DataLoader(ROWS, sampler=deque([0, 1, 1]))},
    "weights='best' needs a ModelCheckpoint": {"weights": "best"},
    "batch_sampler=OwnBatches": {
        "data": DataLoader(ROWS, batch_sampler=OwnBatches(SequentialSampler(ROWS), 8, False))
    },
    "single DataLoader, got dict": {"data": {"a": loader(), "b": loader()}},
    "reload_dataloaders": {"trainer": {"reload_dataloaders_every_n_epochs": 1}},
    "engine='stacked'.*optimizer_step": {"host": Hooked, "engine": "stacked"},
    "save_dir=.*cannot be written": {"save_dir": f"{__file__}/model"},
    "Holding holds the host": {"host": lambda: HOST, "callbacks": [Holding(HOST)]},
}


@pytest.mark.filterwarnings("ignore:Attribute 'net' is an instance")
@pytest.mark.parametrize("message", REFUSED)
def test_what_will_not_work_fails_before_the_first_step(message):
    options = dict(REFUSED[message])
    host, data = options.pop("host", Regressor)(), options.pop("data", loader())
    others, trainer_options = options.pop("callbacks", []), options.pop("trainer", {})
    lightning = host_trainer(ce.CheapBootstrapCallback(**options), *others, **trainer_options)
    with pytest.raises((ValueError, TypeError), match=message):
        lightning.fit(host, data)
    assert lightning.global_step == 0


def test_an_interrupted_host_starts_no_members(monkeypatch):
    class Interrupt(L.Callback):
        def on_train_epoch_end(self, trainer, module):
            raise KeyboardInterrupt

    monkeypatch.setattr(
        "signal.signal", lambda *args: None
    )  # Lightning would ignore Ctrl-C from now
    monkeypatch.setattr("cheap_ensemble.training._run.Run.train", lambda *_: pytest.fail("trained"))
    callback = ce.CheapBootstrapCallback()
    with pytest.raises(SystemExit):
        host_trainer(callback, Interrupt()).fit(Regressor(), loader())
    assert callback.ensemble is None


def test_changes_made_to_the_host_after_construction_reach_the_members():
    def tuned():
        model = Regressor()
        model.hparams.lr = 0.1
        model.net[0].requires_grad_(False)
        return model

    callback = ce.CheapBootstrapCallback(n_members=2, n_resamples=2)
    host_trainer(callback).fit(tuned(), loader())
    expected = trainer().fit(tuned, loader())
    assert_same_members(members(callback.ensemble)[1:], members(expected)[1:])

    with pytest.warns(UserWarning, match="the host has hparams.lr=0.1"):
        host_trainer(ce.CheapBootstrapCallback(Regressor, 1, 1)).fit(tuned(), loader())


class LoadsBest(Regressor):
    def on_fit_end(self):
        best = torch.load(self.trainer.checkpoint_callback.best_model_path)
        self.load_state_dict(best["state_dict"])


def test_members_can_return_to_their_own_best_checkpoints(tmp_path):
    val_data = DataLoader(TensorDataset(X, 0.2 * y), 16)
    callback, host = ce.CheapBootstrapCallback(n_members=2, n_resamples=1), LoadsBest()
    checkpoints = ModelCheckpoint(tmp_path, monitor="val_loss")
    lightning = host_trainer(callback, checkpoints, max_epochs=8, enable_checkpointing=True)
    lightning.fit(host, loader(), val_data)
    expected = trainer(2, 1, max_epochs=8, patience=8).fit(Regressor, loader(), val_data)
    assert_same_members(callback.ensemble, [host, *members(expected)[1:]])
    assert len(list(tmp_path.rglob("*"))) == 1


class Normalised(Regressor):
    def build(self):
        return nn.Sequential(nn.BatchNorm1d(4), nn.Linear(4, 1))

    def on_train_end(self):
        self.steps_taken = self.global_step
        Path(self.logger.log_dir, "note.txt").write_text("done")


def test_weight_averaging_gives_members_the_hosts_steps(tmp_path):
    callback, host = ce.CheapBootstrapCallback(n_members=1, n_resamples=1), Normalised()
    averaging = StochasticWeightAveraging(0.01, swa_epoch_start=2)
    host_trainer(averaging, callback, logger=CSVLogger(tmp_path)).fit(host, loader())
    assert callback.ensemble.resamples[0][0].steps_taken == host.steps_taken


def test_callbacks_that_the_module_asks_for(tmp_path):
    class SelfContained(Regressor):
        def configure_callbacks(self):
            saving = ModelCheckpoint(tmp_path, "only", enable_version_counter=False)
            return [saving, ce.CheapBootstrapCallback(n_members=1, n_resamples=2)]

    host, lightning = SelfContained(), host_trainer()
    lightning.fit(host, loader())
    (file,) = tmp_path.rglob("*")
    torch.testing.assert_close(torch.load(file)["state_dict"], host.state_dict(), rtol=0, atol=0)
    assert len(members(lightning.callbacks[0].ensemble)) == 3


def test_members_find_the_data_set_as_the_host_did():
    class Augmented(LazyRows):
        flips = True

    class CalmsDown(Regressor):
        def on_train_epoch_start(self):
            self.flips = [*getattr(self, "flips", []), rows.flips]
            rows.flips = False

    rows, callback = Augmented(X, y), ce.CheapBootstrapCallback(None, 1, 2)
    host_trainer(callback).fit(CalmsDown(), DataLoader(rows, 16))
    assert [member.flips for member in members(callback.ensemble)] == [[True, False, False]] * 3
    assert not rows.flips


def test_a_second_stage_of_the_host_draws_a_warning():
    host, lightning = Regressor(), host_trainer(ce.CheapBootstrapCallback(None, 1, 1))
    lightning.fit(host, loader())
    lightning.fit_loop.max_epochs += 1
    with pytest.warns(UserWarning, match="has taken 9 steps already"):
        lightning.fit(host, loader())


def test_host_only_callbacks_do_not_cost_the_stacked_engine():
    class Watching(L.Callback):
        def on_train_epoch_end(self, trainer, module):
            assert trainer.fit_loop.epoch_progress.current.ready

    for host_only, engine in [(None, "sequential"), (["Watching"], "stacked")]:
        callback = ce.CheapBootstrapCallback(n_members=1, n_resamples=2, host_only=host_only)
        host_trainer(callback, Watching()).fit(Regressor(), loader())
        assert callback.ensemble.engine == engine


def test_a_host_resumed_from_its_last_checkpoint_reuses_stored_members(tmp_path, monkeypatch):
    first, second = (ce.CheapBootstrapCallback(None, 2, 2, run_dir=tmp_path / "run") for _ in "12")
    lightning = host_trainer(first)
    lightning.fit(Regressor(), loader())
    lightning.save_checkpoint(tmp_path / "host.ckpt")
    monkeypatch.setattr(
        "cheap_ensemble.training.workers._tasks.train_stack", lambda *_: pytest.fail("again")
    )
    host_trainer(second).fit(Regressor(), loader(), ckpt_path=tmp_path / "host.ckpt")
    assert_same_members(first.ensemble, second.ensemble, tolerance=0)


class Typed(Regressor):
    def __init__(self, lr: float = 0.02):
        super().__init__(lr)


class WithMomentum(Regressor):
    def configure_optimizers(self):
        optimizer = torch.optim.SGD(self.parameters(), 0.03, momentum=0.5)
        return [optimizer], [torch.optim.lr_scheduler.ExponentialLR(optimizer, 0.5)]


@pytest.mark.filterwarnings("ignore:.*will be overridden by")
@pytest.mark.parametrize(
    ("engine", "shared_start"), [("stacked", False), ("sequential", False), ("sequential", True)]
)
def test_lightning_cli_with_the_optimizer_in_the_yaml_file(
    engine, shared_start, tmp_path, monkeypatch
):
    callback = {
        "class_path": "cheap_ensemble.CheapBootstrapCallback",
        "init_args": {
            "n_members": 2,
            "n_resamples": 2,
            "engine": engine,
            "shared_start": shared_start,
        },
    }
    config = {
        "seed_everything": False,
        "trainer": {"max_epochs": 3, "callbacks": [callback], **QUIET},
        "data": {"batch_size": 10},
        "optimizer": {"class_path": "SGD", "init_args": {"lr": 0.03, "momentum": 0.5}},
        "lr_scheduler": {"class_path": "ExponentialLR", "init_args": {"gamma": 0.5}},
    }
    (tmp_path / "run.yaml").write_text(yaml.safe_dump(config))
    monkeypatch.setattr(sys, "argv", ["main.py", "fit", "--config", str(tmp_path / "run.yaml")])
    torch.manual_seed(0)
    start = WithMomentum()
    torch.manual_seed(0)
    cli = LightningCLI(Typed, Data)
    make_model = (lambda: start) if shared_start else WithMomentum
    expected = trainer(shared_start=shared_start).fit(make_model, Data(10))
    assert_same_members(cli.trainer.callbacks[0].ensemble, [cli.model, *members(expected)[1:]])
