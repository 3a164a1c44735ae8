"""`ensemble.predict` with members that are LightningModules."""

import warnings
from types import SimpleNamespace

import lightning as L
import pytest
import pytorch_lightning as pl
import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from cheap_ensemble.head import CheapEnsemble, IntervalWarning, Prediction

pytestmark = pytest.mark.filterwarnings(
    "ignore:seed noise", "ignore:the resample means", "ignore:.*LeafSpec", "ignore:.*many workers"
)
QUIET = {"logger": False, "enable_progress_bar": False, "accelerator": "cpu"}


def module(package=L, **methods):
    def __init__(self):
        package.LightningModule.__init__(self)
        self.net, self.shift = nn.Linear(3, 2), nn.Parameter(torch.randn(3))

    methods = {"__init__": __init__, "forward": lambda self, x: self.net(x)} | methods
    return type("Member", (package.LightningModule,), methods)


def assert_outputs(prediction, ensemble, call):
    with torch.no_grad():
        expected = torch.stack([call(member) for member in ensemble._members()])
    found = torch.cat([prediction.original, prediction.resamples.flatten(0, 1)])
    torch.testing.assert_close(found, expected)


def loader(*tensors):
    return DataLoader(TensorDataset(*tensors), 8)


def shifted(self, batch, index):
    assert self.trainer.predicting and not self.trainer.training
    return [batch[0].add_(self.shift), *batch[1:]]


def doubled(self, batch, index):
    return [2 * batch[0], *batch[1:]]


@pytest.mark.parametrize(("package", "trainers_package"), [(L, L), (pl, pl), (pl, L)])
def test_each_member_runs_its_own_batch_hooks_in_lightnings_order(
    build, X, package, trainers_package
):
    ensemble = build(
        module(package, on_before_batch_transfer=doubled, on_after_batch_transfer=shifted)
    )
    batches = trainers_package.Trainer(**QUIET).predict(ensemble.as_lightning(), loader(X, X))
    for prediction in (
        ensemble.predict(loader(X, X)),
        ensemble.predict(TensorDataset(X)),
        Prediction.cat(batches),
    ):
        assert_outputs(prediction, ensemble, lambda member: member(2 * X + member.shift))
    assert all(member._trainer is None for member in ensemble._members())


def test_inputs_that_skip_a_hook_get_a_warning_if_it_would_change_them(build, X):
    ensemble = build(module(on_after_batch_transfer=doubled))
    with pytest.warns(IntervalWarning, match="on_after_batch_transfer"):
        assert_outputs(ensemble.predict(X, batch_size=8), ensemble, lambda member: member(X))

    def augmented(self, batch, index):
        x, y = batch
        return x + self.trainer.training, y

    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*hook")
        build(module(on_after_batch_transfer=augmented)).predict(X)


def test_a_loader_may_lack_the_targets_that_a_hook_expects(build, X):
    def unpacking(self, batch, index):
        x, y = batch
        return 2 * x, y.float()

    step = {"training_step": lambda self, batch, index: self(batch[0]).sum()}
    for hook in (unpacking, doubled):
        ensemble = build(module(on_after_batch_transfer=hook, **step))
        ensemble._note_inputs([X, X])
        for batches in (loader(X), DataLoader(X, 2)):
            assert_outputs(ensemble.predict(batches), ensemble, lambda member: member(2 * X))
    ensemble = build(module(on_after_batch_transfer=lambda self, batch, index: batch["image"]))
    with pytest.warns(IntervalWarning, match="hooks are not applied.*TypeError"):
        assert_outputs(ensemble.predict(loader(X)), ensemble, lambda member: member(X))


def test_a_data_modules_hooks_are_applied_or_asked_for(build, X):
    data = type("Data", (L.LightningDataModule,), {"on_after_batch_transfer": doubled})()
    ensemble = build(module())
    ensemble._note_inputs([X, X], data)
    with pytest.warns(IntervalWarning, match="on_after_batch_transfer.*datamodule="):
        ensemble.predict(loader(X))
    assert_outputs(ensemble.predict(loader(X), datamodule=data), ensemble, lambda m: m(2 * X))


def masked(self, x, mask=None):
    return self.net(x if mask is None else x * mask)


STEPS = {
    "by position": lambda self, b, i: self(b[0], b[1]).sum(),
    "by name": lambda self, b, i: self.forward(mask=b[1].double().float(), x=b[0]).sum(),
    "past forward": lambda self, b, i: self.gate(b[0], b[1]).sum(),
}


@pytest.mark.parametrize("step", STEPS)
def test_a_loader_passes_on_every_input_that_training_did(build, X, step, tmp_path):
    def make_model():
        member = module(forward=masked, training_step=STEPS[step])()
        member.gate = nn.Bilinear(3, 3, 1)
        return member

    ensemble, mask, y = build(make_model), (X > 0).float(), X + 1
    ensemble._note_inputs([X, mask, y])
    ensemble.save(tmp_path)
    ensemble = CheapEnsemble.load(tmp_path, make_model)
    for batches in (loader(X, mask, y), loader(X, mask)):
        assert_outputs(ensemble.predict(batches), ensemble, lambda member: member(X, mask))


def test_inputs_are_found_wherever_the_batch_has_them(build, X):
    ensemble = build(module(forward=masked, training_step=lambda self, b, i: self(b[1]).sum()))
    ensemble._note_inputs([X + 1, X, X + 2])
    for batches in (loader(X + 1, X, X + 2), loader(X)):
        assert_outputs(ensemble.predict(batches), ensemble, lambda member: member(X))

    ensemble = build(module(training_step=lambda self, b, i: self(b["image"]).sum()))
    ensemble._note_inputs({"label": X + 1, "image": X})
    assert_outputs(ensemble.predict(iter([{"image": X}])), ensemble, lambda member: member(X))

    ensemble = build(module(training_step=lambda self, b, i: self(b.image).sum()))
    ensemble._note_inputs(SimpleNamespace(x=X + 1, image=X))
    assert_outputs(ensemble.predict(SimpleNamespace(x=X + 1, image=X)), ensemble, lambda m: m(X))


def test_an_input_that_the_step_computes_is_reported(build, X):
    ensemble = build(module(forward=masked, training_step=lambda self, b, i: self(b[0], b[0] > 0)))
    ensemble._note_inputs([X, X + 1])
    with pytest.warns(IntervalWarning, match="computed forward's argument 'mask'"):
        ensemble.predict(loader(X, X + 1))


def test_predict_step_is_an_option_and_finds_a_trainer(build, X):
    class Settings(L.Callback):
        gain = 3.0

    def on_predict_start(self):
        self.offset = self.shift.sum()

    def predict_step(self, batch, index):
        assert self.trainer.state.stage == "predict"
        gain = sum(getattr(callback, "gain", 0) for callback in self.trainer.callbacks) or 2
        return {"y": gain * self(batch[0]) + self.offset + index, "x": batch[0]}

    ensemble = build(module(predict_step=predict_step, on_predict_start=on_predict_start))
    ensemble.output, indices = "y", (torch.arange(len(X)) // 8)[:, None]
    assert_outputs(ensemble.predict(loader(X)), ensemble, lambda member: member(X))
    trainer = L.Trainer(callbacks=[Settings()], **QUIET)
    batches = trainer.predict(ensemble.as_lightning(predict_step=True), loader(X))
    for gain, prediction in [
        (2, ensemble.predict(loader(X), predict_step=True)),
        (3, ensemble.predict(loader(X), predict_step=True, trainer=trainer)),
        (3, Prediction.cat(batches)),
    ]:
        assert_outputs(prediction, ensemble, lambda m, k=gain: k * m(X) + m.shift.sum() + indices)
    assert not hasattr(ensemble.original[0], "offset")


def test_a_step_that_picks_from_several_outputs_is_still_used(build, X):
    member = module(
        forward=lambda self, x: {"logits": self.net(x)},
        predict_step=lambda self, batch, index: self(batch[0])["logits"].softmax(-1),
    )
    ensemble = build(member)
    assert_outputs(ensemble.predict(X), ensemble, lambda m: m.net(X).softmax(-1))
    assert_outputs(ensemble.predict(X, link="softmax"), ensemble, lambda m: m.net(X))
