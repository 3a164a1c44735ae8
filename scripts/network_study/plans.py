"""The plans that are compared, and the data sets that each stage of the study may use."""

from cheap_ensemble.stats import spend
from network_study.runs import Layout

FIRST_CONFIRMING_DATA_SET = 24
"""Data sets with lower numbers choose the plans, and the others confirm them."""

POOLS = (
    Layout(2, 8, 2, None),
    Layout(2, 14, 2, 1 / 2),
    Layout(1, 12, 1, 1 / 3),
    Layout(1, 16, 2, 1 / 4),
    Layout(1, 12, 1, 1 / 6),
    Layout(1, 16, 1, 1 / 8),
)
"""Members are independent given the data, so any part of a pool is a valid smaller ensemble."""

CANDIDATES = (
    *(Layout(1, parts, 1, 1 / parts) for parts in (2, 3, 4, 6, 8)),
    Layout(1, 3, 1, None),
    *(Layout(1, 3 * parts, 1, 1 / parts) for parts in (2, 3, 4)),
    Layout(2, 4, 1, 1 / 2),
    Layout(2, 8, 1, None),
    Layout(3, 7, 2, 1 / 2),
    Layout(3, 14, 1, 1 / 2),
    Layout(6, 12, 1, 1 / 3),
    Layout(4, 12, 2, 1 / 4),
)


EPOCHS_TOWARDS_ZERO_LOSS = (4, 8, 12, 18)
BOOTSTRAP_AND_HALVES = Layout(5, 5, 5, None), Layout(5, 5, 5, 1 / 2)


def _chosen_by(budget: float) -> Layout:
    n_members, n_resamples, per_resample, scheme = spend(budget, None)
    return Layout(n_members, n_resamples, per_resample, scheme.fraction)


CONFIRMED = {"default": Layout(5, 5, 5, None)} | {
    f"budget={budget}": _chosen_by(budget) for budget in (2, 4, 10)
}
