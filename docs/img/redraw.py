"""Redraw the pictures of docs/plots.md: python docs/img/redraw.py"""

import io
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from PIL import Image

from cheap_ensemble import plots
from cheap_ensemble.tabular import CheapEnsembleRegressor


def curve(x: np.ndarray) -> np.ndarray:
    return np.sin(2 * x) + 0.3 * x


def new_figure(width: float) -> Figure:
    return Figure(figsize=(width, 3.8), layout="constrained")


def save(figure: Figure, name: str) -> None:
    picture = io.BytesIO()
    figure.savefig(picture, dpi=110)
    small = Image.open(picture).convert("RGB").quantize(128, Image.Quantize.MAXCOVERAGE)
    small.save(Path(__file__).with_name(name), optimize=True)


rng = np.random.default_rng(0)
x, new_x = rng.uniform(-3, 3, 150), rng.uniform(-3, 3, 60)
y, new_y = (curve(part) + rng.normal(0, 0.3, len(part)) for part in (x, new_x))
model = CheapEnsembleRegressor(n_resamples=10, random_state=0).fit(x[:, None], y)

grid = np.linspace(-3.4, 3.4, 200)
figure = new_figure(7)
ax = figure.subplots()
plots.band(grid, model.predict_ensemble(grid[:, None]), data=(x, y), name="y", ax=ax)
ax.plot(grid, curve(grid), "--", color="black", linewidth=1, label="true function")
ax.legend(loc="upper left")
save(figure, "band.png")

prediction = model.predict_ensemble(new_x[:, None])
figure = new_figure(9)
left, right = figure.subplots(1, 2, sharey=True)
plots.predictions(prediction, new_y, name="y", ax=left)
plots.predictions(prediction, name="y", ax=right)
save(figure, "predictions.png")

figure = new_figure(9)
for method, ax in zip(("I_O", "I_M"), figure.subplots(1, 2), strict=True):
    plots.widths(prediction, method, ax=ax)
save(figure, "widths.png")
