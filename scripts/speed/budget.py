"""What `budget=2` adds to a user's Lightning fit of a network that fills the device."""

from dataclasses import replace
from functools import partial

import lightning as L
from torch.utils.data import DataLoader, TensorDataset

import cheap_ensemble as ce
from speed.contenders import BARE, UsersModule
from speed.measuring import interleaved
from speed.workloads import WORKLOADS


def _fit(epochs: int, fits: float | None) -> None:
    workload = replace(WORKLOADS["large-cnn"], epochs=epochs)
    make_model = partial(UsersModule, workload.make_model)
    callbacks: list[L.Callback] = (
        [ce.CheapBootstrapCallback(make_model, budget=fits)] if fits else []
    )
    loader = DataLoader(TensorDataset(*workload.data), workload.batch_size, shuffle=True)
    L.Trainer(max_epochs=epochs, callbacks=callbacks, **BARE).fit(make_model(), loader)


def budget(repeats: int) -> None:
    _fit(1, 2)
    for epochs in (5, 20):
        runs = {str(fits): partial(_fit, epochs, fits) for fits in (None, 2)}
        alone, both = (timing.seconds for timing in interleaved(runs, repeats).values())
        print(
            f"{epochs} epochs of the large CNN take {alone:.2f} s, "
            f"and budget=2 adds {both / alone - 1:.2f} times that"
        )
