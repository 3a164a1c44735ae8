"""Image classifiers from timm, in a LightningModule of the user's."""

from functools import partial
from typing import Any

import timm
import torch

from ecosystem.common import Classifier, Fitted, MakeCallback, fit_and_predict, loaders


class ImageClassifier(Classifier):
    def __init__(self, name: str, options: dict[str, Any]) -> None:
        super().__init__()
        self.save_hyperparameters()
        self.net = timm.create_model(name, pretrained=False, num_classes=3, **options)


def classifier(name: str, options: dict[str, Any], make_callback: MakeCallback) -> Fitted:
    data = loaders(torch.randn(32, 3, 32, 32), torch.randint(3, (32,)))
    make_model = partial(ImageClassifier, name, options)
    return fit_and_predict(make_callback(link="softmax"), make_model, *data)


MODELS = {
    "ResNet": partial(classifier, "test_resnet", {"channels": (8, 8, 16, 16)}),
    "ViT": partial(classifier, "test_vit", {"img_size": 32, "depth": 2}),
}
