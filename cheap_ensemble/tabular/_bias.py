"""Whether a model's held-out residuals can still be predicted, by more than its intervals allow."""

import warnings
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import stats
from sklearn.ensemble import HistGradientBoostingRegressor
from threadpoolctl import threadpool_limits

from cheap_ensemble._warn import warn
from cheap_ensemble.head import IntervalWarning, Prediction
from cheap_ensemble.stats import Bootstrap, ByGroup, CircularBlocks, Resampling, Rows, Subsample
from cheap_ensemble.tabular._encoding import Encoder
from cheap_ensemble.tabular._frames import as_frame
from cheap_ensemble.tabular._preparation import Preparation
from cheap_ensemble.tabular._warnings import ColumnWarning

FEWEST_ROWS = 50
MOST_ROWS = 3000
_MOST_OUTPUTS = 4
_FOLDS = 4
_BOOSTING = {"max_iter": 10, "learning_rate": 0.4, "max_depth": 3, "min_samples_leaf": 5}
# Each pair of rows enters the score twice, so by chance it spreads up to √2 times a normal one.
_LEAST_SCORE = 4
# Of the standard error. The model finds only a part of a bias, and chance errors hardly at all.
_LEAST_SHARE = 2 / 3


class BiasWarning(IntervalWarning):
    """The model misses a pattern in the data, so its intervals will often miss the truth."""


class BiasCheck(NamedTuple):
    """What `check_bias` found, for the output that looks worst.

    Attributes:
        is_biased: Whether the pattern is beyond chance, and over 2/3 of `allowed`.
        missed: The root mean square of the pattern that was found in the residuals, in the
            target's units or as a probability. The whole bias is usually larger.
        allowed: The root mean square of the standard errors behind the intervals.
        score: The evidence for the pattern, in standard errors. Above 4 it counts.
    """

    is_biased: bool
    missed: float
    allowed: float
    score: float


def check_bias(
    prediction: Prediction, X: Any, y: Any, *, resampling: Resampling | None = None
) -> BiasCheck:
    """Test on held-out rows whether the networks all miss the same pattern, and warn if they do.

    A confidence interval shows how the prediction moves with new data, and not an error that every
    network shares. Here a small boosted model tries to predict the residuals from X. If it finds
    more than the intervals allow for, they will often miss the truth. Finding nothing does not
    prove that there is no bias, least of all on few rows.

    Args:
        prediction: The ensemble's prediction for at least 50 rows that no member trained on. Of
            more than four outputs, the four with the largest residuals are tested.
        X: Features of those rows, as a table or an array. They need not be the network's inputs:
            for images or text, pass embeddings or whatever describes the rows.
        y: The rows' targets, or their class numbers if the prediction gives probabilities.
        resampling: `ByGroup` or `CircularBlocks` for these rows, if they are not independent.

    Returns:
        The verdict and the figures behind it. Where `is_biased`, a `BiasWarning` is given too.

    Raises:
        TypeError: If `prediction` is no `Prediction`, or `resampling` no scheme.
        ValueError: If there are too few rows, or X or y does not match the prediction.
    """
    if not isinstance(prediction, Prediction):
        raise TypeError(f"prediction must be a Prediction, got {type(prediction).__name__}")
    if not isinstance(resampling, Resampling | None):
        raise TypeError(f"resampling must be None or a scheme, got {resampling!r}")
    if not isinstance(X, pd.DataFrame) and np.ndim(X) not in (0, 2):
        X = np.asarray(X).reshape(len(X), -1)
    frame, n_rows = as_frame(X), len(prediction)
    if len(frame) != n_rows or n_rows < FEWEST_ROWS:
        raise ValueError(
            f"X and prediction must have the same rows, at least {FEWEST_ROWS}: got {len(frame)} "
            f"and {n_rows}"
        )
    scheme, rng = resampling or Bootstrap(), np.random.default_rng(0)
    scheme.check(n_rows)
    point = prediction.point.double().numpy()
    residuals = (_as_outputs(y, point.shape, prediction.link) - point).reshape(n_rows, -1)
    # Near one standard error, and in the point's own units whatever the link.
    low, high = prediction.interval(confidence_level=_level_of_one_error(prediction))
    variances = np.square((high - low).double().numpy() / 2).reshape(n_rows, -1)
    rows = some_rows(n_rows, rng)
    with warnings.catch_warnings(action="ignore", category=ColumnWarning):
        plain = Preparation.learn(frame.iloc[rows])[1]
    inputs = Encoder.learn(plain).encode(plain).inputs(slice(None), np.float32)
    found = search_residuals(inputs, residuals[rows], variances[rows], scheme.select(rows), rng)
    warn_if_biased(found, "Try a larger network, longer training or better features")
    return found


def some_rows(n_rows: int, rng: np.random.Generator) -> Rows:
    if n_rows <= MOST_ROWS:
        return np.arange(n_rows)

    return np.sort(rng.choice(n_rows, MOST_ROWS, replace=False))


def search_residuals(
    inputs: NDArray,
    residuals: NDArray,
    variances: NDArray,
    scheme: Resampling,
    rng: np.random.Generator,
    weights: NDArray | None = None,
) -> BiasCheck:
    """`residuals` and the `variances` that excuse them have the shape (rows, outputs)."""
    weights = np.ones(len(inputs)) if weights is None else weights / weights.mean()
    folds = _folds(scheme, len(inputs), rng)
    sizes = weights @ np.square(residuals)
    checks = []
    for output in np.argsort(-sizes, kind="stable")[:_MOST_OUTPUTS]:
        residual = residuals[:, output]
        guess = _cross_predicted(inputs, residual, weights, folds)
        products = weights * residual * guess
        agreement = max(float(products.mean()), 0.0)
        score = agreement and agreement / max(_error_of_mean(products, scheme, rng), 1e-300)
        # The size of the guess once it is shrunk to fit the residuals best.
        missed = agreement and agreement / np.sqrt(np.mean(weights * guess**2))
        allowed = float(np.sqrt(np.mean(weights * variances[:, output])))
        is_biased = bool(score > _LEAST_SCORE and missed > _LEAST_SHARE * allowed)
        checks.append(BiasCheck(is_biased, float(missed), allowed, float(score)))
    return max(checks, key=lambda check: (check.is_biased, check.score))


def warn_if_biased(check: BiasCheck, advice: str) -> None:
    if check.is_biased:
        size = check.missed / check.allowed if check.allowed else np.inf
        warn(
            "the networks all miss a pattern that a small boosted model finds in their held-out "
            f"residuals, {size:.1f} times the size of their standard error. No interval shows "
            f"such a bias, so the intervals will often miss the truth. {advice}",
            BiasWarning,
        )


def _error_of_mean(values: NDArray, scheme: Resampling, rng: np.random.Generator) -> float:
    errors = [values.std() / np.sqrt(len(values))]
    structure = scheme.of if isinstance(scheme, Subsample) else scheme
    if isinstance(structure, ByGroup | CircularBlocks):
        errors.append(np.std([values[structure.draw(len(values), rng)].mean() for _ in range(200)]))
    return float(max(errors))


def _folds(scheme: Resampling, n_rows: int, rng: np.random.Generator) -> list[Rows]:
    """They keep groups and stretches of time whole, or shared noise would pass for a pattern."""
    folds, left = [], np.arange(n_rows)
    for count in range(_FOLDS, 1, -1):
        try:
            kept, held = scheme.select(left).hold_out(len(left), 1 / count, rng)
        except ValueError:  # one group is left
            break
        folds.append(left[held])
        left = left[kept]
    return [rows for rows in (*folds, left) if 0 < len(rows) < n_rows]


def _cross_predicted(
    inputs: NDArray, residual: NDArray, weights: NDArray, folds: list[Rows]
) -> NDArray:
    """Each row's residual, as predicted from the other folds."""
    # As ranks, which saves the model its slow search for bins.
    bins = np.floor(pd.DataFrame(inputs).rank(pct=True).to_numpy() * 63).astype(np.float32)
    bins, guess = np.nan_to_num(bins, nan=-1.0), np.zeros(len(inputs))
    unit = np.abs(residual).max() or 1.0
    is_even = weights.min() == weights.max()
    model = HistGradientBoostingRegressor(**_BOOSTING, early_stopping=False, random_state=0)
    with threadpool_limits(1, "openmp"):  # on so few rows, threads only wait for each other
        for held in folds:
            kept = np.setdiff1d(np.arange(len(inputs)), held)
            model.fit(bins[kept], residual[kept] / unit, None if is_even else weights[kept])
            guess[held] = unit * model.predict(bins[held])
    return guess


def _level_of_one_error(prediction: Prediction) -> float:
    return float(2 * stats.t.cdf(1, len(prediction.resamples)) - 1)


def _as_outputs(y: Any, shape: tuple[int, ...], link: str) -> NDArray:
    """Targets in the shape of the point prediction, with class numbers as indicators."""
    try:
        targets = np.asarray(y, dtype=np.float64)
    except (TypeError, ValueError):
        raise ValueError(
            "y must hold numbers; for classes, each label's position among the classes"
        ) from None
    if not np.isfinite(targets).all():
        raise ValueError("y must hold no NaN or infinite values")
    if targets.shape[:1] == shape[:1] and targets.size == np.prod(shape):
        return targets.reshape(shape)
    if link == "softmax" and targets.size == shape[0] and len(shape) == 2:
        indicators = targets.reshape(-1, 1) == np.arange(shape[1])
        if len(bad := targets.ravel()[~indicators.any(1)]):
            raise ValueError(f"y must hold class numbers below {shape[1]}, got {bad[0]:g}")
        return indicators.astype(np.float64)
    raise ValueError(f"y must match the prediction's shape {shape}, got {targets.shape}")
