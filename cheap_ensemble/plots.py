"""Pictures of a `Prediction`. Each function draws on `ax`, or on a new figure, and returns it."""

from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from cheap_ensemble._checks import check_choice, check_count
from cheap_ensemble._extras import needs_extra

with needs_extra("plot"):
    from matplotlib.axes import Axes

if TYPE_CHECKING:
    from cheap_ensemble.head import Prediction

__all__ = ["band", "predictions", "widths"]

_Values = NDArray[np.float64]
_FEWEST_RESAMPLES = {"I_O": 1, "I_M": 2}
_MOST_TICKS = 12
_GREY = "0.45"


def predictions(
    prediction: "Prediction",
    y: ArrayLike | None = None,
    *,
    method: str = "I_O",
    confidence_level: float = 0.95,
    output: int | None = None,
    name: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw each row's prediction with its confidence interval.

    Args:
        prediction: Predictions for n rows.
        y: Observed values, (n,) or shaped like `prediction.point`. They go on the horizontal
            axis; without them the rows are sorted by prediction.
        method: "I_O", or "I_M", which needs two resamples.
        confidence_level: The level of the two-sided intervals.
        output: Which target or class to draw, counted from 0, where there are several.
        name: What is predicted, for the axis labels.
        ax: The matplotlib axes to draw on. None makes a new figure.

    Returns:
        The axes.

    Raises:
        TypeError: If `prediction` is no `Prediction`.
        ValueError: If `output` is needed, or an argument does not fit the prediction.
    """
    point, low, high = _point_and_bounds(prediction, method, confidence_level, output)
    if y is None:
        position = np.argsort(np.argsort(point)) + 1.0
    else:
        position = _per_row("y", y, len(point), output)
    ax = _axes(ax)
    crowded = len(point) > 300
    (dots,) = ax.plot(position, point, "o", markersize=1.5 if crowded else 3, zorder=3)
    ax.vlines(
        position,
        low,
        high,
        color=dots.get_color(),
        alpha=0.2 if crowded else 0.45,
        linewidth=1,
        label=_interval_name(method, confidence_level),
    )
    if y is None:
        ax.locator_params(axis="x", integer=True)
        _label(ax, "rows, sorted by prediction", _qualified("predicted", name))
    else:
        anchor = float(np.median(point))
        ax.axline((anchor, anchor), slope=1, color=_GREY, linewidth=1, label="predicted = observed")
        _label(ax, _qualified("observed", name), _qualified("predicted", name))
    ax.legend(loc="upper left")
    return ax


def band(
    x: ArrayLike,
    prediction: "Prediction",
    *,
    method: str = "I_O",
    confidence_level: float = 0.95,
    output: int | None = None,
    data: tuple[ArrayLike, ArrayLike] | None = None,
    feature: str | None = None,
    name: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the prediction along one feature, inside its pointwise confidence intervals.

    Args:
        x: The feature's value in each of the n rows, in any order. Or the rows themselves, if
            only one of their columns varies.
        prediction: Predictions for rows that differ in this feature alone.
        method: "I_O", or "I_M", which needs two resamples.
        confidence_level: The level of the two-sided intervals.
        output: Which target or class to draw, counted from 0, where there are several.
        data: Observed `(x, y)` points to show behind the band.
        feature: The name of `x`, for the axis label.
        name: What is predicted, for the axis label.
        ax: The matplotlib axes to draw on. None makes a new figure.

    Returns:
        The axes.

    Raises:
        TypeError: If `prediction` is no `Prediction`.
        ValueError: If `output` is needed, or an argument does not fit the prediction.
    """
    point, low, high = _point_and_bounds(prediction, method, confidence_level, output)
    position = _per_row("x", _varying_column(_array(x)), len(point))
    if data is not None:
        seen_x = _per_row("data[0]", data[0], _array(data[0]).size)
        seen_y = _per_row("data[1]", data[1], len(seen_x), output)
    order = np.argsort(position)
    ax = _axes(ax)
    (line,) = ax.plot(position[order], point[order], label="prediction", zorder=3)
    ax.fill_between(
        position[order],
        low[order],
        high[order],
        color=line.get_color(),
        alpha=0.25,
        linewidth=0,
        label=_interval_name(method, confidence_level),
    )
    if data is not None:
        ax.plot(seen_x, seen_y, ".", color=_GREY, markersize=3, alpha=0.7, label="data", zorder=1)
    _label(ax, feature or "x", name or "prediction")
    ax.legend(loc="best")
    return ax


def widths(
    prediction: "Prediction",
    method: str = "I_O",
    *,
    confidence_level: float = 0.95,
    output: int | None = None,
    name: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw a box plot of the rows' interval widths for each number of resamples up to B.

    The box at b uses the first b resamples, which are what training with `n_resamples=b` gives.
    I_O starts at b = 1 and I_M at b = 2.

    Args:
        prediction: Predictions for n rows.
        method: "I_O", or "I_M", which needs two resamples.
        confidence_level: The level of the two-sided intervals.
        output: Which target or class to draw, counted from 0, where there are several.
        name: What is predicted, for the axis label.
        ax: The matplotlib axes to draw on. None makes a new figure.

    Returns:
        The axes.

    Raises:
        TypeError: If `prediction` is no `Prediction`.
        ValueError: If `output` is needed, or an argument does not fit the prediction.
    """
    check_choice("method", method, _FEWEST_RESAMPLES)
    # The whole prediction goes first, so that one with too few resamples gives its own error.
    _point_and_bounds(prediction, method, confidence_level, output)
    counts = range(_FEWEST_RESAMPLES[method], len(prediction.resamples) + 1)
    boxes = []
    for count in counts:
        first = prediction._with(prediction.original, prediction.resamples[:count])
        _, low, high = _point_and_bounds(first, method, confidence_level, output)
        boxes.append((high - low)[np.isfinite(high - low)])
    ax = _axes(ax)
    ax.boxplot(
        boxes,
        positions=counts,
        widths=0.6,
        manage_ticks=False,
        medianprops={"color": "C0", "linewidth": 2},
        flierprops={"marker": ".", "markersize": 3, "markeredgecolor": _GREY},
    )
    ax.set_xticks(counts[:: -(-len(counts) // _MOST_TICKS)])
    ax.set_xlim(0.4, counts[-1] + 0.6)
    ax.set_ylim(bottom=0, auto=None)  # a later plot on shared axes may still widen them
    width = f"width of the {100 * confidence_level:g}% interval {method}"
    _label(ax, "number of resamples B", f"{name}: {width}" if name else width)
    return ax


def _point_and_bounds(
    prediction: "Prediction", method: str, confidence_level: float, output: int | None
) -> tuple[_Values, _Values, _Values]:
    if not hasattr(prediction, "resamples"):
        raise TypeError(
            "prediction must be a Prediction, from ensemble.predict or an estimator's "
            f"predict_ensemble, got {type(prediction).__name__}"
        )
    point = _array(prediction.point)
    if point.size == 0:
        raise ValueError(f"prediction has nothing to draw: its shape is {point.shape}")
    rows = len(np.atleast_1d(point))
    n_outputs = point.size // rows
    if output is None and n_outputs > 1:
        raise ValueError(
            f"prediction has {n_outputs} outputs a row: choose one with output=0 to {n_outputs - 1}"
        )
    column = 0 if output is None else check_count("output", output, minimum=0)
    if column >= n_outputs:
        raise ValueError(f"output must be below {n_outputs}, the number of outputs, got {output}")
    low, high = prediction.interval(method, confidence_level=confidence_level)
    point, low, high = (_array(part).reshape(rows, -1)[:, column] for part in (point, low, high))
    return point, low, high


def _per_row(name: str, values: ArrayLike, rows: int, output: int | None = None) -> _Values:
    array = _array(values)
    if array.size == rows:
        return array.reshape(rows)
    if output is not None and array.shape[:1] == (rows,) and output < array.size // rows:
        return array.reshape(rows, -1)[:, output]
    raise ValueError(f"{name} must hold one value for each of {rows} rows, got shape {array.shape}")


def _varying_column(rows: _Values) -> _Values:
    varying = rows[:, (rows != rows[:1]).any(0)] if rows.ndim == 2 else rows
    return varying if varying.shape[1:] == (1,) else rows


def _array(values: Any) -> _Values:
    if hasattr(values, "detach"):
        return values.detach().cpu().double().numpy()
    return np.asarray(values, dtype=np.float64)


def _axes(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    # Imported late, so that a program which brings its own axes never starts pyplot.
    from matplotlib import pyplot

    return pyplot.subplots(layout="constrained")[1]


def _label(ax: Axes, x: str, y: str) -> None:
    """Names come from users' tables, where "$" and "_" are plain characters."""
    ax.set_xlabel(x, parse_math=False, usetex=False)
    ax.set_ylabel(y, parse_math=False, usetex=False)


def _qualified(adjective: str, name: str | None) -> str:
    return f"{adjective} {name}" if name else adjective


def _interval_name(method: str, confidence_level: float) -> str:
    return f"{100 * confidence_level:g}% confidence interval ({method})"
