import numpy as np
import pandas as pd
import pytest


@pytest.fixture
def quick():
    """Parameters for a fit that takes a twentieth of a second."""
    return {
        "n_members": 2,
        "n_resamples": 3,
        "hidden_layer_sizes": (16,),
        "learning_rate": 0.05,
        "max_epochs": 15,
        "early_stopping": False,
        "random_state": 0,
    }


@pytest.fixture
def houses():
    """A frame with a number, a category and gaps, and a price whose noise has a deviation of 1."""
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(
        {
            "area": rng.uniform(50, 150, 160),
            "town": rng.choice(["Ayr", "Bath", "Cork"], 160),
            "age": np.where(rng.random(160) < 0.2, np.nan, rng.uniform(0, 80, 160)),
        }
    )
    price = frame.area / 5 + 10 * (frame.town == "Bath") - 8 * frame.age.isna()
    return frame, price.to_numpy() + rng.normal(size=160)


@pytest.fixture
def fits(monkeypatch):
    """Every call of the trainer, as (data, held-out data, ensemble)."""
    from cheap_ensemble import EnsembleTrainer

    calls, fit = [], EnsembleTrainer.fit

    def recording_fit(self, make_model, data, val_data=None, **options):
        calls.append((data, val_data, fit(self, make_model, data, val_data, **options)))
        return calls[-1][-1]

    monkeypatch.setattr(EnsembleTrainer, "fit", recording_fit)
    return calls
