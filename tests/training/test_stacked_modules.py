"""The stacked engine for any module: its check against ordinary steps, and what members write."""

import csv
import shutil
from pathlib import Path

import lightning as L
import pytest
import torch
import torch.nn.functional as F
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint
from lightning.pytorch.loggers import CSVLogger
from lightning.pytorch.plugins import MixedPrecision
from lightning.pytorch.trainer.connectors.accelerator_connector import _AcceleratorConnector
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import cheap_ensemble as ce
from cheap_ensemble.training.stacked.modules import _loop, _sizing
from tests.training import habits
from tests.training.models import LazyRows, Regressor, assert_same_members, members, table, trainer

X, y = table()
is_batched = torch._C._functorch.is_batchedtensor


def on_both_engines(make_model, data=(X, y), val_data=None, **options):
    return [
        trainer(2, 1, engine=engine, **options).fit(make_model, data, val_data, batch_size=16)
        for engine in ("stacked", "sequential")
    ]


def with_term_that_vmap_drops(weight):
    """`weight(module)` is None where the term's code does not run at all."""

    class Unfaithful(Regressor):
        def loss(self, batch):
            if (factor := weight(self)) is None:
                return super().loss(batch)
            factor = 0.0 if is_batched(batch[0]) else factor
            return super().loss(batch) + factor * self.net[0].weight.square().sum()

    return Unfaithful


@pytest.mark.parametrize(
    ("weight", "precision"),
    [
        (lambda module: 1e-6, "32-true"),
        (lambda module: 1e-6, "bf16-mixed"),
        (lambda module: 1e-6 if module.global_step == 4 else None, "32-true"),
        (lambda module: 1e-6 * module.current_epoch, "32-true"),
    ],
    ids=["at once", "in mixed precision", "in one later step", "growing from zero"],
)
def test_a_difference_of_a_millionth_is_seen(weight, precision):
    with pytest.raises(ce.StackingError, match="the loss comes out differently"):
        trainer(engine="stacked", precision=precision).fit(
            with_term_that_vmap_drops(weight), (X, y), batch_size=16
        )


def test_a_difference_in_the_gradient_alone_is_seen():
    class Unfaithful(Regressor):
        def loss(self, batch):
            term = (0.0 if is_batched(batch[0]) else 1e-6) * self.net[2].bias.sum()
            return super().loss(batch) + term - term.detach()

    with pytest.raises(ce.StackingError, match="gradient of net.2.bias comes out differently"):
        trainer(engine="stacked").fit(Unfaithful, (X, y))


def test_a_difference_for_a_while_in_a_long_run_is_seen():
    make_model = with_term_that_vmap_drops(lambda module: 1e-6 * (190 < module.global_step < 210))
    with pytest.raises(ce.StackingError, match="comes out differently"):
        trainer(1, 1, engine="stacked", max_epochs=10).fit(make_model, (X, y), batch_size=2)


def test_every_obstacle_is_listed_with_its_line():
    class Awkward(habits.BranchesOnData, habits.Adafactor, habits.Classifier):
        def backward(self, loss):
            loss.backward()

    with pytest.raises(ce.StackingError) as caught:
        trainer(engine="stacked", precision="64-true", seed=1).fit(Awkward, habits.TRAINING)
    line = Awkward.backward.__code__.co_firstlineno
    assert f"the hook backward (test_stacked_modules.py:{line})" in str(caught.value)
    assert "Adafactor" in str(caught.value)


def test_the_users_except_clause_does_not_hide_an_obstacle():
    class Forgiving(Regressor):
        def loss(self, batch):
            try:
                factor = 1 + self.trainer.fit_loop.epoch_progress.current.processed
            except Exception:
                factor = 1
            return factor * super().loss(batch)

    with pytest.raises(ce.StackingError, match="trainer.fit_loop"):
        trainer(engine="stacked").fit(Forgiving, (X, y))


def test_a_check_that_runs_out_of_memory_falls_back(caplog):
    class Hungry(Regressor):
        def forward(self, x):
            torch.empty(2**60 if x.dtype == torch.float64 else 0, dtype=torch.uint8)
            return super().forward(x)

    assert trainer(1, 1).fit(Hungry, (X, y)).engine == "sequential"
    assert "ran out of memory" in caplog.text


def test_members_that_talk_through_a_class_attribute_are_not_stacked():
    class Talking(Regressor):
        losses = []

        def on_train_epoch_end(self):
            self.losses.append(float(self.trainer.callback_metrics["train_loss"]))

    with pytest.raises(ce.StackingError, match="Python state in .*losses"):
        trainer(engine="stacked").fit(Talking, (X, y))


def test_members_that_relabel_the_data_set_each_their_own_way_are_not_stacked():
    class Relabelling(Regressor):
        def on_train_epoch_end(self):
            rows = self.trainer.train_dataloader.dataset
            rows.y = (y + self(X).detach()) / 2

    with pytest.raises(ce.StackingError, match="change the data set in different ways"):
        trainer(engine="stacked").fit(Relabelling, LazyRows(X, y))


def test_members_that_keep_their_weights_in_one_file_get_their_own_back(caplog):
    class Saving(Regressor):
        def on_train_epoch_end(self):
            if self.current_epoch == 0:
                torch.save(self.state_dict(), "best.pt")

        def on_train_end(self):
            self.load_state_dict(torch.load("best.pt", weights_only=True))

    expected = trainer(2, 1, max_epochs=1).fit(Regressor, (X, y))
    assert_same_members(trainer(2, 1).fit(Saving, (X, y)), expected)
    assert "a hook reads best.pt" in caplog.text


class Note:
    def __init__(self, weight):
        self.weight = weight


def test_text_and_objects_in_a_batch_are_each_members_own():
    class Reading(Regressor):
        def __init__(self):
            super().__init__()
            self.seen = []

        def loss(self, batch):
            self.seen += batch["name"]
            factor = batch["note"].weight + int(batch["name"][0].removeprefix("row ")) / 44
            return factor * F.mse_loss(self(batch["x"]), batch["y"])

    def collate(rows):
        return torch.utils.data.default_collate(rows) | {"note": Note(float(rows[0]["y"].abs()))}

    rows = [{"x": X[i], "y": y[i], "name": f"row {i}"} for i in range(len(X))]
    stacked, sequential = on_both_engines(Reading, DataLoader(rows, 16, True, collate_fn=collate))
    assert_same_members(stacked, sequential)
    assert [m.seen for m in members(stacked)] == [m.seen for m in members(sequential)]


class Pictures(Regressor):
    def build(self):
        self.head = nn.Linear(16, 1)
        first = nn.Conv2d(2, 4, 3, padding=1), nn.BatchNorm2d(4), nn.ReLU(), nn.MaxPool2d(2)
        return nn.Sequential(*first, nn.Conv2d(4, 4, 1, groups=2, bias=False), nn.AvgPool2d(2, 1))

    def forward(self, x):
        images = (x[:, :, None] * torch.arange(18).sin()).view(-1, 2, 6, 6)
        return self.head(self.net(images).view(len(x), -1))


@pytest.mark.parametrize("size", [1, 4])
def test_the_layout_of_images_changes_nothing(size, monkeypatch):
    monkeypatch.setattr(_sizing.ModuleStacking, "_most_members", lambda self, device: size)
    assert_same_members(*on_both_engines(Pictures, val_data=(X, y), precision="64-true"), 1e-7)


@pytest.mark.parametrize("causal", [False, True])
def test_masked_attention(causal):
    class Attending(Regressor):
        def build(self):
            self.attention = nn.MultiheadAttention(2, 2, batch_first=True)
            return super().build()

        def forward(self, x):
            tokens = x.view(-1, 2, 2)
            masks = {"key_padding_mask": F.pad(x[:, :1] > 0, (1, 0)), "need_weights": False}
            masks = {"attn_mask": torch.ones(2, 2).triu(1).bool()} if causal else masks
            return self.net(self.attention(tokens, tokens, tokens, **masks)[0].flatten(1))

    assert_same_members(*on_both_engines(Attending, precision="64-true"), 1e-7)


def test_noise_in_a_step_is_each_members_own():
    class Sampling(Regressor):
        def loss(self, batch):
            normal = torch.distributions.Normal(self(batch[0]), 1.0)
            sample = normal.rsample()
            self.noise = (sample - normal.mean).detach()
            return F.mse_loss(sample, batch[1])

    ensemble = trainer(engine="stacked").fit(Sampling, (X, y), batch_size=44)
    noise = torch.cat([member.noise for member in members(ensemble)], 1)
    assert 0.8 < noise.std() < 1.2 and (noise.T.corrcoef() - torch.eye(6)).abs().max() < 0.6


def test_each_member_has_its_own_loss_scale(monkeypatch):
    class Overflowing(Regressor):
        skipped = 0

        def on_fit_start(self):
            self.factor = 2 ** int(12 * self.net[0].bias[0].abs())

        def loss(self, batch):
            return self.factor * super().loss(batch)

        def on_before_optimizer_step(self, optimizer):
            finite = torch.stack([p.grad.isfinite().all() for p in self.parameters()]).all()
            self.skipped += 1 - finite.long().item()

        def configure_optimizers(self):
            return torch.optim.SGD(self.parameters(), 0.02, momentum=0.9)

    def half_precision(connector):
        """Lightning itself would use bfloat16 on a CPU."""
        if connector._precision_flag != "16-mixed":
            return usual(connector)
        return MixedPrecision("16-mixed", "cpu", torch.amp.GradScaler("cpu"))

    usual = _AcceleratorConnector._check_and_init_precision
    monkeypatch.setattr(_AcceleratorConnector, "_check_and_init_precision", half_precision)
    stacked, sequential = on_both_engines(
        Overflowing, precision="16-mixed", gradient_clip_val=2, max_epochs=5
    )
    skipped = [member.skipped for member in members(stacked)]
    assert skipped == [member.skipped for member in members(sequential)] and len(set(skipped)) > 1
    assert_same_members(stacked, sequential, tolerance=5e-3)


def test_loggers_and_checkpoints_get_what_a_trainer_gives_them(tmp_path):
    make_model = type(
        "Scored", (habits.MetricObjects, habits.CollectsOutputs, habits.Classifier), {}
    )
    for engine in ("stacked", "sequential"):
        folder = tmp_path / engine
        callbacks = [
            ModelCheckpoint(
                folder / "best", "{epoch}-{val_accuracy:.2f}", "val_accuracy", mode="max"
            ),
            ModelCheckpoint(folder / "two", "kept", "val_loss", save_top_k=2, save_last=True),
            EarlyStopping("val_accuracy", patience=4, mode="max"),
        ]
        options = {"precision": "64-true", "callbacks": callbacks, "logger": CSVLogger(folder)}
        trainer(2, 1, engine=engine, max_epochs=6, **options).fit(
            make_model, habits.TRAINING, habits.VALIDATION, batch_size=4
        )

    def files(engine, pattern):
        return sorted(f.relative_to(tmp_path / engine) for f in (tmp_path / engine).rglob(pattern))

    def read(file):
        if file.suffix == ".csv":
            rows = csv.DictReader(file.read_text().splitlines())
            return [{name: float(cell) for name, cell in row.items() if cell} for row in rows]
        saved = torch.load(file, weights_only=True)
        state = saved["optimizer_states"][0]["state"]
        return saved["epoch"], saved["global_step"], saved["state_dict"], state

    for pattern, count in (("metrics.csv", 4), ("*.ckpt", 16)):
        names = files("stacked", pattern)
        assert names == files("sequential", pattern) and len(names) == count
        for name in names:
            ours, theirs = (read(tmp_path / engine / name) for engine in ("stacked", "sequential"))
            torch.testing.assert_close(ours, theirs, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize(
    "options",
    [
        {"limit_train_batches": 2, "limit_val_batches": 0.5},
        {"check_val_every_n_epoch": 2},
        {"min_epochs": 4},
    ],
    ids=str,
)
def test_the_trainers_limits_are_followed(options):
    ensembles = []
    for engine in ("stacked", "sequential"):
        torch.manual_seed(0)
        callback = ce.CheapBootstrapCallback(n_members=2, n_resamples=1, engine=engine)
        callbacks = [EarlyStopping("val_loss", min_delta=0.5, patience=1), callback]
        quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
        loaders = (DataLoader(TensorDataset(*table(seed=seed)), 11) for seed in range(2))
        L.Trainer(max_epochs=6, callbacks=callbacks, **quiet, **options).fit(Regressor(), *loaders)
        ensembles.append(callback.ensemble)
    assert_same_members(*ensembles)
    for ours, theirs in zip(*(ensemble._record.curves[1:] for ensemble in ensembles), strict=True):
        assert ours["val"] == pytest.approx(theirs["val"], rel=1e-5)


@pytest.mark.parametrize(
    "habit", [habits.Plateau, habits.StopsEarly, habits.MetricObjects, habits.RunningAverage]
)
def test_a_resumed_stack_ends_as_an_unbroken_one(habit, tmp_path, monkeypatch):
    def fit(**options):
        make_model = type("Composed", (habit, habits.Classifier), {})
        fitter = trainer(2, 1, engine="stacked", max_epochs=7, precision="64-true", **options)
        return fitter.fit(make_model, habits.TRAINING, habits.VALIDATION, batch_size=16)

    def run_epoch(self, real=_loop.StackFit.run_epoch):
        epochs.append(self.progress.epoch)
        if epochs == [0, 1, 2]:
            raise KeyboardInterrupt
        real(self)

    unbroken, epochs = fit(), []
    monkeypatch.setattr(_loop.StackFit, "run_epoch", run_epoch)
    monkeypatch.setattr(
        "cheap_ensemble.training.resume._run_dir._MIN_SECONDS_BETWEEN_CHECKPOINTS", 0
    )
    monkeypatch.setattr("cheap_ensemble.training.resume._run_dir._MAX_SHARE_OF_TIME_WRITING", 1e9)
    with pytest.raises(KeyboardInterrupt):
        fit(run_dir=tmp_path / "run")
    assert_same_members(fit(run_dir=tmp_path / "run"), unbroken, tolerance=1e-12)
    assert epochs[3] == 2


class Scheduled(Regressor):
    def build(self):
        return nn.Sequential(nn.Linear(4, 8), nn.BatchNorm1d(8), nn.Tanh(), nn.Linear(8, 1))

    def configure_optimizers(self):
        optimizer = super().configure_optimizers()
        return [optimizer], [torch.optim.lr_scheduler.MultiStepLR(optimizer, [2, 7], 0.5)]


def test_a_stack_that_format_1_stopped_half_way_goes_on(tmp_path, monkeypatch):
    """The fixture was stopped after 7 epochs, when some of its members had finished."""

    def fit(**options):
        fitter = trainer(max_epochs=12, patience=1, precision="64-true", **options)
        return fitter.fit(Scheduled, (X, y), (X, 0.5 * y), batch_size=16)

    def run_epoch(self, real=_loop.StackFit.run_epoch):
        seen.append((self.progress.epoch, len(self.active)))
        real(self)

    seen = []
    monkeypatch.setattr(_loop.StackFit, "run_epoch", run_epoch)
    shutil.copytree(Path(__file__).parents[1] / "fixtures/run-v1-modules", tmp_path / "run")
    assert_same_members(fit(run_dir=tmp_path / "run"), fit(engine="sequential"), tolerance=1e-7)
    assert seen[0][0] == 7 and 0 < seen[0][1] < 6
