"""Modules made of everyday habits: the same members on both engines, or a stated fallback.

For a long run, set CHEAP_ENSEMBLE_COMPOSITIONS to the number of random modules.
"""

import os
import random

import pytest

from tests.training import habits
from tests.training.habits import FALL_BACK, STACKED, TRAINER_OPTIONS, Classifier
from tests.training.models import assert_same_members, members, trainer

N_COMPOSITIONS = int(os.environ.get("CHEAP_ENSEMBLE_COMPOSITIONS", 15))


def train_on_both_engines(chosen, caplog, **options):
    """The reason for falling back, or None."""
    make_model = type("Composed", (*chosen, Classifier), {})
    val_data = None if habits.OwnValidationLoader in chosen else habits.VALIDATION
    options = {"max_epochs": 4, "precision": "64-true", "members_per_resample": 1} | options
    automatic, sequential = (
        trainer(2, 1, engine=engine, **options).fit(
            make_model, habits.TRAINING, val_data, batch_size=16
        )
        for engine in ("auto", "sequential")
    )
    assert_same_members(automatic, sequential, tolerance=1e-7)
    for ours, theirs in zip(members(automatic), members(sequential), strict=True):
        assert ours.record == pytest.approx(theirs.record, rel=1e-5, abs=1e-6)
    for ours, theirs in zip(automatic._record.curves, sequential._record.curves, strict=True):
        assert ours == {name: pytest.approx(values, rel=1e-5) for name, values in theirs.items()}
    reasons = [r.getMessage() for r in caplog.records if "sequential engine" in r.getMessage()]
    assert len(reasons) == (automatic.engine == "sequential")
    return next(iter(reasons), None)


@pytest.mark.parametrize("habit", STACKED, ids=lambda habit: habit.__name__)
def test_a_habit_is_stacked(habit, caplog):
    assert train_on_both_engines([habit], caplog) is None


@pytest.mark.parametrize("habit", FALL_BACK, ids=lambda habit: habit.__name__)
def test_a_habit_that_cannot_be_stacked_is_named_with_its_line(habit, caplog):
    reason = train_on_both_engines([habit], caplog)
    assert FALL_BACK[habit] in reason and "(habits.py:" in reason


@pytest.mark.parametrize("seed", range(N_COMPOSITIONS))
def test_random_modules_give_the_same_members(seed, caplog):
    rng = random.Random(seed)
    chosen = rng.sample(STACKED, rng.randint(2, 8))
    if rng.random() < 0.1:
        chosen.insert(0, rng.choice(list(FALL_BACK)))
    options = {
        k: v for each in rng.sample(TRAINER_OPTIONS, rng.randint(0, 2)) for k, v in each.items()
    }
    print([habit.__name__ for habit in chosen], options)
    reason = train_on_both_engines(chosen, caplog, seed=seed, **options)
    assert reason is None or chosen[0] in FALL_BACK
