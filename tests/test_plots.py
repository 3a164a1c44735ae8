import io

import numpy as np
import pytest
import torch
from matplotlib.figure import Figure
from scipy import stats

from cheap_ensemble import Prediction, plots

POINT = np.array([3.0, 1.0, 2.0])
OFFSETS = np.array([1.0, -2.0, 2.0])  # of each resample's mean, in units of SPREAD
SPREAD = np.array([0.1, 0.2, 0.3])
HALF_WIDTH = stats.t.ppf(0.975, 3) * np.sqrt(3) * SPREAD


@pytest.fixture
def prediction():
    resamples = POINT + OFFSETS[:, None] * SPREAD
    return Prediction(torch.tensor(POINT[None]), torch.tensor(resamples[:, None]))


@pytest.fixture
def ax():
    return Figure().subplots()


def medians(ax):
    lines = [line for line in ax.lines if line.get_linewidth() == 2]
    return {round(np.mean(line.get_xdata())): line.get_ydata()[0] for line in lines}


def test_predictions_stand_over_their_observed_values(prediction, ax):
    assert plots.predictions(prediction, [30, 10, 20], ax=ax) is ax
    np.testing.assert_allclose(ax.lines[0].get_xydata(), [[30, 3], [10, 1], [20, 2]])
    bars = np.array(ax.collections[0].get_segments())
    np.testing.assert_allclose(bars[:, :, 1], np.c_[POINT - HALF_WIDTH, POINT + HALF_WIDTH], 1e-4)


def test_predictions_without_observations_are_sorted(prediction, ax):
    plots.predictions(prediction, ax=ax)
    np.testing.assert_allclose(ax.lines[0].get_xydata(), [[3, 3], [1, 1], [2, 2]])


def test_the_band_follows_x_in_order(prediction, ax):
    plots.band([9, 5, 7], prediction, data=([1, 2], [3, 4]), ax=ax)
    np.testing.assert_allclose(ax.lines[0].get_xydata(), [[5, 1], [7, 2], [9, 3]])
    np.testing.assert_allclose(ax.lines[1].get_xydata(), [[1, 3], [2, 4]])
    outline = ax.collections[0].get_paths()[0].vertices
    edges = np.unique(outline[outline[:, 0] == 9, 1])
    np.testing.assert_allclose(edges, [3 - HALF_WIDTH[0], 3 + HALF_WIDTH[0]], 1e-4)


def test_widths_of_i_o_use_the_first_resamples(prediction, ax):
    plots.widths(prediction, ax=ax)
    errors = {1: 1, 2: np.sqrt(5 / 2), 3: np.sqrt(3)}
    expected = {b: 2 * stats.t.ppf(0.975, b) * error * 0.2 for b, error in errors.items()}
    assert medians(ax) == pytest.approx(expected, rel=1e-4)


def test_widths_of_i_m_start_at_two_and_keep_the_schemes_scale(prediction, ax):
    doubled = Prediction(prediction.original, prediction.resamples, scale=2.0)
    plots.widths(doubled, "I_M", confidence_level=0.9, ax=ax)
    expected = {b: 4 * stats.t.ppf(0.95, b - 1) * OFFSETS[:b].std(ddof=1) * 0.2 for b in (2, 3)}
    assert medians(ax) == pytest.approx(expected, rel=1e-4)


def test_one_of_several_outputs_is_drawn_with_its_own_observations(prediction, ax):
    both = prediction.apply(lambda point: torch.stack([point, 10 * point], dim=1))
    with pytest.raises(ValueError, match="2 outputs a row: choose one with output=0 to 1"):
        plots.predictions(both, ax=ax)
    with pytest.raises(ValueError, match="output must be below 2"):
        plots.predictions(both, output=2, ax=ax)
    plots.predictions(both, [[0, 5], [0, 6], [0, 7]], output=1, ax=ax)
    np.testing.assert_allclose(ax.lines[0].get_xydata(), [[5, 30], [6, 10], [7, 20]])


def test_names_are_not_read_as_mathtext(prediction):
    name = r"price in $ per \frac{ $_x^"
    figure = Figure()
    first, second, third = figure.subplots(3)
    plots.predictions(prediction, POINT, name=name, ax=first)
    plots.band(POINT, prediction, feature=name, name=name, ax=second)
    plots.widths(prediction, name=name, ax=third)
    figure.savefig(io.BytesIO())
    assert second.get_xlabel() == name


def test_without_axes_a_new_figure_is_made(prediction):
    from matplotlib import pyplot

    figures = {plots.widths(prediction).figure, plots.predictions(prediction).figure}
    assert len(figures) == 2
    for figure in figures:
        pyplot.close(figure)


@pytest.mark.parametrize(
    ("draw", "error", "message"),
    [
        (lambda p, ax: plots.band([1, 2], p, ax=ax), ValueError, r"x must .* 3 rows.*\(2,\)"),
        (lambda p, ax: plots.predictions(p, [1], ax=ax), ValueError, "y must hold one value"),
        (lambda p, ax: plots.widths(p, "I_X", ax=ax), ValueError, "method must be one of"),
        (lambda p, ax: plots.widths(p.point, ax=ax), TypeError, "must be a Prediction.*Tensor"),
        (lambda p, ax: plots.widths(p, confidence_level=95, ax=ax), ValueError, "pass 0.95"),
        (
            lambda p, ax: plots.widths(Prediction(p.original, p.resamples[:1]), "I_M", ax=ax),
            ValueError,
            "I_M",
        ),
    ],
)
def test_mistakes_are_named_before_anything_is_drawn(prediction, ax, draw, error, message):
    with pytest.raises(error, match=message):
        draw(prediction, ax)
    assert not ax.has_data()


def test_a_band_finds_the_one_column_that_varies(prediction, ax):
    plots.band([[1, 9], [1, 5], [1, 7]], prediction, ax=ax)
    assert list(ax.lines[0].get_xdata()) == [5, 7, 9]
    with pytest.raises(ValueError, match=r"x must .*\(3, 2\)"):
        plots.band([[1, 9], [2, 5], [1, 7]], prediction, ax=ax)
