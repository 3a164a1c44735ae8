"""What each member trains on, and that no member affects another."""

import itertools

import lightning as L
import numpy as np
import pytest
import torch
import torch.nn.functional as F
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn
from torch.utils.data import DataLoader, Dataset, Subset, SubsetRandomSampler, TensorDataset

from cheap_ensemble import stats
from cheap_ensemble.plan import Member, MemberCounts, Stream
from tests.training.models import (
    N_ROWS,
    Counting,
    LazyRows,
    Regressor,
    adam,
    assert_same_members,
    members,
    mlp,
    numbered_table,
    table,
    trainer,
)

engines = pytest.mark.parametrize("engine", ["stacked", "sequential"])


@engines
def test_a_resample_has_n_rows_is_fixed_and_is_shared(engine):
    ensemble = trainer(engine=engine).fit(Counting, numbered_table(), batch_size=16)
    for member in ensemble.original:
        assert torch.equal(member.seen[:3], torch.ones(3, N_ROWS))
    for first, second in ensemble.resamples:
        assert first.seen[0].sum() == N_ROWS and first.seen[0].max() > 1
        assert torch.equal(first.seen[:3], first.seen[0].expand(3, -1))
        assert torch.equal(first.seen, second.seen)
    assert not torch.equal(ensemble.resamples[0][0].seen, ensemble.resamples[1][0].seen)
    orders = torch.stack([member.first_batch[:3] for member in members(ensemble)])
    assert len(orders.unique(dim=0)) == 6 and (orders[:, 0] != orders[:, 1]).all()


@engines
def test_all_members_start_from_different_weights(engine):
    ensemble = trainer(3, 3, engine=engine, max_epochs=1).fit(lambda: Regressor(0.0), table())
    weights = torch.stack([member.net[0].weight for member in members(ensemble)])
    assert len(weights.unique(dim=0)) == 12


def test_a_member_is_what_a_hand_written_loop_trains():
    X, y = table()
    ensemble = trainer(seed=3).fit(mlp, (X, y), batch_size=16, optimizer=adam)
    plan, member = MemberCounts(2, 2, None, None, seed=3).plan(N_ROWS), Member(2, 1)
    with torch.random.fork_rng():
        torch.manual_seed(plan.seed_for(Stream.WEIGHTS, member))
        network = mlp()
    optimizer = adam(network.parameters())
    for epoch in range(3):
        for rows in torch.from_numpy(plan.shuffled(plan.rows(2), member, epoch)).split(16):
            optimizer.zero_grad()
            F.mse_loss(network(X[rows]), y[rows]).backward()
            optimizer.step()
    assert_same_members([ensemble.resamples[1][1]], [network])


@engines
def test_three_resamples_are_the_start_of_five(engine):
    three, five = (trainer(1, B, engine=engine, max_epochs=2).fit(mlp, table()) for B in (3, 5))
    assert_same_members(three, members(five)[:4])


@settings(derandomize=True, max_examples=30, deadline=None)
@given(st.integers(0, 2**40), st.integers(2, 200), st.integers(1, 6), st.integers(1, 6))
def test_the_plan_does_not_depend_on_the_ensembles_size(seed, n_rows, n_members, n_resamples):
    small = MemberCounts(n_members, n_resamples, 2, None, seed).plan(n_rows)
    large = MemberCounts(n_members + 1, n_resamples + 2, 3, None, seed).plan(n_rows)
    for member in small.members():
        rows = small.rows(member.group)
        assert len(rows) == n_rows and rows.min() >= 0 and rows.max() < n_rows
        assert np.array_equal(rows, large.rows(member.group))
        assert np.array_equal(np.sort(small.shuffled(rows, member, 1)), rows)
    seeds = [small.seed_for(Stream.WEIGHTS, member) for member in small.members()]
    assert seeds == [large.seed_for(Stream.WEIGHTS, member) for member in small.members()]
    assert len(set(seeds)) == len(seeds)


def test_the_derivation_of_rows_and_seeds_is_stable():
    """Saved ensembles are extended from their seed. These are format 1's values."""
    plan, member = MemberCounts(1, 1, None, None, seed=7).plan(9), Member(1, 0)
    assert plan.rows(1).tolist() == [0, 0, 1, 1, 2, 4, 5, 7, 7]
    orders = [plan.shuffled(plan.rows(1), member, epoch).tolist() for epoch in (0, 1)]
    assert orders == [[4, 7, 2, 5, 7, 0, 1, 1, 0], [1, 2, 5, 0, 7, 7, 1, 4, 0]]
    uses = [
        (Stream.WEIGHTS, member),
        (Stream.NOISE, member, 2),
        (Stream.AUGMENTATION, member, 2, 3),
    ]
    assert [plan.seed_for(*use) for use in uses] == [2702525740, 1582141199, 1514242076]


def normalised():
    return nn.Sequential(nn.Linear(4, 8), nn.BatchNorm1d(8), nn.Dropout(0.2), nn.Linear(8, 1))


@pytest.mark.parametrize("make_model", [mlp, normalised])
def test_changing_a_row_changes_only_the_members_that_have_it(make_model):
    X, y = table()
    plan = MemberCounts(2, 4, None, None, seed=0).plan(N_ROWS)
    row = next(r for r in range(N_ROWS) if r in plan.rows(1) and r not in plan.rows(2))
    changed = X.clone()
    changed[row] += 50
    before, after = (
        trainer(2, 4, engine="stacked", gradient_clip_val=0.1).fit(make_model, (inputs, y))
        for inputs in (X, changed)
    )
    for entry, one, other in zip(plan.members(), members(before), members(after), strict=True):
        same = all(map(torch.equal, one.state_dict().values(), other.state_dict().values()))
        assert same == (row not in plan.rows(entry.group))


class Split(L.LightningDataModule):
    calls = ()

    def setup(self, stage):
        self.calls += ("setup",)
        self.rows = TensorDataset(*numbered_table())

    def train_dataloader(self):
        return DataLoader(Subset(self.rows, range(1, N_ROWS, 2)), 8, shuffle=True)

    def val_dataloader(self):
        return DataLoader(Subset(self.rows, range(0, N_ROWS, 2)), 8)

    def teardown(self, stage):
        self.calls += ("teardown",)


@engines
@pytest.mark.parametrize("form", ["Subset", "SubsetRandomSampler", "datamodule"])
def test_validation_rows_never_leak_into_a_resample(engine, form):
    rows, odd = LazyRows(*numbered_table()), list(range(1, N_ROWS, 2))
    data = {
        "Subset": Subset(Subset(rows, range(N_ROWS)), odd),
        "SubsetRandomSampler": DataLoader(rows, 8, sampler=SubsetRandomSampler(odd)),
        "datamodule": Split(),
    }[form]
    for member in members(trainer(1, engine=engine, max_epochs=1).fit(Counting, data)):
        assert member.seen[0, ::2].sum() == 0 and member.seen[0].sum() == len(odd)
    if form == "datamodule":
        assert data.calls == ("setup", "teardown")


@engines
def test_whole_groups_and_half_samples(engine):
    groups = np.repeat(np.arange(16), [1, 2, 3, 5] * 4)
    grouped = trainer(1, 3, resampling=stats.ByGroup(groups), engine=engine, max_epochs=1)
    counts = [member.seen[0] for member in members(grouped.fit(Counting, numbered_table()))]
    assert len({int(seen.sum()) for seen in counts}) > 1
    for seen, group in itertools.product(counts, range(16)):
        assert len(seen[groups == group].unique()) == 1

    halves = trainer(1, 1, resampling=stats.Subsample(0.75), engine=engine, max_epochs=1)
    ensemble = halves.fit(Counting, numbered_table())
    assert ensemble.resamples[0][0].seen[0].sort().values.tolist() == [0] * 11 + [1] * 33
    assert ensemble.scale == pytest.approx(3**0.5)


class Noise(Dataset):
    def __len__(self):
        return 8

    def __getitem__(self, row):
        return torch.tensor([torch.rand(()), np.random.rand(), 0, 0]).float(), torch.zeros(1)


class SumsNoise(Regressor):
    def __init__(self):
        super().__init__()
        self.register_buffer("noise", torch.zeros(2, 2))

    def training_step(self, batch, batch_idx):
        self.noise[self.current_epoch] += batch[0][:, :2].sum(0)
        return self.loss(batch)


@engines
def test_augmentation_differs_by_member_and_epoch_and_not_by_workers(engine):
    alone, with_workers = (
        trainer(2, 1, engine=engine, max_epochs=2).fit(
            SumsNoise, DataLoader(Noise(), 4, num_workers=n, persistent_workers=n > 0)
        )
        for n in (0, 2)
    )
    assert len(torch.stack([member.noise for member in members(alone)]).unique()) == 4 * 2 * 2
    assert_same_members(alone, with_workers, tolerance=0)


class Huge(Dataset):
    reads = 0

    def __len__(self):
        return 200_000

    def __getitem__(self, row):
        self.reads += 1
        return torch.full((4,), row / len(self)), torch.zeros(1)


@engines
def test_a_lazy_data_set_is_not_loaded_whole(engine):
    data = Huge()
    trainer(1, 1, engine=engine, max_steps=2).fit(mlp, data, batch_size=8)
    assert 2 * 2 * 8 <= data.reads < 100
