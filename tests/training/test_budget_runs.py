"""Under a budget each member costs its share, however the run's length is set."""

import lightning as L
import pytest
import torch
from torch import nn
from torch.optim.lr_scheduler import LambdaLR, OneCycleLR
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


def fit(host, batch_size=8, **options):
    callback = ce.CheapBootstrapCallback(budget=2)
    lightning = L.Trainer(callbacks=[callback], enable_progress_bar=False, **QUIET, **options)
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
