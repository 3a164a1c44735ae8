"""
House prices from a table
=========================

An estimator gives two different things for each district: an interval for the *predicted* price,
and a range for the price that will be *observed*.

The data is Harrison and Rubinfeld's (1978) Boston housing, as mlxtend ships it. Its column ``B``
encodes a racist assumption about house prices, and is left out.
"""

import matplotlib.pyplot as plt
import numpy as np
from mlxtend.data import boston_housing_data
from sklearn.model_selection import train_test_split

from cheap_ensemble.tabular import CheapEnsembleRegressor

X, price = boston_housing_data()
X = np.delete(X, 11, axis=1)  # column B
X_train, X_test, y_train, y_test = train_test_split(X, price, test_size=0.2, random_state=0)

# %%
# A fifth of the training rows calibrate the ranges. The intervals need no such rows.

model = CheapEnsembleRegressor(
    n_resamples=10, members_per_resample=2, calibration_fraction=0.2, random_state=0
).fit(X_train, y_train)

point = model.predict(X_test)
bounds = {
    "90% range for the observed price": model.predict_observation_range(X_test, coverage=0.9),
    "90% interval for the prediction": model.predict_interval(X_test, confidence_level=0.9),
}
for name, (low, high) in bounds.items():
    inside = np.mean((low <= y_test) & (y_test <= high))
    print(f"{name}: {np.mean(high - low):.1f} wide, holds {inside:.0%} of the observed prices")

# %%
# Only the range is meant to hold the dots. The interval is long where the training data leaves the
# networks unsure, and more data would shorten it.

order, places = np.argsort(point), np.arange(len(point))
_, ax = plt.subplots(figsize=(8, 4), layout="constrained")
for (name, (low, high)), colour in zip(bounds.items(), ("#c6dbef", "#2171b5"), strict=True):
    ax.vlines(places, low[order], high[order], color=colour, linewidth=3, label=name)
ax.plot(places, y_test[order], ".", color="black", markersize=4, label="observed price")
ax.set(xlabel="test districts, by predicted price", ylabel="median price, in $1,000")
ax.legend(loc="upper left")
plt.show()
