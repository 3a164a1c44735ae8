"""Fine-tuning a tiny BERT from a checkpoint, which is made here."""

from functools import partial
from typing import Any

import lightning as L
import torch
from torch.utils.data import DataLoader
from transformers import (
    AutoModelForSequenceClassification,
    BertConfig,
    BertForSequenceClassification,
    get_linear_schedule_with_warmup,
)

from ecosystem.common import QUIET, Fitted, MakeCallback


class TextClassifier(L.LightningModule):
    def __init__(self, checkpoint: str) -> None:
        super().__init__()
        self.save_hyperparameters()
        self.bert = AutoModelForSequenceClassification.from_pretrained(checkpoint).train()

    def forward(self, **inputs: torch.Tensor) -> Any:
        return self.bert(**inputs)

    def training_step(self, batch: Any, batch_idx: int) -> torch.Tensor:
        return self(**batch).loss

    def validation_step(self, batch: Any, batch_idx: int) -> None:
        self.log("val_loss", self(**batch).loss)

    def predict_step(self, batch: Any, batch_idx: int) -> Any:
        return self(**batch)

    def configure_optimizers(self) -> Any:
        optimizer = torch.optim.AdamW(self.parameters(), 1e-3)
        schedule = get_linear_schedule_with_warmup(
            optimizer, 1, int(self.trainer.estimated_stepping_batches)
        )
        return [optimizer], [{"scheduler": schedule, "interval": "step"}]


def bert(make_callback: MakeCallback) -> Fitted:
    config = BertConfig(
        vocab_size=50,
        hidden_size=16,
        num_hidden_layers=1,
        num_attention_heads=2,
        intermediate_size=16,
        hidden_dropout_prob=0.0,
        attention_probs_dropout_prob=0.0,
    )
    BertForSequenceClassification(config).save_pretrained("checkpoint")
    rows: Any = [
        {
            "input_ids": tokens,
            "attention_mask": (torch.arange(10) < 6 + number % 5).long(),
            "labels": tokens[0] % 2,
        }
        for number, tokens in enumerate(torch.randint(50, (40, 10)))
    ]
    make_model, held_out = partial(TextClassifier, "checkpoint"), DataLoader(rows[32:], 4)
    callback = make_callback(shared_start=True, link="softmax")
    model, trainer = make_model(), L.Trainer(max_epochs=2, callbacks=[callback], **QUIET)
    trainer.fit(model, DataLoader(rows[:32], 8, shuffle=True), held_out)
    outputs: Any = trainer.predict(model, held_out)
    own = torch.cat([output["logits"] for output in outputs])
    return Fitted(callback, own, lambda ensemble: ensemble.predict(held_out), make_model)


MODELS = {"BERT": bert}
