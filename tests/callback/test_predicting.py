"""The callback under `Trainer.predict`, on an ensemble of untrained members."""

import copy
import warnings
from collections import defaultdict

import lightning as L
import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import cheap_ensemble as ce

X = torch.randn(21, 3, generator=torch.Generator().manual_seed(0))
LOADER = DataLoader(TensorDataset(X, X[:, :2] + 1), 10)


class Base(L.LightningModule):
    def __init__(self):
        super().__init__()
        self.net, self.drop = nn.Linear(3, 2), nn.Dropout()
        self.horizon, self.centre, self.seen = None, float(torch.randn(())), []

    def forward(self, x):
        return self.net(x)


def predict(methods, change=None, loaders=LOADER, trainer=None, **attributes):
    """The callback, the host's own outputs, and the callback's warnings."""
    kind = type("Host", (Base,), methods)
    torch.manual_seed(0)
    host, callback = kind(), ce.CheapBootstrapCallback()
    callback._ensemble = ce.CheapEnsemble([copy.deepcopy(host)], [[kind()], [kind()]]).eval()
    vars(callback._ensemble).update(attributes)
    if change is not None:
        change(host)
    options = {"logger": False, "enable_progress_bar": False, "accelerator": "cpu"}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        outputs = L.Trainer(callbacks=[callback], **options, **trainer or {}).predict(host, loaders)
    assert "_on_before_batch_transfer" not in vars(host)
    said = [str(w.message) for w in caught if issubclass(w.category, ce.IntervalWarning)]
    return callback, outputs, said


def assert_outputs(callback, call, prediction=None):
    prediction = prediction or callback.prediction
    with torch.no_grad():
        expected = torch.stack([call(member) for member in callback.ensemble._members()])
    torch.testing.assert_close(torch.cat([prediction.original, *prediction.resamples]), expected)


def step(function):
    return {"predict_step": lambda self, batch, index: function(self, *batch)}


def test_members_go_through_their_hooks_and_step_with_the_whole_batch():
    def on_after_batch_transfer(self, batch, index):
        return [batch[0].sub_(self.centre), batch[1]]

    methods = step(lambda self, x, y: self(x) * 50 + y.mul_(2))
    callback, own, said = predict(methods | {"on_after_batch_transfer": on_after_batch_transfer})
    assert_outputs(callback, lambda m: m(X - m.centre) * 50 + 2 * (X[:, :2] + 1))
    assert torch.equal(callback.prediction.point, torch.cat(own)) and not said


def test_a_data_modules_hook_runs_once():
    class Data(L.LightningDataModule):
        def predict_dataloader(self):
            return LOADER

        def on_before_batch_transfer(self, batch, index):
            return [2 * batch[0], batch[1]]

    methods = step(lambda self, x, y: self(x))
    callback, _, said = predict(methods, loaders=Data())
    assert_outputs(callback, lambda member: member(2 * X))
    methods["on_after_batch_transfer"] = lambda self, b, index: [b[0] + self.centre, b[1]]
    callback, _, also_said = predict(methods, loaders=Data())
    assert_outputs(callback, lambda member: member(2 * X + member.centre))
    assert not said + also_said


@pytest.mark.parametrize(
    ("link", "returned"),
    [
        ("softmax", lambda self, x, y: self(x)),
        ("softmax", lambda self, x, y: self(x).softmax(1)),
        ("softmax", lambda self, x, y: self(x).argmax(1)),
        ("softmax", lambda self, x, y: (self(x).argmax(1), y)),
        ("sigmoid", lambda self, x, y: self(x).sigmoid()),
        ("sigmoid", lambda self, x, y: (self(x) > 0).long()),
        ("identity", lambda self, x, y: {"target": y, "prediction": self(x)}),
        ("identity", lambda self, x, y: self(x).cpu().numpy()),
    ],
)
def test_steps_that_only_present_forwards_output_need_no_option(link, returned):
    callback, _, said = predict(step(returned), link=link)
    assert_outputs(callback, lambda member: member(X))
    assert callback.prediction.link == link and not said


def test_a_steps_own_probabilities_are_not_squashed_again():
    methods = step(lambda self, x, y: (self(x).softmax(1) + self(-x).softmax(1)) / 2)
    callback, own, said = predict(methods, link="softmax")
    torch.testing.assert_close(callback.prediction.point, torch.cat(own))
    assert not said


@pytest.mark.parametrize(
    ("returned", "reason"),
    [
        (lambda self, x, y: None, "must return a tensor"),
        (lambda self, x, y: (self(x) + 1, y), "output=0 of shape"),
    ],
)
def test_a_step_that_gives_no_prediction_falls_back_on_forward_and_says_so(returned, reason):
    callback, _, (said,) = predict(step(returned))
    assert_outputs(callback, lambda member: member(X))
    assert "for what forward returns" in said and reason in said


def test_the_choice_of_output_applies_to_the_step():
    methods = step(lambda self, x, y: (self(x) + 1, self(x).exp()))
    callback, _, said = predict(methods, output=0, variance=1)
    assert_outputs(callback, lambda member: member(X) + 1)
    torch.testing.assert_close(callback.prediction.noise_variance, callback.ensemble(X).point.exp())
    assert not said


def test_other_weights_are_reported():
    methods = step(lambda self, x, y: self(x))
    _, _, (said,) = predict(methods, change=lambda host: nn.init.zeros_(host.net.bias))
    assert "checkpoint" in said and 'weights="best"' in said


def test_any_other_difference_from_the_host_is_reported_even_in_a_late_batch():
    def change(host):
        host.net.register_forward_hook(lambda layer, args, out: out + (len(out) == 1))

    _, _, (said,) = predict(step(lambda self, x, y: self(x)), change)
    assert "not centred" in said and "batch 2" in said


def test_settings_made_on_the_host_reach_the_members_and_do_not_stay():
    def forecast(self, x, y):
        self.seen.append(self.trainer.state.stage)
        # As darts does: the samples come first.
        return (self(x)[None, :, None] + self.centre).expand(1, -1, self.horizon, 2), ["schema"]

    callback, _, said = predict(step(forecast), lambda host: setattr(host, "horizon", 4))
    assert_outputs(callback, lambda m: (m(X) + m.centre)[:, None, None].expand(-1, 1, 4, 2))
    member = callback.ensemble.resamples[0][0]
    assert (member.horizon, member.seen, member._trainer, said) == (None, [], None, [])


def test_a_step_that_samples_gives_the_hosts_own_samples():
    methods = step(lambda self, x, y: self.drop(self(x)))
    methods["on_predict_start"] = lambda self: self.drop.train()
    callback, own, said = predict(methods)
    assert torch.equal(callback.prediction.point, torch.cat(own)) and not said
    assert (callback.prediction.resamples == 0).any()
    assert not any(layer.training for layer in callback.ensemble.modules())


def test_members_share_the_hosts_precision_and_loader_index():
    methods = {"predict_step": lambda self, b, i, dataloader_idx=0: self(b[0]) + dataloader_idx}
    callback, own, said = predict(
        methods, loaders=[LOADER, LOADER], trainer={"precision": "bf16-mixed"}
    )
    for prediction, outputs in zip(callback.prediction, own, strict=True):
        assert torch.equal(prediction.point, torch.cat(outputs).float())
    assert not said


def test_a_file_that_the_step_writes_is_the_hosts(tmp_path):
    def write(self, x, y):
        torch.save(self(x), tmp_path / "last.pt")
        return self(x)

    _, own, _ = predict(step(write))
    assert torch.equal(torch.load(tmp_path / "last.pt"), own[-1])


def test_a_failing_member_does_not_cost_the_host_its_predictions():
    def fail_late(self, x, y):
        return self(x) if self.trainer.lightning_module is self or len(x) > 1 else 1 / 0

    callback, own, (said,) = predict(step(fail_late))
    assert callback.prediction is None and len(own) == 3 and "ZeroDivisionError" in said
    assert callback.ensemble.original[0]._trainer is None


def test_what_members_cache_while_predicting_still_takes_gradients():
    def forward(self, x):
        if not hasattr(self, "gain"):
            self.register_buffer("gain", torch.full((2,), 2.0))
        return self.net(x) * self.gain

    callback, _, _ = predict(step(lambda self, x, y: self(x)) | {"forward": forward})
    callback.ensemble(X).point.sum().backward()
    assert callback.ensemble.original[0].net.bias.grad.tolist() == [42, 42]


def test_a_file_that_the_step_appends_to_holds_the_hosts_lines_alone(tmp_path):
    def predict_step(self, batch, index):
        with (tmp_path / "rows.txt").open("a") as file:
            print(index, file=file)
        return self(batch[0])

    callback, *_ = predict({"predict_step": predict_step})
    assert len(callback.prediction) == len(X)
    assert (tmp_path / "rows.txt").read_text().split() == ["0", "1", "2"]


@pytest.mark.parametrize(
    ("link", "returned", "becomes"),
    [
        ("softmax", lambda self, x, y: self(x).softmax(1)[:, 1:], "probability"),
        ("softmax", lambda self, x, y: self(x).softmax(1)[:, 1], "probability"),
        ("sigmoid", lambda self, x, y: 100 * self(x).sigmoid(), "identity"),
    ],
)
def test_what_a_step_makes_of_probabilities_is_not_taken_for_logits(link, returned, becomes):
    methods = {"present": returned, "predict_step": lambda self, batch, i: self.present(*batch)}
    callback, own, said = predict(methods, link=link)
    torch.testing.assert_close(callback.prediction.point, torch.cat(own))
    assert callback.prediction.link == becomes and not said


def test_a_steps_own_logits_go_through_the_link():
    callback, own, _ = predict(step(lambda self, x, y: self(x) / 2), link="softmax")
    torch.testing.assert_close(callback.prediction.point, torch.cat(own).softmax(1))


def test_state_that_a_step_keeps_between_batches_starts_as_the_hosts():
    def on_predict_start(self):
        self.offset, self.total = 0, torch.zeros(())

    def running(self, x, y):
        self.offset += len(x)
        return self(x) + self.offset + self.total.add_(1)

    callback, own, said = predict(step(running) | {"on_predict_start": on_predict_start})
    assert torch.equal(callback.prediction.point, torch.cat(own)) and not said


def test_tensors_and_hyperparameters_set_since_the_fit_reach_the_members():
    def setup(self, stage):
        self.factor = torch.tensor(10.0)
        self.hparams.shift = 3

    methods = step(lambda self, x, y: self(x) * self.factor + self.hparams.shift)
    callback, _, said = predict(methods | {"setup": setup})
    assert_outputs(callback, lambda member: member(X) * 10 + 3)
    assert not said and "shift" not in callback.ensemble.original[0].hparams


def test_lists_outside_the_module_collect_the_hosts_outputs_alone():
    collected, by_name = [], defaultdict(list)

    def predict_step(self, batch, index):
        for each in (collected, by_name["outputs"], type(self).of_class):
            each.append(self(batch[0]))
        return collected[-1]

    of_class = []
    callback, own, said = predict({"predict_step": predict_step, "of_class": of_class})
    for each in (collected, by_name["outputs"], of_class):
        assert torch.equal(torch.cat(each), torch.cat(own))
    assert_outputs(callback, lambda member: member(X))


def test_what_the_host_has_cached_from_its_weights_stays_its_own():
    def predict_step(self, batch, index):
        if self.horizon is None:
            self.horizon = self.net.weight.sum().detach()
        return self(batch[0]).reshape(-1, self.shape.numel()) + self.horizon

    def used_before(host):
        host.shape = torch.Size([2])
        host.predict_step([X], 0)

    callback, _, said = predict({"predict_step": predict_step}, used_before)
    assert_outputs(callback, lambda member: member(X) + member.net.weight.sum())
    assert not said


def test_logits_from_a_step_with_a_gate_go_through_the_link():
    def predict_step(self, batch, index):
        return self(batch[0]) * batch[0][:, :1].sigmoid()

    callback, own, _ = predict({"predict_step": predict_step}, link="softmax")
    torch.testing.assert_close(callback.prediction.point, torch.cat(own).softmax(1))


def test_a_list_and_its_index_outside_the_module_stay_in_step():
    names, places, seen = [], {}, set()

    def predict_step(self, batch, index):
        if index not in places and index not in seen:
            seen.add(index)
            places[index] = len(names)
            names.append(index)
        return self(batch[0]) + names[places[index]]

    callback, own, said = predict({"predict_step": predict_step})
    assert names == [0, 1, 2] and torch.equal(callback.prediction.point, torch.cat(own))


def test_long_lists_that_differ_only_at_their_end_stay_each_members_own():
    def __init__(self):
        Base.__init__(self)
        self.table = [0.0] * 5000 + [self.centre]

    methods = step(lambda self, x, y: self(x) + self.table[-1]) | {"__init__": __init__}
    callback, _, _ = predict(methods)
    assert_outputs(callback, lambda member: member(X) + member.centre)
