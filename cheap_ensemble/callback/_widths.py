"""Mean interval widths on the host's validation data."""

from collections import defaultdict
from typing import Any

import lightning as L

from cheap_ensemble.head import (
    Calling,
    CheapEnsemble,
    OutputOptions,
    Place,
    members_predicting,
    stage_set,
)


def mean_widths(ensemble: CheapEnsemble, host: L.LightningModule, loaders: Any) -> dict[str, float]:
    """For the first loader, batch by batch, after the batch hooks."""
    if isinstance(loaders, dict | list):
        loaders = next(iter(loaders.values() if isinstance(loaders, dict) else loaders))
    methods = ("I_O", "I_M") if len(ensemble.resamples) > 1 else ("I_O",)
    sums: dict[str, float] = defaultdict(float)
    count = 0
    trainer = host.trainer
    datamodule = getattr(trainer, "datamodule", None)
    calling = Calling(OutputOptions.of(ensemble), from_loader=True, datamodule=datamodule)
    outputs_of = ensemble._outputs_of(calling)
    with (
        stage_set(trainer, "validating"),
        members_predicting(ensemble._members(), trainer, datamodule, through_step=False),
    ):
        for index, batch in enumerate(loaders):
            if index >= trainer.num_val_batches[0] * trainer.world_size:
                break
            prediction = ensemble._predict_batch(outputs_of, batch, Place(index))
            count += prediction.point.numel()
            for method in methods:
                low, high = prediction._groups.interval(method, 0.95, "two-sided")  # no warnings
                sums[f"cheap_ensemble/{method.lower()}_width"] += float((high - low).sum())
    return {name: total / count for name, total in sums.items()}
