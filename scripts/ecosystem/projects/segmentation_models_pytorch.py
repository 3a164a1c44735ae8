"""A U-Net, whose classes lie on axis 1, in a LightningModule of the user's."""

from typing import Any

import segmentation_models_pytorch as smp
import torch

from ecosystem.common import Classifier, Fitted, MakeCallback, fit_and_predict, loaders


class Segmenter(Classifier):
    def __init__(self) -> None:
        super().__init__()
        self.net = smp.Unet(
            "tu-test_resnet",
            encoder_weights=None,
            encoder_depth=3,
            decoder_channels=(16, 8, 8),
            classes=3,
        )
        self.dice = smp.losses.DiceLoss("multiclass")

    def loss(self, batch: Any) -> torch.Tensor:
        return self.dice(self(batch[0]), batch[1])


def unet(make_callback: MakeCallback) -> Fitted:
    images = torch.randn(24, 3, 16, 16)
    callback = make_callback(link="softmax", class_axis=1)
    fitted = fit_and_predict(callback, Segmenter, *loaders(images, images.argmax(1)))
    assert callback.ensemble is not None
    totals = fitted.predict(callback.ensemble).point.sum(1)
    torch.testing.assert_close(totals, torch.ones_like(totals))
    return fitted


MODELS = {"U-Net": unet}
