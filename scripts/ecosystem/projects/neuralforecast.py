"""A forecaster that seeds itself and draws its windows inside the step, on `pytorch_lightning`."""

from functools import partial

from neuralforecast import NeuralForecast
from neuralforecast.models import NHITS

import cheap_ensemble as ce
from ecosystem.common import QUIET, Fitted, MakeCallback, through_a_callback, waves


def nhits(n_windows: int | None, make_callback: MakeCallback) -> Fitted:
    frame = waves(12, 30).set_axis(["unique_id", "ds", "y"], axis=1)
    make_model = partial(
        NHITS,
        h=4,
        input_size=8,
        mlp_units=3 * [[8, 8]],
        max_steps=6,
        val_check_steps=3,
        batch_size=4,
        windows_batch_size=n_windows,
        **QUIET,
    )
    callback = make_callback()
    forecaster = NeuralForecast([make_model(callbacks=[callback])], freq=1)
    forecaster.fit(frame, val_size=4)
    own = forecaster.predict()["NHITS"].to_numpy(copy=True)

    def predict(other: ce.CheapBootstrapCallback) -> None:
        if other is not callback:
            forecaster.models[0].trainer_kwargs["callbacks"] = [other]
        forecaster.predict()

    draws_noise = n_windows is not None
    return Fitted(callback, own, through_a_callback(callback, predict), make_model, draws_noise)


MODELS = {"NHITS": partial(nhits, 32), "NHITS on all windows": partial(nhits, None)}
