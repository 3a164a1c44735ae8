"""The estimators' own check for bias, on the rows that each resample left out.

Those residuals come from the very networks that make the intervals, and cost no further training.
"""

from typing import TYPE_CHECKING

import numpy as np
import torch
from numpy.typing import NDArray

from cheap_ensemble.head import CheapEnsemble
from cheap_ensemble.perceptron import Standardized, perceptron_outputs
from cheap_ensemble.plan import Plan
from cheap_ensemble.stats import Bootstrap, ByGroup, CircularBlocks, Subsample
from cheap_ensemble.tabular._bias import FEWEST_ROWS, BiasCheck, search_residuals, some_rows

if TYPE_CHECKING:
    from cheap_ensemble.tabular._training import TrainingProblem


def check_out_of_bag(
    problem: "TrainingProblem", ensemble: CheapEnsemble, plan: Plan, rng: np.random.Generator
) -> BiasCheck | None:
    """None where too few rows were left out."""
    rows = some_rows(plan.n_rows, rng)
    groups = range(1, plan.n_resamples + 1)
    left_out = np.array([~np.isin(rows, plan.rows(group)) for group in groups])
    rows, left_out = rows[left_out.any(0)], left_out[:, left_out.any(0)]
    if len(rows) < FEWEST_ROWS:
        return None
    x = torch.from_numpy(problem.inputs[rows])
    point, *resampled = (
        _mean_output(list(group), x, problem.class_counts)
        for group in (ensemble.original, *ensemble.resamples)
    )
    means = np.array(resampled)
    if not np.isfinite(means - point).all():
        return None
    held_out = np.einsum("br,bro->ro", left_out / left_out.sum(0), means)
    residuals = _targets_as_outputs(problem.targets[rows], problem.class_counts) - held_out
    # Without the scheme's scale, since it is the resamples' own error that is to be excused.
    variances = np.square(means - point).mean(0)
    if problem.class_counts == [2]:
        residuals, variances = residuals[:, 1:], variances[:, 1:]
    weights = None if problem.weights is None else problem.weights[rows]
    # A scheme of the user's own may work only on the whole table.
    is_known = isinstance(problem.resampling, ByGroup | CircularBlocks | Subsample)
    scheme = problem.resampling.select(rows) if is_known else Bootstrap()
    return search_residuals(problem.inputs[rows], residuals, variances, scheme, rng, weights)


def _mean_output(
    members: list[Standardized], x: torch.Tensor, class_counts: list[int] | None
) -> NDArray:
    if (outputs := perceptron_outputs(members, x)) is None:
        with torch.no_grad(), torch.autocast("cpu", enabled=False):
            outputs = torch.stack([member(x) for member in members])
    if class_counts:
        outputs = torch.cat([part.softmax(2) for part in outputs.split(class_counts, 2)], 2)
    return outputs.mean(0).double().numpy()


def _targets_as_outputs(targets: NDArray, class_counts: list[int] | None) -> NDArray:
    targets = targets.reshape(len(targets), -1)
    if not class_counts:
        return targets
    pairs = zip(targets.T, class_counts, strict=True)
    return np.hstack([codes[:, None] == np.arange(count) for codes, count in pairs])
