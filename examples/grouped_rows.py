"""
Rows that come in groups
========================

Rows from one patient, site or town are alike, so they say less than as many independent rows.
Resampling single rows misses that, and gives intervals that are too narrow with no sign of it.

The districts of Boston housing (Harrison and Rubinfeld, 1978, as mlxtend ships it) lie in towns.
The table does not name them, but five of its columns are the same throughout a town.
"""

import matplotlib.pyplot as plt
import numpy as np
from mlxtend.data import boston_housing_data

from cheap_ensemble import plots
from cheap_ensemble.tabular import CheapEnsembleRegressor

X, price = boston_housing_data()
_, town, sizes = np.unique(X[:, [1, 2, 8, 9, 10]], axis=0, return_inverse=True, return_counts=True)
suburb = town != sizes.argmax()  # the city is a quarter of the rows, too many for one group
distance, price, town = X[suburb, 7:8], price[suburb], town[suburb]
print(f"{len(price)} districts in {len(set(town))} groups")

# %%
# ``groups`` makes each resample draw whole towns. The callback and the trainer take
# ``resampling=stats.ByGroup(town)`` for the same, and ``stats.CircularBlocks()`` for a time
# series. Both fits train the same network for the same epochs, so that only the resampling
# differs.

settings = {"network": "plain", "early_stopping": False, "max_epochs": 40, "random_state": 0}
grid = np.linspace(1.5, 10, 100)[:, None]

_, axes = plt.subplots(1, 2, figsize=(9, 4), sharey=True, layout="constrained")
for ax, (name, groups) in zip(
    axes, {"single rows": None, "whole towns": town}.items(), strict=True
):
    model = CheapEnsembleRegressor(n_members=3, n_resamples=15, **settings)
    prediction = model.fit(distance, price, groups=groups).predict_ensemble(grid)
    low, high = prediction.interval()
    print(f"Resampling {name}: the 95% interval is {(high - low).mean():.1f} wide on average")

    plots.band(grid, prediction, data=(distance, price), feature="distance to work", ax=ax)
    ax.set(title=f"Resampling {name}", ylabel="median price, in $1,000")
plt.show()
