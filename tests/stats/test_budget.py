from dataclasses import replace

import numpy as np
import pytest

from cheap_ensemble import stats
from cheap_ensemble.plan import MemberCounts


def counts(budget, n_members=None, n_resamples=None, members_per_resample=None, resampling=None):
    return MemberCounts.from_arguments(
        n_members, n_resamples, members_per_resample, resampling, 0, budget
    )


def test_without_a_budget_the_defaults_stay():
    plan = counts(None).plan(100)
    assert (plan.n_members, plan.n_resamples, plan.members_per_resample) == (5, 5, 5)
    assert plan.resampling == stats.Bootstrap() and counts(None).budget_choice() is None


@pytest.mark.parametrize("budget", [2, 2.5, 3, 3.9, 4, 5, 7.3, 8, 10, 17, 30, 100, 1000])
def test_the_rows_trained_on_stay_within_the_budget_and_use_most_of_it(budget):
    plan = counts(budget).plan(1200)
    cost = sum(len(plan.rows(member.group)) for member in plan.members()) / 1200
    assert 0.85 * budget <= cost <= budget


@pytest.mark.parametrize(
    ("budget", "measured"), [(2, (1, 3, 1, 1 / 3)), (4, (1, 6, 1, 1 / 2)), (10, (3, 7, 2, 1 / 2))]
)
def test_the_plans_are_those_whose_coverage_was_measured(budget, measured):
    plan = counts(budget).plan(100)
    sizes = plan.n_members, plan.n_resamples, plan.members_per_resample
    assert (*sizes, plan.resampling.fraction) == measured


def test_two_fits_keep_one_model_as_the_point_prediction_and_say_so():
    assert counts(2).budget_choice() == (
        "budget=2 trains 1 network on all the data and 1 on each of 3 subsamples of 33% of the "
        "rows, which costs about 2 fits"
    )


def test_a_budget_keeps_the_structure_of_the_scheme():
    groups = np.arange(400) // 10
    chosen = counts(2, resampling=stats.ByGroup(groups))
    assert set(np.bincount(groups[chosen.plan(400).rows(1)])) == {0, 10}
    assert "of the groups" in chosen.budget_choice()


def test_only_under_a_budget_does_a_member_get_a_share_of_a_fit():
    plan = counts(2).plan(300)
    assert [plan.share(0), plan.share(1)] == [1, 1 / 3]
    assert counts(None, resampling=stats.Subsample()).plan(300).share(1) == 1


def test_only_the_bootstrap_repeats_rows():
    assert counts(None).plan(50).repeats_rows and not counts(4).plan(50).repeats_rows


def test_a_budgeted_plan_can_be_extended():
    first, longer = counts(2).plan(300), replace(counts(2), n_resamples=9).plan(300)
    assert np.array_equal(first.rows(3), longer.rows(3)) and longer.share(9) == 1 / 3


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"budget": 1.5}, ValueError, "budget must be at least 2, got 1.5"),
        ({"budget": float("nan")}, ValueError, "budget.*nan"),
        ({"budget": "2"}, TypeError, "budget.*'2'"),
        ({"budget": True}, TypeError, "budget.*True"),
        ({"budget": 1e9}, ValueError, "budget must be at most"),
        ({"budget": 4, "n_members": 5}, ValueError, "budget=4.*n_members=5"),
        ({"budget": 4, "n_resamples": 3}, ValueError, "budget=4.*n_resamples=3"),
        ({"budget": 4, "members_per_resample": 1}, ValueError, "members_per_resample=1"),
        ({"budget": 4, "resampling": stats.Subsample()}, ValueError, "budget=4.*Subsample"),
        ({"budget": None, "n_resamples": 10**9}, ValueError, "100,000.*n_resamples=1000000000"),
        ({"budget": None, "n_members": 20_000}, ValueError, "n_members=20000.*make 120,000"),
    ],
)
def test_bad_arguments_are_named(arguments, error, message):
    with pytest.raises(error, match=message):
        counts(**arguments)
