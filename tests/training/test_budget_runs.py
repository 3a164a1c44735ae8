"""Under a budget each member costs its share, however the run's length is set."""

import lightning as L
import pytest
import torch
from torch import nn
from torch.optim.lr_scheduler import ChainedScheduler, LambdaLR, LRScheduler, OneCycleLR
from torch.utils.data import DataLoader, TensorDataset

import cheap_ensemble as ce
from tests.training.models import Regressor, members, predict, table

X, y = table(96)
QUIET = {"enable_model_summary": False, "logger": False, "enable_checkpointing": False}
pytestmark = pytest.mark.filterwarnings("ignore:.*does not have many workers")


class Tally(Regressor):
    def __init__(self, schedule="none"):
        super().__init__()
        self.save_hyperparameters()
        self.register_buffer("rows_seen", torch.zeros(()))
        self.rates = []

    def training_step(self, batch, batch_idx):
        self.rows_seen += len(batch[0])
        if self.hparams.schedule != "none":
            self.rates.append(self.optimizers().param_groups[0]["lr"])
        return self.loss(batch)

    def configure_optimizers(self):
        optimizer = torch.optim.SGD(self.parameters(), 0.01)
        if self.hparams.schedule == "none":
            return optimizer
        total = self.trainer.estimated_stepping_batches if self.hparams.schedule == "asks" else 24
        scheduler = LambdaLR(optimizer, lambda step: 1 - step / total)
        return [optimizer], [{"scheduler": scheduler, "interval": "step"}]


def fit(host, batch_size=8, others=(), engine="auto", **options):
    callback = ce.CheapBootstrapCallback(budget=2, engine=engine)
    lightning = L.Trainer(
        callbacks=[callback, *others], enable_progress_bar=False, **QUIET, **options
    )
    rows = TensorDataset(X, y)
    lightning.fit(host, DataLoader(rows, batch_size, shuffle=True), DataLoader(rows, 128))
    return callback.ensemble


@pytest.mark.parametrize(
    "length",
    [
        {"max_epochs": 2, "val_check_interval": 9},
        {"max_steps": 24},
        {"max_epochs": 2, "limit_train_batches": 6},
        {"max_steps": 4, "batch_size": 128},
    ],
)
def test_a_budget_of_two_costs_one_more_fit(length):
    host = Tally()
    ensemble = fit(host, **length)
    assert sum(member.rows_seen for member in members(ensemble)[1:]) == host.rows_seen
    assert torch.equal(predict(ensemble, X).point, host(X))


@pytest.mark.parametrize("length", [{"max_epochs": 2}, {"max_steps": 24}])
@pytest.mark.parametrize("schedule", ["asks", "fixed"])
def test_a_shorter_run_goes_through_the_whole_schedule(schedule, length):
    resamples = fit(Tally(schedule), **length).resamples
    steps = 24 // len(resamples)
    assert resamples[0][0].rates == pytest.approx([0.01 * (1 - n / steps) for n in range(steps)])


class Scheduled(Tally):
    """Its rate falls in a line to zero over `total` steps, after a warm-up of 12."""

    def __init__(self):
        super().__init__("own")

    def rate(self, step, total):
        return step / 12 if step < 12 else (total - step) / (total - 12)

    def schedule(self, optimizer):
        total = self.trainer.estimated_stepping_batches
        return LambdaLR(optimizer, lambda step: self.rate(step, total))

    def configure_optimizers(self):
        optimizer = torch.optim.SGD(self.parameters(), 0.01)
        return [optimizer], [{"scheduler": self.schedule(optimizer), "interval": "step"}]


class Chained(Scheduled):
    def schedule(self, optimizer):
        return ChainedScheduler([super().schedule(optimizer)])


class AsksAtEachStep(Scheduled):
    def schedule(self, optimizer):
        return LambdaLR(optimizer, lambda step: 1 - step / self.trainer.estimated_stepping_batches)


class AsksInSetup(Scheduled):
    def setup(self, stage):
        self.total = self.trainer.estimated_stepping_batches

    def schedule(self, optimizer):
        return LambdaLR(optimizer, lambda step: self.rate(step, self.total))


class CountsForItself(Scheduled):
    class Decay(LRScheduler):
        count = -1

        def step(self):
            self.count += 1
            self.optimizer.param_groups[0]["lr"] = 0.01 / (1 + self.count)

    def schedule(self, optimizer):
        return self.Decay(optimizer)


class AsksItsLoader(Scheduled):
    def schedule(self, optimizer):
        self.trainer.fit_loop.setup_data()
        total = 2 * len(self.trainer.train_dataloader)
        return LambdaLR(optimizer, lambda step: 1 - step / total)


class ByShareOfGlobalStep(Scheduled):
    def configure_optimizers(self):
        optimizer = torch.optim.SGD(self.parameters(), 0.01)
        total = self.trainer.estimated_stepping_batches
        scheduler = LambdaLR(optimizer, lambda _: 1 - self.global_step / total)
        return [optimizer], [{"scheduler": scheduler, "interval": "step"}]


class ReadsTheTrainersModel(Scheduled):
    def schedule(self, optimizer):
        assert self.trainer.model
        return super().schedule(optimizer)


@pytest.mark.filterwarnings("error:.*reads global_step")
@pytest.mark.parametrize(
    ("kind", "options"),
    [
        (Scheduled, {"engine": "stacked"}),
        (Scheduled, {"engine": "sequential"}),
        (Scheduled, {"max_epochs": -1, "max_steps": 24}),
        (Scheduled, {"max_epochs": 4, "limit_train_batches": 6}),
        (Scheduled, {"max_epochs": 4, "limit_train_batches": 0.5}),
        *((kind, {}) for kind in (Chained, AsksAtEachStep, AsksInSetup, AsksItsLoader)),
        *((kind, {}) for kind in (ByShareOfGlobalStep, ReadsTheTrainersModel, CountsForItself)),
    ],
)
def test_members_take_every_third_rate_of_the_host(kind, options):
    host = kind()
    ensemble = fit(host, **{"max_epochs": 2} | options)
    assert len(host.rates) == 24
    for member in members(ensemble)[1:]:
        assert member.rates == pytest.approx(host.rates[::3])
        assert not {"setup", "configure_optimizers"} & set(vars(member))


def test_a_length_that_global_step_is_divided_by_is_the_members_own():
    class Annealed(Scheduled):
        def schedule(self, optimizer):
            self.total = self.trainer.estimated_stepping_batches
            return LambdaLR(optimizer, lambda step: 1 - step / 24)

        def on_train_end(self):
            self.progress = self.global_step / self.total

    host = Annealed()
    for member in members(fit(host, max_epochs=2))[1:]:
        assert member.progress == 1 and member.rates == pytest.approx(host.rates[::3])


def test_a_length_that_a_callback_counts_towards_is_the_members_own():
    class Annealing(L.Callback):
        def on_train_end(self, trainer, module):
            module.progress = trainer.global_step / module.total

    ensemble = fit(AsksInSetup(), others=[Annealing()], max_epochs=6)
    assert [member.progress for member in members(ensemble)] == [1] * 4
    assert all(0 <= rate <= 0.01 for rate in members(ensemble)[1].rates)


def test_a_scheduler_that_starts_late_is_sped_up_from_there():
    class Late(Scheduled):
        def schedule(self, optimizer):
            return OneCycleLR(optimizer, 0.01, total_steps=24)

        def lr_scheduler_step(self, scheduler, metric):
            if self.current_epoch:
                scheduler.step()

    host = Late()
    assert members(fit(host, max_epochs=3))[1].rates == pytest.approx(host.rates[::3])


def test_weight_averaging_keeps_its_own_pace():
    host = Scheduled()
    averaging = L.pytorch.callbacks.StochasticWeightAveraging(0.05, swa_epoch_start=3)
    ensemble = fit(host, others=[averaging], max_epochs=5)
    assert members(ensemble)[1].rates[-1] == pytest.approx(host.rates[-1], rel=0.1)


def test_a_schedule_is_gone_through_under_changing_accumulation():
    class Cycle(Scheduled):
        def schedule(self, optimizer):
            return OneCycleLR(optimizer, 0.01, total_steps=24)

    host, accumulation = Cycle(), L.pytorch.callbacks.GradientAccumulationScheduler({1: 2})
    ensemble = fit(host, others=[accumulation], max_epochs=3)
    member = members(ensemble)[1]
    assert list(dict.fromkeys(member.rates)) == pytest.approx(list(dict.fromkeys(host.rates))[::3])


class StepsByHand(Scheduled):
    def __init__(self, by_epoch=False):
        super().__init__()
        self.by_epoch, self.automatic_optimization = by_epoch, False

    def training_step(self, batch, batch_idx):
        self.rates.append(self.optimizers()[0].param_groups[0]["lr"])
        self.zero_grad()
        self.manual_backward(self.loss(batch))
        for optimizer, scheduler in zip(self.optimizers(), self.lr_schedulers(), strict=True):
            optimizer.step()
            if not self.by_epoch or self.trainer.is_last_batch:
                scheduler.step()

    def configure_optimizers(self):
        first, *rest = self.parameters()
        optimizers = [torch.optim.SGD(part, 0.01) for part in ([first], rest)]
        total = 3 if self.by_epoch else 36
        return optimizers, [OneCycleLR(each, 0.01, total_steps=total) for each in optimizers]


class StepsItsOwn(Scheduled):
    def configure_optimizers(self):
        optimizer = torch.optim.SGD(self.parameters(), 0.01)
        self.scheduler = OneCycleLR(optimizer, 0.01, total_steps=36)
        return optimizer

    def on_train_batch_end(self, *_):
        self.scheduler.step()


@pytest.mark.parametrize("make_host", [StepsByHand, lambda: StepsByHand(True), StepsItsOwn])
def test_a_scheduler_that_the_module_steps_keeps_up_with_the_hosts(make_host):
    host = make_host()
    rates = members(fit(host, max_epochs=3))[1].rates
    # Only its second step shows that it counts steps.
    assert rates[2:] == pytest.approx(host.rates[6::3])


def test_a_rate_by_global_step_draws_a_warning():
    class ByGlobalStep(Tally):
        def configure_optimizers(self):
            optimizer = torch.optim.SGD(self.parameters(), 0.01)
            scheduler = LambdaLR(optimizer, lambda _: 1 - self.global_step / 24)
            return [optimizer], [{"scheduler": scheduler, "interval": "step"}]

    with pytest.warns(UserWarning, match="configure_optimizers reads global_step"):
        fit(ByGlobalStep(), max_epochs=2)

    class WarmsUp(Tally):
        def on_train_batch_start(self, *_):
            self.optimizers().param_groups[0]["lr"] = self.global_step / 2400

    with pytest.warns(UserWarning, match="on_train_batch_start reads global_step"):
        fit(WarmsUp(), max_epochs=2)


def test_a_small_share_of_the_batches_leaves_each_member_one():
    ensemble = fit(Tally(), max_epochs=2, limit_train_batches=0.1)
    assert [int(member.rows_seen) for member in members(ensemble)] == [16] * 4


def test_members_look_for_their_best_as_often_as_the_host(tmp_path):
    class Scored(Tally):
        def validation_step(self, batch, batch_idx):
            self.n_validations = getattr(self, "n_validations", 0) + 1
            self.log("score", float(self.n_validations != 2))

    checkpoint = L.pytorch.callbacks.ModelCheckpoint(
        tmp_path, monitor="score", every_n_train_steps=6
    )
    callback = ce.CheapBootstrapCallback(budget=2, weights="best")
    options = {"max_epochs": 2, "val_check_interval": 6, "num_sanity_val_steps": 0}
    rows = DataLoader(TensorDataset(X, y), 8)
    lightning = L.Trainer(
        callbacks=[callback, checkpoint], enable_progress_bar=False, logger=False, **options
    )
    lightning.fit(Scored(), rows, DataLoader(rows.dataset, 128))
    host, *others = (int(member.rows_seen) for member in members(callback.ensemble))
    assert others == [host // 3] * 3


def test_the_trainer_says_what_it_picked_and_ends_a_cycle_in_time(capsys):
    def cycle(parameters):
        optimizer = torch.optim.SGD(parameters, 0.01)
        schedule = {"scheduler": OneCycleLR(optimizer, 0.01, total_steps=10), "interval": "step"}
        return [optimizer], [schedule]

    def normalised():
        return nn.Sequential(nn.BatchNorm1d(4), nn.Linear(4, 1))

    # A third of 99 rows leaves a last batch of one, which BatchNorm would refuse.
    fitting = ce.EnsembleTrainer(budget=2, max_steps=10)
    ensemble = fitting.fit(normalised, table(99), batch_size=8, optimizer=cycle)
    assert "budget=2 trains" in capsys.readouterr().err
    steps = [int(member[0].num_batches_tracked) for member in members(ensemble)]
    assert steps == [10, 4, 4, 4]


@pytest.mark.parametrize("kind", [ce.EnsembleTrainer, ce.CheapBootstrapCallback])
def test_counts_clash_with_a_budget_and_are_five_without(kind):
    with pytest.raises(ValueError, match="budget=4.*n_members=5"):
        kind(n_members=5, budget=4)
    plan = kind()._counts.plan(10)
    assert (plan.n_members, plan.n_resamples, plan.members_per_resample) == (5, 5, 5)
