"""
Fine-tuning a checkpoint
========================

How much does a fine-tuned model depend on which few examples were labelled? With
``shared_start=True`` every network starts from the same checkpoint, so the intervals answer that
question, and leave out the uncertainty of the pretraining.

The data is scikit-learn's 8 × 8 digits (Alpaydin and Kaynak, 1998).
"""

import copy

import matplotlib.pyplot as plt
import torch
from sklearn.datasets import load_digits
from torch import nn

import cheap_ensemble as ce
from cheap_ensemble import plots

torch.manual_seed(0)
pixels, digits = map(torch.tensor, load_digits(return_X_y=True))
order = torch.randperm(len(digits))
X, y = pixels[order].float() / 16, digits[order]

# %%
# In place of a downloaded checkpoint, a network learns the digits 0 to 4. Its first layer is then
# frozen, and the ensemble holds that layer only once.

checkpoint = nn.Sequential(
    nn.Linear(64, 64), nn.ReLU(), nn.Linear(64, 32), nn.ReLU(), nn.Linear(32, 5)
)
optimizer = torch.optim.Adam(checkpoint.parameters(), 3e-3)
for _ in range(100):
    optimizer.zero_grad()
    nn.functional.cross_entropy(checkpoint(X[y < 5]), y[y < 5]).backward()
    optimizer.step()
checkpoint[0].requires_grad_(False)

# %%
# The new task is the digits 5 to 9. ``CheapBootstrapCallback`` takes ``shared_start`` and
# ``budget`` too.

X_new, y_new = X[y >= 5], y[y >= 5] - 5
validation, X_test, y_test = (X_new[500:650], y_new[500:650]), X_new[650:], y_new[650:]
trainer = ce.EnsembleTrainer(budget=6, shared_start=True, patience=5, progress=False)

_, axes = plt.subplots(1, 2, figsize=(9, 4), sharey=True, layout="constrained")
for size, ax in zip((100, 500), axes, strict=True):
    ensemble = trainer.fit(
        lambda: copy.deepcopy(checkpoint),
        (X_new[:size], y_new[:size]),
        val_data=validation,
        loss=nn.functional.cross_entropy,
        optimizer=lambda parameters: torch.optim.Adam(parameters, 1e-2),
    )
    prediction = ensemble.predict(X_test, link="softmax")
    low, high = prediction.interval()
    accuracy = (prediction.point.argmax(1) == y_test).float().mean()
    print(f"{size} labelled images: accuracy {accuracy:.2f}, mean width {(high - low).mean():.2f}")

    plots.predictions(prediction[y_test == 3], output=3, name="P(8), for the test 8s", ax=ax)
    ax.set_title(f"{size} labelled images")
plt.show()
