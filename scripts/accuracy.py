"""Measure the default regressor: its test error, and its ranges for a new observation.

--data names a folder of NAME.csv (a header; the target last) and NAME.test-rows.txt (one line of
zero-based test rows for each split). scikit-learn's diabetes table needs no folder.
"""

import argparse
from collections.abc import Iterator, Sequence
from importlib.util import find_spec
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from sklearn.datasets import load_diabetes
from sklearn.linear_model import RidgeCV
from sklearn.metrics import root_mean_squared_error
from sklearn.model_selection import RepeatedKFold, train_test_split
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from tqdm import tqdm

from cheap_ensemble.tabular import CheapEnsembleRegressor

Figures = dict[str, float]


class Table(NamedTuple):
    X: NDArray
    y: NDArray
    test_rows: list[NDArray]


def read_tables(folder: Path | None) -> Iterator[tuple[str, Table]]:
    for splits in sorted(folder.glob("*.test-rows.txt")) if folder else []:
        name = splits.name.removesuffix(".test-rows.txt")
        values = np.loadtxt(splits.with_name(f"{name}.csv"), delimiter=",", skiprows=1)
        lines = splits.read_text().strip().splitlines()
        yield name, Table(values[:, :-1], values[:, -1], [np.array(s.split(), int) for s in lines])
    X, y = load_diabetes(return_X_y=True)
    folds = RepeatedKFold(n_splits=10, n_repeats=2, random_state=0).split(X)
    yield "diabetes", Table(X, y, [test for _, test in folds])


def errors(table: Table, train: NDArray, test: NDArray, **settings: Any) -> Figures:
    # The prediction is that of the defaults, since it depends on the original members alone.
    models = {
        "RMSE": CheapEnsembleRegressor(n_resamples=1, members_per_resample=1, **settings),
        "Ridge's RMSE": make_pipeline(StandardScaler(), RidgeCV(np.logspace(-3, 3, 25))),
    }
    X, y, _ = table
    return {
        name: root_mean_squared_error(y[test], model.fit(X[train], y[train]).predict(X[test]))
        for name, model in models.items()
    }


def ranges(table: Table, train: NDArray, test: NDArray, **settings: Any) -> Figures:
    """Both methods get the same predictions and the same calibration rows."""
    X, y, _ = table
    kept, held = train_test_split(train, test_size=0.2, random_state=settings["random_state"])
    model = CheapEnsembleRegressor(**settings).fit(X[kept], y[kept])
    model.calibrate(X[held], y[held])
    figures = {}
    for level in (0.9, 0.95):
        bounds: dict[str, Sequence[NDArray]] = {"": model.predict_observation_range(X[test], level)}
        if find_spec("mapie"):
            from mapie.regression import SplitConformalRegressor

            mapie = SplitConformalRegressor(model, level).conformalize(X[held], y[held])
            bounds["MAPIE's "] = mapie.predict_interval(X[test])[1][..., 0].T
        for owner, (low, high) in bounds.items():
            figures[f"{owner}coverage at {level}"] = np.mean((low <= y[test]) & (y[test] <= high))
            figures[f"{owner}width at {level}"] = np.mean(high - low)
    return figures


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, metavar="FOLDER")
    parser.add_argument("--only", nargs="+", metavar="NAME", help="tables to use (default: all)")
    parser.add_argument("--network", choices=("auto", "plain", "curves"), default="auto")
    parser.add_argument("--splits", type=int, default=20, help="splits to use (default 20)")
    parser.add_argument(
        "--ranges", action="store_true", help="measure ranges, beside MAPIE's if it is installed"
    )
    options = parser.parse_args(arguments)
    if options.splits < 2:
        parser.error(f"--splits must be at least 2, got {options.splits}")
    if options.data and not any(options.data.glob("*.test-rows.txt")):
        parser.error(f"--data must hold files named NAME.test-rows.txt, got {options.data}")
    tables = dict(read_tables(options.data))
    if unknown := set(options.only or ()) - set(tables):
        parser.error(f"--only must name some of {', '.join(tables)}, got {', '.join(unknown)}")
    measure = ranges if options.ranges else errors
    for name in options.only or tables:
        table = tables[name]
        results = [
            measure(
                table,
                np.setdiff1d(np.arange(len(table.y)), test),
                test,
                random_state=seed,
                network=options.network,
            )
            for seed, test in enumerate(tqdm(table.test_rows[: options.splits], name, leave=False))
        ]
        print(f"{name}: mean ± standard error over {len(results)} splits")
        for figure in results[0]:
            values = np.array([result[figure] for result in results])
            error = values.std(ddof=1) / np.sqrt(len(values))
            print(f"  {figure}: {values.mean():.3f} ± {error:.3f}", flush=True)


if __name__ == "__main__":
    main()
