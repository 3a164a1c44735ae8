"""
Does one model really beat another?
===================================

A lower test error can be luck: of the seeds, of the training rows or of the test rows. An interval
for the *difference* between two models' errors takes in all three.

Here a network meets a linear model on two tables: Auto MPG from the UCI repository, as mlxtend
ships it, and scikit-learn's diabetes data (Efron, Hastie, Johnstone and Tibshirani, 2004).
"""

import matplotlib.pyplot as plt
import torch
from mlxtend.data import autompg_data
from sklearn.datasets import load_diabetes
from torch import nn

import cheap_ensemble as ce

torch.manual_seed(0)
cars, mpg = autompg_data()
tables = {"Auto MPG": (cars[:, :7], mpg), "diabetes": load_diabetes(return_X_y=True)}
N_RESAMPLES = 20

# %%
# Fits with the same seed and number of rows get the same resamples, so the two models can be
# compared on each. With one network on the data and one on each resample, that gives 21 errors for
# each model.


def errors(make_model, X, y, test_rows):
    trainer = ce.EnsembleTrainer(1, N_RESAMPLES, seed=0, max_epochs=100, progress=False)
    ensemble = trainer.fit(
        make_model,
        (X[:250], y[:250]),
        batch_size=125,
        optimizer=lambda parameters: torch.optim.AdamW(parameters, 0.02, weight_decay=0.5),
    )
    prediction = ensemble.predict(X[250:])
    outputs = torch.cat([prediction.original, prediction.resamples[:, 0]])[..., 0]
    return (outputs - y[250:]).gather(1, test_rows).square().mean(1).sqrt()


def compare(X, y):
    order, n_inputs, n_test = torch.randperm(len(y)), X.shape[1], len(y) - 250
    X, y = (torch.tensor(values).float()[order] for values in (X, y))
    X, y = ((values - values[:250].mean(0)) / values[:250].std(0) for values in (X, y))

    # The networks on the data meet the test rows as they are, and the others a resample of them.
    resampled = torch.randint(n_test, (N_RESAMPLES, n_test))
    test_rows = torch.cat([torch.arange(n_test)[None], resampled])

    def network():
        return nn.Sequential(nn.Linear(n_inputs, 16), nn.GELU(), nn.Linear(16, 1))

    linear_errors = errors(lambda: nn.Linear(n_inputs, 1), X, y, test_rows)
    gain = linear_errors - errors(network, X, y, test_rows)
    return gain[0], *ce.stats.nested_interval(gain[:1], gain[1:, None])


# %%
# The network is better where the whole interval lies above zero.

_, ax = plt.subplots(figsize=(6, 3), layout="constrained")
for name, table in tables.items():
    gain, low, high = map(float, compare(*table))
    print(f"{name}: the network lowers the RMSE by {gain:.3f}, from {low:.3f} to {high:.3f}")
    ax.errorbar(gain, name, xerr=high - gain, fmt="o", color="C0", capsize=5)
ax.axvline(0, color="black", linewidth=1)
ax.set(xlabel="the network's gain in RMSE, in standard deviations of the target", ylim=(-0.6, 1.6))
plt.show()
