"""`--plot`: a picture of a bounded sample of the rows."""

import io
import math
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from cheap_ensemble._extras import needs_extra
from cheap_ensemble.cli._console import note
from cheap_ensemble.cli._files import check_output
from cheap_ensemble.cli._table.names import counted, find_columns, listing
from cheap_ensemble.cli._table.schema import NumberColumn, Schema
from cheap_ensemble.store import write_file

_FORMATS = [".png", ".svg", ".pdf"]
_MOST_ROWS = 1000
_MOST_PANELS = 6
_BAND_POINTS = 200


def check_plot_file(options: Any, model_files: list[Path]) -> None:
    if Path(options.plot).suffix.lower() not in _FORMATS:
        raise ValueError(f"--plot must end in {', '.join(_FORMATS)}, got {options.plot}")
    check_output("--plot", options.plot, options, model_files)
    with needs_extra("plot"):
        import matplotlib  # noqa: F401


class Plot:
    """Keeps an even sample of the rows that it is shown, and draws the model on them."""

    def __init__(self, options: Any, schema: Schema) -> None:
        self._path, self._kind, self._schema = Path(options.plot), options.plot_kind, schema
        self._along = _band_feature(options.plot_along, schema) if self._kind == "band" else None
        self._rng = np.random.default_rng(0)
        self._rows: pd.DataFrame | None = None
        self._y: NDArray | None = None
        self._n_rows = 0

    def add(self, features: pd.DataFrame, y: NDArray | None = None) -> None:
        """`y` is for a table that is added whole."""
        # The rows with the smallest random keys are a uniform sample of all so far.
        keys = self._rng.random(len(features))
        self._rows = pd.concat([self._rows, features.set_axis(keys)]).sort_index().iloc[:_MOST_ROWS]
        self._y = None if y is None else y[np.argsort(keys)[:_MOST_ROWS]]
        self._n_rows += len(features)

    def save(self, estimator: Any, rows_are: str, confidence_level: float = 0.95) -> None:
        from matplotlib.figure import Figure

        from cheap_ensemble import plots

        if self._rows is None:
            raise ValueError("--plot has no rows to draw")
        rows = self._band_rows(self._rows, self._along) if self._along else self._rows
        with warnings.catch_warnings():
            # Whatever there is to say about the model and these rows has been said.
            warnings.simplefilter("ignore")
            prediction = estimator.predict_ensemble(rows)
        panels = self._panels(estimator)
        across = min(len(panels), 2)
        down = math.ceil(len(panels) / across)
        figure = Figure(figsize=(6.4 * across, 4.4 * down), layout="constrained")
        for number, (output, name) in enumerate(panels.items(), start=1):
            ax = figure.add_subplot(down, across, number)
            shared: dict[str, Any] = {"output": output, "name": name, "ax": ax}
            shared["confidence_level"] = confidence_level
            if self._along:
                x = self._along.name
                data = None if self._y is None else (self._rows[x].astype(float), self._y)
                plots.band(rows[x], prediction, data=data, feature=x, **shared)
            elif self._kind == "widths":
                plots.widths(prediction, **shared)
            else:
                plots.predictions(prediction, self._y, **shared)
        figure.suptitle(self._title(rows_are), fontsize="medium")
        picture = io.BytesIO()
        figure.savefig(picture, format=self._path.suffix[1:].lower(), dpi=120)
        write_file(self._path, picture.getvalue())

    def _panels(self, estimator: Any) -> dict[int, str]:
        if self._schema.classes:
            names = [f"P({self._schema.targets[0].name} = {c})" for c in estimator.classes_]
            if len(names) == 2:
                return {1: names[1]}
        else:
            names = [target.name for target in self._schema.targets]
        if len(names) > _MOST_PANELS:
            note(f"the plot shows the first {_MOST_PANELS} of {len(names)} outputs")
        return dict(enumerate(names[:_MOST_PANELS]))

    def _band_rows(self, rows: pd.DataFrame, along: NumberColumn) -> pd.DataFrame:
        typical = {}
        for column in self._schema.features:
            values = rows[column.name].dropna()
            if isinstance(column, NumberColumn):
                typical[column.name] = values.median() if len(values) else np.nan
            else:
                typical[column.name] = values.mode().iloc[0] if len(values) else None
        return pd.DataFrame(
            typical | {along.name: np.linspace(along.low, along.high, _BAND_POINTS)}
        )

    def _title(self, rows_are: str) -> str:
        if self._along and len(self._schema.features) > 1:
            return f"Other features at their median or commonest value in the {rows_are}"
        sample = f"A sample of {_MOST_ROWS:,} of " if self._n_rows > _MOST_ROWS else ""
        return "" if self._along else f"{sample}{counted(self._n_rows, rows_are.removesuffix('s'))}"


def _band_feature(name: str | None, schema: Schema) -> NumberColumn:
    numbers = [column for column in schema.features if isinstance(column, NumberColumn)]
    names = [column.name for column in numbers]
    if name is None and len(numbers) == 1:
        return numbers[0]
    try:
        return numbers[find_columns([name or ""], names, "")[0]]
    except ValueError:
        raise ValueError(
            f"a band needs --plot-along with one of the model's numeric features "
            f"({listing(names, 20) or 'it has none'}), got {name!r}"
        ) from None
