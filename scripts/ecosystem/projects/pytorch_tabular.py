"""A table model behind configuration objects, on `pytorch_lightning`."""

import numpy as np
import pandas as pd
from pytorch_tabular import TabularModel
from pytorch_tabular.config import DataConfig, OptimizerConfig, TrainerConfig
from pytorch_tabular.models import CategoryEmbeddingModelConfig

from ecosystem.common import Fitted, MakeCallback


def category_embedding(make_callback: MakeCallback) -> Fitted:
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"size": rng.normal(size=80), "kind": rng.choice(list("abc"), 80)})
    frame["price"] = frame["size"] + (frame["kind"] == "a") + rng.normal(0, 0.1, 80)
    model = TabularModel(
        data_config=DataConfig(["price"], continuous_cols=["size"], categorical_cols=["kind"]),
        model_config=CategoryEmbeddingModelConfig(task="regression", layers="8-8"),
        optimizer_config=OptimizerConfig(),
        trainer_config=TrainerConfig(
            batch_size=16, max_epochs=3, accelerator="cpu", progress_bar="none"
        ),
    )
    callback = make_callback(weights="best")
    model.fit(frame[:64], frame[64:], callbacks=[callback])
    own = model.predict(frame[64:])["price_prediction"].to_numpy()
    loader = model.datamodule.prepare_inference_dataloader(frame[64:])
    return Fitted(
        callback,
        own,
        lambda ensemble: ensemble.predict(loader),
        lambda: model.prepare_model(model.datamodule),
    )


MODELS = {"category embedding": category_embedding}
