"""Mean interval widths on the host's validation data."""

from collections import defaultdict
from typing import Any

import lightning as L
import torch

from cheap_ensemble.head import CheapEnsemble


def mean_widths(ensemble: CheapEnsemble, host: L.LightningModule, loaders: Any) -> dict[str, float]:
    """For the first loader, batch by batch, after the host's batch hooks."""
    if isinstance(loaders, dict | list):
        loaders = next(iter(loaders.values() if isinstance(loaders, dict) else loaders))
    methods = ("I_O", "I_M") if len(ensemble.resamples) > 1 else ("I_O",)
    sums: dict[str, float] = defaultdict(float)
    count = 0
    trainer, stage = host.trainer, host.trainer.state.stage
    trainer.validating = True  # the hooks ask, so as to augment only in training
    try:
        for index, batch in enumerate(loaders):
            if index >= trainer.num_val_batches[0] * trainer.world_size:
                break
            batch = host._on_before_batch_transfer(batch)
            batch = host._apply_batch_transfer_handler(batch, torch.device("cpu"))
            prediction = ensemble._predict_batch(batch)
            count += prediction.point.numel()
            for method in methods:
                low, high = prediction.interval(method)
                sums[f"cheap_ensemble/{method.lower()}_width"] += float((high - low).sum())
    finally:
        trainer.state.stage = stage
    return {name: total / count for name, total in sums.items()}
