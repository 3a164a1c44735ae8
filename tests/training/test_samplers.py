"""Samplers, and the user's own function from rows to a loader."""

import numpy as np
import pytest
import torch
from torch.utils.data import (
    DataLoader,
    RandomSampler,
    Sampler,
    Subset,
    TensorDataset,
    WeightedRandomSampler,
)

from cheap_ensemble.plan import Member, MemberCounts
from cheap_ensemble.training.data import Schedule, read_loader
from tests.training.models import (
    N_ROWS,
    Counting,
    assert_same_members,
    members,
    mlp,
    numbered_table,
    table,
    trainer,
)

ROWS = TensorDataset(*numbered_table())
PLAN = MemberCounts(2, 2, None, None, seed=0).plan(N_ROWS)
WEIGHTS = np.arange(N_ROWS) % 4.0


def orders(sampler, member, epochs=2):
    schedule = Schedule(PLAN, read_loader("data", DataLoader(ROWS, 8, sampler=sampler)), [member])
    return [schedule.order(member, epoch) for epoch in range(epochs)]


def test_each_resampled_row_keeps_its_weight():
    (drawn,) = orders(WeightedRandomSampler(WEIGHTS, 100_000), Member(1, 0), 1)
    mass = np.bincount(PLAN.rows(1), minlength=N_ROWS) * WEIGHTS
    expected, found = 100_000 * mass / mass.sum(), np.bincount(drawn, minlength=N_ROWS)
    assert len(drawn) == 100_000 and (np.abs(found - expected) <= 5 * np.sqrt(expected)).all()


def test_draws_without_replacement_are_torchs():
    sampler = WeightedRandomSampler(WEIGHTS, 20, replacement=False)
    ours = np.array(orders(sampler, Member(0, 0), 600))
    torch.manual_seed(0)
    theirs = np.array([list(sampler) for _ in range(600)])
    assert all(len(set(order)) == 20 for order in ours)
    shares = [
        np.bincount(WEIGHTS[drawn.ravel()].astype(int)) / drawn.size for drawn in (ours, theirs)
    ]
    np.testing.assert_allclose(*shares, atol=0.02)
    assert shares[0][0] == 0


def test_a_random_sampler_with_its_own_length():
    (drawn,) = orders(RandomSampler(ROWS, num_samples=2 * N_ROWS), Member(0, 0), 1)
    assert np.bincount(drawn).tolist() == [2] * N_ROWS


class Seeded(Sampler):
    def __init__(self):
        self.rows, self.generator = np.arange(N_ROWS), np.random.default_rng(0)

    def __iter__(self):
        self.generator.shuffle(self.rows)
        return iter(self.rows)

    def __len__(self):
        return N_ROWS


class Backwards(Seeded):
    def __iter__(self):
        return iter(range(N_ROWS - 1, -1, -1))


class EasyRowsFirst(Seeded):
    def __iter__(self):
        return iter([*torch.randperm(20).tolist(), *(20 + torch.randperm(N_ROWS - 20)).tolist()])


class Counted(Seeded):
    calls = 0

    def __iter__(self):
        self.calls += 1
        return iter(np.random.default_rng(self.calls).permutation(N_ROWS))


@pytest.mark.parametrize("kind", [Seeded, EasyRowsFirst, Counted])
def test_a_reordering_sampler_shuffles_each_member_and_epoch_apart(kind):
    sampler = kind()
    found = [*orders(sampler, Member(1, 0)), *orders(sampler, Member(1, 1))]
    assert len({tuple(order) for order in found}) == 4
    assert all(np.array_equal(np.sort(order), PLAN.rows(1)) for order in found)
    n_repeats = N_ROWS - len(set(PLAN.rows(1)))
    assert np.mean([(np.diff(order) == 0).sum() for order in found]) < n_repeats / 3
    assert np.array_equal(found[0], orders(sampler, Member(1, 0))[0])
    assert sampler.rows.tolist() == list(range(N_ROWS))


def test_the_samplers_own_order_is_kept():
    assert np.array_equal(orders(Backwards(), Member(2, 0))[1], PLAN.rows(2)[::-1])
    assert (np.diff((orders(EasyRowsFirst(), Member(2, 0))[1] >= 20).astype(int)) >= 0).all()


@pytest.mark.parametrize("sampler", [WeightedRandomSampler(WEIGHTS, 50), Seeded()])
@pytest.mark.parametrize("batch_size", [16, 64])
def test_both_engines_follow_a_sampler(sampler, batch_size):
    data = DataLoader(TensorDataset(*table()), batch_size, sampler=sampler)
    fits = (trainer(1, 2, engine=engine).fit(mlp, data) for engine in ("stacked", "sequential"))
    assert_same_members(*fits)


def test_a_resample_without_any_weight_is_refused():
    row = next(row for row in range(N_ROWS) if row not in PLAN.rows(1))
    sampler = WeightedRandomSampler(np.arange(N_ROWS) == row, 8)
    with pytest.raises(ValueError, match="only rows of weight 0"):
        trainer().fit(mlp, DataLoader(ROWS, 8, sampler=sampler))


def in_pairs(rows):
    batches = torch.randperm(len(rows)).view(-1, 2).tolist()
    return DataLoader(Subset(ROWS, rows), batch_sampler=batches)


def test_make_loader_gives_each_member_its_resample():
    one, again = (trainer(max_epochs=1).fit(Counting, ROWS, make_loader=in_pairs) for _ in "12")
    for entry, member in zip(PLAN.members(), members(one), strict=True):
        counts = np.bincount(PLAN.rows(entry.group), minlength=N_ROWS)
        assert member.seen[0].tolist() == counts.tolist()
    assert len({float(member.first_batch[0]) for member in members(one)}) > 3
    assert_same_members(one, again, tolerance=0)


@pytest.mark.parametrize(
    ("message", "options"),
    [
        ("needs n_rows", {"data": None, "make_loader": in_pairs}),
        ("n_rows=9 counts the rows for make_loader", {"data": ROWS, "n_rows": 9}),
        ("make_loader must be a function", {"data": ROWS, "make_loader": DataLoader(ROWS)}),
        ("must return one DataLoader.* NoneType", {"data": ROWS, "make_loader": lambda rows: None}),
        ("no batches for 44 rows", {"data": ROWS, "make_loader": lambda rows: []}),
        ("batch_size=4 would be ignored", {"data": ROWS, "make_loader": in_pairs, "batch_size": 4}),
        ("got 1. .*n_rows, and make_loader", {"data": DataLoader([ROWS.tensors])}),
    ],
)
def test_mistakes_with_make_loader(message, options):
    with pytest.raises((TypeError, ValueError), match=message):
        trainer().fit(mlp, **options)
