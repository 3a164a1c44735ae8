"""Forecasters whose `predict` runs a Trainer of its own."""

from functools import partial
from typing import Any

import lightning as L
from pytorch_forecasting import NBeats, TemporalFusionTransformer, TimeSeriesDataSet

from ecosystem.common import QUIET, Fitted, MakeCallback, waves


def forecaster(kind: Any, options: dict[str, Any], make_callback: MakeCallback) -> Fitted:
    frame = waves(3, 30)
    training = TimeSeriesDataSet(
        frame[frame.time < 26],
        time_idx="time",
        target="value",
        group_ids=["series"],
        max_encoder_length=8,
        max_prediction_length=4,
        time_varying_unknown_reals=["value"],
    )
    last = TimeSeriesDataSet.from_dataset(training, frame, predict=True, stop_randomization=True)
    held_out = last.to_dataloader(train=False, batch_size=8)
    make_model = partial(kind.from_dataset, training, **options)
    callback = make_callback(output="prediction")
    model = make_model()
    trainer = L.Trainer(max_epochs=2, gradient_clip_val=0.1, callbacks=[callback], **QUIET)
    trainer.fit(model, training.to_dataloader(batch_size=16), held_out)
    own = model.predict(held_out, mode="raw", trainer_kwargs={"accelerator": "cpu"})["prediction"]
    return Fitted(callback, own, lambda ensemble: ensemble.predict(held_out), make_model)


MODELS = {
    "TFT": partial(forecaster, TemporalFusionTransformer, {"hidden_size": 8, "dropout": 0.0}),
    "N-BEATS": partial(forecaster, NBeats, {"widths": [8, 16], "dropout": 0.0}),
}
