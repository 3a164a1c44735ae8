"""Members that return more than one tensor, and batches that are more than tensors."""

import json
import re
import warnings
from collections import OrderedDict, UserDict, namedtuple
from dataclasses import dataclass
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from scipy import special, stats
from torch import nn
from torch.distributions import Bernoulli, Categorical, Normal, StudentT

from cheap_ensemble.head import Calibration, CheapEnsemble, IntervalWarning, Prediction
from cheap_ensemble.head._options import OutputOptions
from cheap_ensemble.head._trial import warn_about_output

pytestmark = pytest.mark.filterwarnings("ignore::cheap_ensemble.head.IntervalWarning")

Pair = namedtuple("Pair", "mean spread")


@dataclass
class Result:
    first: torch.Tensor
    second: torch.Tensor


class ModelOutput(OrderedDict):
    """Like Hugging Face's: a mapping whose entries are attributes too."""

    __getattr__ = OrderedDict.get


def returning(pack):
    class Member(nn.Module):
        def __init__(self):
            super().__init__()
            self.a, self.b = nn.Linear(3, 2), nn.Linear(3, 2)

        def forward(self, x):
            return pack(self.a(x), self.b(x).exp())

    return Member


def each(ensemble, call):
    with torch.no_grad():
        return torch.stack([call(member) for member in ensemble._members()])


def all_outputs(prediction):
    return torch.cat([prediction.original, prediction.resamples.flatten(0, 1)])


CHOICES = {
    "position": (lambda a, b: (b, a), 1),
    "last position": (lambda a, b: [b, a], -1),
    "field": (Pair, "mean"),
    "field by position": (Pair, 0),
    "key": (lambda a, b: {"b": b, "a": a}, "a"),
    "key with a dot": (lambda a, b: {"b": b, "head.a": a}, "head.a"),
    "path": (lambda a, b: {"heads": (b, {"a": a})}, "heads.1.a"),
    "dataclass": (Result, "first"),
    "attribute": (lambda a, b: SimpleNamespace(a=a, b=b), "a"),
    "function": (lambda a, b: torch.cat([b, a], 1), lambda out: out[:, 2:]),
    "parameter of a distribution": (lambda a, b: StudentT(1.0, a, b), "loc"),
    "only tensor": (lambda a, b: (a, None, "text", [{"name": np.ones(2)}]), None),
    "only tensor beside a loss": (lambda a, b: {"loss": b.mean(), "y": a}, None),
    "logits": (lambda a, b: ModelOutput(hidden_states=(b, b), logits=a), None),
    "mean beside its variance": (lambda a, b: {"var": b, "mean": a}, None),
    "mean of a distribution": (Normal, None),
    "array": (lambda a, b: a.numpy(), None),
}


@pytest.mark.parametrize("kind", CHOICES)
def test_the_chosen_part_gets_the_intervals(build, X, kind):
    pack, output = CHOICES[kind]
    ensemble = build(returning(pack))
    expected = each(ensemble, lambda member: member.a(X))
    # The last batch has one row.
    prediction = ensemble.predict(X, output=output, batch_size=10)
    torch.testing.assert_close(all_outputs(prediction), expected)
    ensemble.output = output
    with torch.no_grad():
        torch.testing.assert_close(ensemble(X).i_o_low, prediction.interval().low)


@pytest.mark.parametrize(
    ("pack", "output", "message"),
    [
        (Pair, None, r"output='mean' of shape \(21, 2\) or output='spread'"),
        (Pair, "sigma", "output='sigma' is not in the Pair.*output='spread'"),
        (Pair, 2, "output=2 is not in the Pair"),
        (lambda a, b: a, 0, r"lambda out: out\[:, 0\]"),
        (lambda a, b: None, None, "must return a tensor, got a NoneType"),
        (Pair, 1.5, "output must be a key"),
    ],
)
def test_a_missing_or_wrong_choice_shows_the_right_ones(build, X, pack, output, message):
    with pytest.raises(TypeError, match=message):
        build(returning(pack)).predict(X, output=output)


def test_class_distributions_give_probabilities(build, X):
    for pack, link, squash in [
        (lambda a, b: Categorical(logits=a), "softmax", lambda a: a.softmax(-1)),
        (lambda a, b: Categorical(logits=a), "probability", lambda a: a.softmax(-1)),
        (lambda a, b: Bernoulli(logits=a), "sigmoid", torch.sigmoid),
    ]:
        ensemble = build(returning(pack), link=link)
        expected = squash(each(ensemble, lambda member: member.a(X)))[:2].mean(0)
        torch.testing.assert_close(ensemble.predict(X).point, expected)


@pytest.mark.parametrize(
    ("pack", "options"),
    [
        (Pair, {"output": 0, "variance": 1}),
        (lambda a, b: {"mean": a, "var": b}, {"output": "mean"}),
        (lambda a, b: {"variance": b, "mean": a}, {}),
        (lambda a, b: Normal(a, b.sqrt()), {}),
        (lambda a, b: (a, b.log()), {"output": 0, "variance": lambda out: out[1].exp()}),
    ],
)
def test_the_noise_variance_is_the_original_members_mean(build, X, pack, options):
    ensemble = build(returning(pack))
    prediction = ensemble.predict(X, batch_size=10, **options)
    expected = each(ensemble, lambda member: member.b(X).exp())[:2].mean(0)
    torch.testing.assert_close(prediction.noise_variance, expected)
    joined = Prediction.cat([prediction[:5], prediction[5:]])
    assert torch.equal(joined.noise_variance, prediction.noise_variance)


def test_a_variance_gets_intervals_too_and_the_choices_are_saved(build, X, tmp_path):
    ensemble = build(returning(Pair))
    ensemble.output, ensemble.variance = "mean", 1
    ensemble.save(tmp_path)
    loaded = CheapEnsemble.load(tmp_path, returning(Pair))
    assert torch.equal(*(e.predict(X).observation_range().high for e in (ensemble, loaded)))
    of_variance = loaded.predict(X, output=1)
    torch.testing.assert_close(of_variance.point, loaded.predict(X).noise_variance)
    assert of_variance.noise_variance is None
    ensemble.output = lambda out: out[0]
    with pytest.raises(TypeError, match="cannot save the attribute 'output'"):
        ensemble.save(tmp_path)


def test_a_range_without_calibration_matches_a_hand_computation():
    # p = 2, S = sqrt(5), t(2) = 4.30265, and the noise has a variance of 9.
    prediction = Prediction([[2.0]], [[[1.0]], [[5.0]]], noise_variance=[9.0])
    half = (1.95996**2 * 9 + 4.30265**2 * 5) ** 0.5
    assert [end.item() for end in prediction.observation_range()] == pytest.approx(
        [2 - half, 2 + half], 1e-4
    )
    with pytest.raises(TypeError, match="variance="):
        Prediction([[2.0]], [[[1.0]]]).observation_range()
    with pytest.raises(ValueError, match="log-variance"):
        Prediction([[2.0]], [[[1.0]]], noise_variance=[-1.0]).observation_range()


def test_calibrated_ranges_follow_the_networks_variance_even_if_its_size_is_wrong():
    rng = np.random.default_rng(0)

    def draw(n):
        sigma = rng.choice([0.2, 3.0], n)
        outputs = 0.01 * rng.normal(size=(1, n)), 0.01 * rng.normal(size=(5, 1, n))
        return Prediction(*outputs, noise_variance=sigma**2 / 4), rng.normal(0, sigma), sigma

    held_out, y, _ = draw(4000)
    calibration = Calibration(**json.loads(json.dumps(held_out.calibrate(y).to_dict())))
    new, y, sigma = draw(8000)
    low, high = (end.numpy() for end in new.observation_range(calibration, 0.9))
    for level in (0.2, 3.0):
        # Three standard errors are 0.02.
        assert ((low < y) & (y < high))[sigma == level].mean() == pytest.approx(0.9, abs=0.02)
    with pytest.raises(ValueError, match="same variance="):
        Prediction(new.original, new.resamples).observation_range(calibration)


@pytest.mark.parametrize("axis", [1, -3])
def test_classes_may_lie_on_any_axis(build, tmp_path, axis):
    def make_model():
        return nn.Conv2d(2, 3, 1)

    ensemble = build(make_model, link="softmax")
    images = torch.randn(4, 2, 5, 6, generator=torch.Generator().manual_seed(0))
    for call in (ensemble.predict, ensemble):
        with pytest.warns(IntervalWarning, match="last axis.*class_axis=1"):
            torch.testing.assert_close(call(images).point.sum(-1), torch.ones(4, 3, 5))
    ensemble.class_axis = axis
    ensemble.save(tmp_path)
    ensemble = CheapEnsemble.load(tmp_path, make_model)
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*axis")
        prediction = ensemble.predict(images)
    logits = prediction.original.movedim(-3, -1), prediction.resamples.movedim(-3, -1)
    last = Prediction(*logits, link="softmax", class_axis=-1)
    torch.testing.assert_close(prediction.point.sum(1), torch.ones(4, 5, 6))
    torch.testing.assert_close(prediction.interval().low, last.interval().low.movedim(-1, 1))
    torch.testing.assert_close(ensemble(images).i_m_high, prediction.interval("I_M").high)
    seed = last.variance_split().seed.movedim(-1, 1)
    torch.testing.assert_close(prediction.variance_split().seed, seed)


@pytest.mark.parametrize("axis", [0, 2, -2, 1.0])
def test_a_class_axis_that_is_none_of_the_outputs_is_refused(build, X, axis):
    with pytest.raises((TypeError, ValueError), match="class_axis"):
        build(lambda: nn.Linear(3, 2)).predict(X, link="softmax", class_axis=axis)


def test_resamples_that_are_all_sure_give_a_narrow_interval():
    original, resamples = np.array([[30.0]]), np.array([[[20.0]], [[40.0]], [[25.0]], [[45.0]]])
    on_scale = np.arcsinh(resamples[:, 0, 0] / 2) - np.arcsinh(15)
    low = np.arcsinh(15) - stats.t.ppf(0.975, 4) * np.sqrt((on_scale**2).mean())
    prediction = Prediction(original, resamples, link="sigmoid", probability_scale="asinh")
    assert prediction.interval().low.item() == pytest.approx(special.expit(2 * np.sinh(low)), 1e-9)
    plain = Prediction(original, resamples, link="sigmoid", probability_scale="logit")
    assert prediction.interval().low > 0.9999 and plain.interval().low < 0.7


def test_the_seed_part_on_the_asinh_scale_is_the_variance_of_a_group_there():
    logits = 6 + 0.1 * np.random.default_rng(0).normal(size=(501, 4, 1))
    prediction = Prediction(logits[0], logits[1:], link="sigmoid", probability_scale="asinh")
    groups = 2 * np.arcsinh(special.logit(special.expit(logits).mean(1)) / 2)
    assert prediction.variance_split().seed.item() == pytest.approx(
        groups.var(), rel=0.2
    )  # three standard errors


def test_forward_uses_the_critical_values_of_a_small_scale(build, X):
    ensemble = build(lambda: nn.Linear(3, 1), 1, 4, 1, scale=3**-0.5)
    prediction, out = ensemble.predict(X), ensemble(X)
    for method, high, q in [("I_O", out.i_o_high, 2.84), ("I_M", out.i_m_high, 3**0.5 * 3.1824)]:
        factors = (high - out.point) / prediction.standard_error(method)
        assert factors.flatten().tolist() == pytest.approx([q] * len(X), abs=0.02)


@dataclass(slots=True)
class Graphs:
    nodes: torch.Tensor
    edge_index: torch.Tensor
    owner: torch.Tensor


Molecules = namedtuple("Molecules", "graphs targets extra")


class Pooling(nn.Module):
    def __init__(self):
        super().__init__()
        self.linear = nn.Linear(3, 2)

    def forward(self, graphs, extra=0):
        graphs.nodes = graphs.nodes * 2  # as graph networks do
        sums = graphs.nodes.new_zeros(int(graphs.owner.max()) + 1, 3)
        return (self.linear(sums.index_add(0, graphs.owner, graphs.nodes)) + extra).squeeze()


def test_batches_may_be_objects_and_outputs_may_have_rows_of_their_own(build, X):
    edges = torch.zeros(2, 4, dtype=torch.int64)
    two, one = (
        Graphs(X[:14], edges, torch.arange(14) // 7),
        Graphs(X[14:], edges, edges[0, :1].repeat(7)),
    )
    ensemble = build(Pooling).double()
    expected = each(ensemble, lambda m: m.linear(2 * X.double().reshape(3, 7, 3).sum(1)))
    torch.testing.assert_close(all_outputs(ensemble.predict(iter([two, one]))), expected)
    torch.testing.assert_close(all_outputs(ensemble.predict(two)), expected[:, :2])
    named = iter([Molecules(two, torch.zeros(2, 2), torch.ones(2, 2))])
    torch.testing.assert_close(all_outputs(ensemble.predict(named)), expected[:, :2] + 1)
    assert torch.equal(two.nodes, X[:14])


def test_an_objects_attributes_may_be_forwards_arguments(build, X):
    class Member(nn.Linear):
        def forward(self, nodes, owner):
            return super().forward(nodes.new_zeros(3, 3).index_add(0, owner, nodes))

    ensemble = build(lambda: Member(3, 1))
    graphs = Graphs(X, torch.zeros(2, 4, dtype=torch.int64), torch.arange(21) // 7)
    expected = each(ensemble, lambda member: member(X, graphs.owner))
    torch.testing.assert_close(all_outputs(ensemble.predict(graphs)), expected)
    torch.testing.assert_close(ensemble((X, graphs.owner)).point, expected[:2].mean(0))


class Encoding(UserDict):
    def __getattr__(self, name):
        if name == "data" or name not in self.data:
            raise AttributeError(name)
        return self.data[name]


def test_a_mapping_keeps_its_class_and_may_hold_names(build, X):
    class Member(nn.Linear):
        def forward(self, batch):
            batch["x"] = batch.x + 1
            return super().forward(batch.pop("x"))

    ensemble = build(lambda: Member(3, 1))
    batch = Encoding(x=X, names=np.array(["a"] * len(X)))
    expected = each(
        ensemble, lambda member: nn.functional.linear(X + 1, member.weight, member.bias)
    )
    torch.testing.assert_close(all_outputs(ensemble.predict(iter([batch]))), expected)
    assert batch.x is X


def test_the_error_is_that_of_the_call_that_got_furthest(build):
    class Member(nn.Embedding):
        def forward(self, ids):
            return super().forward(ids).misspelt()

    for dtype in (torch.int64, torch.uint8):
        with pytest.raises(AttributeError, match="misspelt"):
            build(lambda: Member(5, 2)).predict(torch.ones(4, 3, dtype=dtype))


@pytest.mark.parametrize(
    ("pack", "options", "message"),
    [
        (Pair, {}, "output='mean' of shape .* or output='spread'"),
        (Pair, {"output": "sigma"}, "'sigma' is not in the Pair"),
        (lambda a, b: a[:, :1], {"link": "softmax"}, "sigmoid"),
        (lambda a, b: torch.stack([a, b], 1), {"link": "softmax"}, "class_axis=1"),
        (Pair, {"output": 0}, None),
    ],
)
def test_a_choice_is_checked_before_training(X, pack, options, message):
    model = nn.Sequential(nn.BatchNorm1d(3), nn.Dropout(), returning(pack)())
    state = torch.get_rng_state()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        warn_about_output(model, [X, X[:, 0]], OutputOptions(**options))
    assert len(caught) == (message is not None)
    assert message is None or re.search(message, str(caught[0].message))
    assert model.training and model[0].num_batches_tracked == 0
    assert torch.equal(torch.get_rng_state(), state)
