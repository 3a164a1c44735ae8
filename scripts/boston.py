"""The paper's Boston housing experiment: predictions with I_O and I_M, and width against B.

The data was collected by Harrison and Rubinfeld (1978), and is read from the mlxtend package.
"""

import sys
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import nn

import cheap_ensemble as ce
from cheap_ensemble._checks import check_count, check_fraction
from cheap_ensemble._extras import needs_extra

with needs_extra("examples"):
    import pandas as pd
    from jsonargparse import ArgumentParser
    from matplotlib.figure import Figure

    from cheap_ensemble import plots
    from cheap_ensemble.cli._table.learning import read_training_table
    from cheap_ensemble.cli._table.roles import Roles
    from cheap_ensemble.cli._table.source import Format

DEFAULT_CONFIG = Path(__file__).parents[1] / "configs" / "boston.yaml"
COLUMNS = [
    *("CRIM", "ZN", "INDUS", "CHAS", "NOX", "RM", "AGE"),
    *("DIS", "RAD", "TAX", "PTRATIO", "B", "LSTAT"),
]
ROWS_SHOWN = 10


@dataclass
class Experiment:
    """Train on 80% of a table, and put intervals on the other 20%.

    Args:
        drop: Columns to leave out, where the table has them.
        hidden: The widths of the hidden layers.
        standardize_target: Whether to train on the standardised target.
        learning_rate: Adam's, at the start. It falls to zero along a cosine.
        weight_decay: The L2 penalty.
        batch_size: Rows in a batch.
        epochs: Passes over the data.
        n_members: R0, and R too.
        n_resamples: The largest B.
        initial_std: Draw every weight from a normal law this wide, not as torch does.
        data: A table of numbers to use in place of Boston housing.
        target: The column to predict.
        confidence_level: Of the intervals.
        engine: auto, stacked or sequential.
        seed: For the split and the ensemble.
        out: The folder for the table and the plot.
    """

    drop: list[str]
    hidden: list[int]
    standardize_target: bool
    learning_rate: float
    weight_decay: float
    batch_size: int
    epochs: int
    n_members: int
    n_resamples: int
    initial_std: float | None = None
    data: str | None = None
    target: str = "MEDV"
    confidence_level: float = 0.95
    engine: str = "auto"
    seed: int = 0
    out: str = "results/boston"

    def run(self) -> None:
        check_count("n_resamples", self.n_resamples, minimum=2)
        check_fraction("confidence_level", self.confidence_level)
        X, y = self.read()
        order = np.random.default_rng(self.seed).permutation(len(y))
        train, test = np.split(order, [len(y) * 4 // 5])
        test.sort()
        X = (X - X[train].mean(0)) / np.where(X[train].std(0) > 0, X[train].std(0), 1)
        shift, scale = (y[train].mean(), y[train].std() or 1) if self.standardize_target else (0, 1)
        Path(self.out).mkdir(parents=True, exist_ok=True)

        trainer = ce.EnsembleTrainer(
            self.n_members,
            self.n_resamples,
            seed=self.seed,
            max_epochs=self.epochs,
            engine=self.engine,
        )
        ensemble = trainer.fit(
            partial(self.network, X.shape[1]),
            (X[train], (y[train] - shift) / scale),
            batch_size=self.batch_size,
            optimizer=self.optimizer,
        )
        raw = ensemble.predict(X[test])
        outputs = (values[..., 0] * scale + shift for values in (raw.original, raw.resamples))
        self.report(ce.Prediction(*outputs), pd.Series(y[test], test), ensemble.engine)

    def read(self) -> tuple[np.ndarray, np.ndarray]:
        if self.data is None:
            with needs_extra("examples"):
                from mlxtend.data import boston_housing_data
            features, prices = boston_housing_data()
            table = pd.DataFrame(features, columns=COLUMNS).assign(MEDV=prices)
        else:
            roles = Roles([self.target], task="regression")
            read = read_training_table(self.data, Format(), roles, partial(print, file=sys.stderr))
            table = read.features.assign(**{self.target: read.targets.iloc[:, 0]})
        if self.target not in table:
            raise ValueError(f"target={self.target!r} is not among the columns {list(table)}")
        dropped = [name for name in self.drop if name in table and name != self.target]
        if dropped:
            reason = ": B encodes a racist assumption about prices" if self.is_boston(table) else ""
            print(f"Leaving out {', '.join(dropped)}{reason if 'B' in dropped else ''}.")
        table = table.drop(columns=dropped)
        for name, column in table.items():
            if not pd.api.types.is_numeric_dtype(column) or not np.isfinite(column).all():
                raise ValueError(f"column {name!r} must hold a finite number in every row")
        return table.drop(columns=self.target).to_numpy(float), table[self.target].to_numpy(float)

    @staticmethod
    def is_boston(table: pd.DataFrame) -> bool:
        return set(COLUMNS) <= set(table)

    def network(self, n_features: int) -> nn.Module:
        widths = [n_features, *self.hidden, 1]
        layers = [layer for pair in pairwise(widths) for layer in (nn.Linear(*pair), nn.ReLU())]
        network = nn.Sequential(*layers[:-1])
        if self.initial_std is not None:
            for parameter in network.parameters():
                nn.init.normal_(parameter, std=self.initial_std)
        return network

    def optimizer(self, parameters: Any) -> Any:
        adam = torch.optim.Adam(parameters, self.learning_rate, weight_decay=self.weight_decay)
        return [adam], [torch.optim.lr_scheduler.CosineAnnealingLR(adam, self.epochs)]

    def report(self, prediction: ce.Prediction, observed: pd.Series, engine: str | None) -> None:
        table = prediction.to_frame(confidence_level=self.confidence_level)
        table = table.set_index(observed.index.rename("row"))
        table.insert(0, "observed", observed)
        table_file, plot_file = Path(self.out, "predictions.csv"), Path(self.out, "widths.png")
        table.to_csv(table_file)
        figure = Figure(figsize=(10, 4), layout="constrained")
        for method, axes in zip(("I_O", "I_M"), figure.subplots(1, 2, sharey=True), strict=True):
            plots.widths(prediction, method, confidence_level=self.confidence_level, ax=axes)
        axes.set_yscale("log")  # B = 1 would flatten all the other boxes
        axes.autoscale(axis="y")
        figure.savefig(plot_file, dpi=110)

        print(table.head(ROWS_SHOWN).to_string(float_format="%.2f"))
        print(f"\nEngine: {engine}")
        print(f"Test RMSE: {np.sqrt(np.mean((table.prediction - table.observed) ** 2)):.2f}")
        for method in ("I_O", "I_M"):
            low, high = prediction.interval(method, self.confidence_level)
            width = (high - low).mean()
            print(f"Mean width of {method} with {self.n_resamples} resamples: {width:.2f}")
        print(f"All {len(table)} test rows: {table_file}")
        print(f"Width against the number of resamples: {plot_file}")


def main(arguments: list[str] | None = None) -> None:
    parser = ArgumentParser(description=__doc__, default_config_files=[str(DEFAULT_CONFIG)])
    parser.add_argument("--config", action="config", help="A YAML file of these options.")
    parser.add_class_arguments(Experiment)
    options = parser.parse_args(arguments).as_dict()
    try:
        Experiment(**{name: options[name] for name in Experiment.__dataclass_fields__}).run()
    except (ValueError, OSError) as error:
        sys.exit(f"error: {error}")


if __name__ == "__main__":
    main()
