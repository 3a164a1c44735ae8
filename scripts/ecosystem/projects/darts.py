"""A forecaster that builds its own module, loaders and Trainer, on `pytorch_lightning`."""

from functools import partial

import pytorch_lightning as pl
from darts import TimeSeries
from darts.models import NBEATSModel

import cheap_ensemble as ce
from ecosystem.common import QUIET, Fitted, MakeCallback, through_a_callback, waves


def nbeats(make_callback: MakeCallback) -> Fitted:
    series = TimeSeries.from_values(waves(1, 60)["value"].to_numpy())
    callback = make_callback(resampling=ce.stats.CircularBlocks())
    model = NBEATSModel(
        input_chunk_length=8,
        output_chunk_length=4,
        num_stacks=2,
        num_layers=2,
        layer_widths=8,
        batch_size=16,
        n_epochs=2,
        pl_trainer_kwargs={"callbacks": [callback], **QUIET},
    )
    model.fit(series[:44], val_series=series[44:])
    own = model.predict(4, series).values()

    def predict(other: ce.CheapBootstrapCallback) -> None:
        trainer = None if other is callback else pl.Trainer(callbacks=[other], **QUIET)
        model.predict(4, series, trainer=trainer)

    make_model = partial(model.model.__class__, **model.model.hparams)
    return Fitted(callback, own, through_a_callback(callback, predict), make_model)


MODELS = {"N-BEATS": nbeats}
