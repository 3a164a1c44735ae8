"""The error on rows that a second, smaller fit does not see, beside three baselines."""

import warnings
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from sklearn import metrics
from sklearn.base import clone
from sklearn.compose import (
    TransformedTargetRegressor,
    make_column_selector,
    make_column_transformer,
)
from sklearn.dummy import DummyClassifier, DummyRegressor
from sklearn.ensemble import HistGradientBoostingClassifier, HistGradientBoostingRegressor
from sklearn.impute import SimpleImputer
from sklearn.linear_model import LogisticRegression, RidgeCV
from sklearn.multioutput import MultiOutputRegressor
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import OneHotEncoder, OrdinalEncoder, StandardScaler

from cheap_ensemble import stats
from cheap_ensemble.cli._console import aligned, note
from cheap_ensemble.cli._table.learning import TrainingTable
from cheap_ensemble.cli._table.names import counted, quote

_FEWEST_ROWS = 20
_MOST_BOOSTED_CATEGORIES = 250
# Boosting's time grows with rounds × columns × outputs.
_BOOSTING_EFFORT = 50_000
_BOOSTING_ROUNDS = (10, 100)
_HELD_OUT_AS = {
    stats.ByGroup: "whole groups",
    stats.CircularBlocks: "the end of the series",
    stats.Stratified: "at random within strata",
}


def held_out_report(
    fitted: Any, table: TrainingTable, y: NDArray, fraction: float, rng: np.random.Generator
) -> str:
    """Train as `fitted` was trained, without some rows, and score on those."""
    if len(y) < _FEWEST_ROWS:
        return f"Held-out error: not measured, since that needs at least {_FEWEST_ROWS} rows."
    classes, scheme = table.schema.classes, fitted.resampling
    splitter = stats.Stratified(y) if classes and type(scheme) not in _HELD_OUT_AS else scheme
    # Only the point prediction is scored, so one resample of one network is enough.
    ensemble = clone(fitted).set_params(
        n_members=len(fitted._ensemble.original), n_resamples=1, members_per_resample=1, budget=None
    )
    if not classes:
        ensemble.set_params(calibration_fraction=None)
    try:
        with warnings.catch_warnings():
            # They would repeat the main fit's warnings, or be about intervals that nobody sees.
            warnings.simplefilter("ignore")
            kept, held = splitter.hold_out(len(y), fraction, rng)
            ensemble.set_params(resampling=scheme.select(kept))
            # All models get the same columns, with dates as the estimator expands them.
            X = fitted._prepare(table.features)
            X = X.loc[:, X.iloc[kept].notna().any().to_numpy() & ~X.columns.duplicated()]
            models = {"ensemble": ensemble} | _baselines(fitted, X, y, classes)
            # With their dtypes, or the ensemble would guess again at what the reader has settled.
            settled = {n: t for n, t in table.features.dtypes.items() if t == "Float64" and n in X}
            for model in models.values():
                model.fit((X.astype(settled) if model is ensemble else X).iloc[kept], y[kept])
            X, y = X.iloc[held], y[held]
            if classes:
                rows, losses = _class_scores(models, X, y, classes)
            else:
                rows, losses = _regression_scores(models, X, y, list(table.targets))
    except ValueError as error:
        return f"Held-out error: not measured, since too little is left to train on ({error})."
    for name, (ours, linear, boosted, _) in losses.items():
        if ours > 1.1 * min(linear, boosted):
            better = "the linear baseline" if linear <= boosted else "boosting"
            note(f"{better} did better for {quote(name)} on the held-out rows")
    how = _HELD_OUT_AS.get(type(splitter), "at random")
    return (
        f"Held-out error on {counted(len(held), 'row')} ({how}), from a second ensemble\n"
        f"and baselines trained on the other {len(kept):,}:\n{aligned(rows)}"
    )


def _baselines(
    fitted: Any, X: pd.DataFrame, y: NDArray, classes: list[str] | None
) -> dict[str, Any]:
    if classes:
        return {
            "linear (logistic)": _on_encoded_columns(LogisticRegression(max_iter=1000)),
            "boosting": _boosting(HistGradientBoostingClassifier, X, len(classes)),
            "class shares": DummyClassifier(),
        }
    boosting = _boosting(HistGradientBoostingRegressor, X, y[0].size)
    ridge = RidgeCV(np.logspace(-3, 4, 15), alpha_per_target=True)
    models = {
        "linear (ridge)": _on_encoded_columns(ridge),
        "boosting": boosting if y.ndim == 1 else MultiOutputRegressor(boosting),
    }
    if fitted.target_transform:
        models = {
            name: TransformedTargetRegressor(model, func=np.log, inverse_func=np.exp)
            for name, model in models.items()
        }
    return models | {"mean": DummyRegressor()}


def _boosting(kind: Any, X: pd.DataFrame, n_outputs: int) -> Pipeline:
    categories = list(X.select_dtypes(exclude="number"))
    codes = OrdinalEncoder(
        handle_unknown="use_encoded_value",
        unknown_value=np.nan,
        max_categories=_MOST_BOOSTED_CATEGORIES,
    )
    model = kind(
        max_iter=int(np.clip(_BOOSTING_EFFORT // (X.shape[1] * n_outputs), *_BOOSTING_ROUNDS)),
        categorical_features=np.arange(X.shape[1]) < len(categories),
        early_stopping=False,  # its own split ignores groups and time, and fails on a rare class
        random_state=0,
    )
    return make_pipeline(
        make_column_transformer((codes, categories), remainder="passthrough"), model
    )


def _on_encoded_columns(model: Any) -> Pipeline:
    numbers = make_pipeline(SimpleImputer(keep_empty_features=True), StandardScaler())
    columns = make_column_transformer(
        (numbers, make_column_selector(dtype_include="number")),
        (OneHotEncoder(handle_unknown="ignore"), make_column_selector(dtype_exclude="number")),
    )
    return make_pipeline(columns, model)


_Scores = tuple[list[tuple[str, ...]], dict[str, list[float]]]


def _regression_scores(
    models: dict[str, Any], X: pd.DataFrame, y: NDArray, targets: list[str]
) -> _Scores:
    predicted = {name: model.predict(X).reshape(len(y), -1) for name, model in models.items()}
    rows: list[tuple[str, ...]] = [("target", "model", "RMSE", "MAE", "R2")]
    losses: dict[str, list[float]] = {target: [] for target in targets}
    for place, target in enumerate(targets):
        for name, values in predicted.items():
            pair = y.reshape(len(y), -1)[:, place], values[:, place]
            rmse, mae = metrics.root_mean_squared_error(*pair), metrics.mean_absolute_error(*pair)
            rows.append(
                (target, name, f"{rmse:.4g}", f"{mae:.4g}", f"{metrics.r2_score(*pair):.3f}")
            )
            losses[target].append(rmse)
    return rows, losses


def _class_scores(
    models: dict[str, Any], X: pd.DataFrame, y: NDArray, classes: list[str]
) -> _Scores:
    rows: list[tuple[str, ...]] = [("model", "accuracy", "log loss")]
    losses = []
    for name, model in models.items():
        # A class may occur only in the held-out groups, or only late in the series.
        shares = pd.DataFrame(model.predict_proba(X), columns=model.classes_)
        shares = shares.reindex(columns=sorted(classes), fill_value=0.0)
        losses.append(metrics.log_loss(y, shares.to_numpy(float), labels=sorted(classes)))
        accuracy = metrics.accuracy_score(y, shares.idxmax(axis=1))
        rows.append((name, f"{accuracy:.3f}", f"{losses[-1]:.3f}"))
    return rows, {"log loss": losses}
