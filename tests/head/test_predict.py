import random

import lightning as L
import numpy as np
import pandas as pd
import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader, IterableDataset, Subset, TensorDataset

from cheap_ensemble.head import IntervalWarning
from cheap_ensemble.head._stacked_mlp import stack_if_plain

pytestmark = pytest.mark.filterwarnings("ignore::cheap_ensemble.head.IntervalWarning")


def network():
    return nn.Sequential(nn.Linear(3, 4), nn.Tanh(), nn.Dropout(0.5), nn.Linear(4, 2))


def assert_outputs(prediction, ensemble, call):
    with torch.no_grad():
        original = torch.stack([call(member.eval()) for member in ensemble.original])
        groups = [torch.stack([call(m.eval()) for m in group]) for group in ensemble.resamples]
    torch.testing.assert_close(prediction.original, original)
    torch.testing.assert_close(prediction.resamples, torch.stack(groups))


class Stream(IterableDataset):
    def __init__(self, rows):
        self.rows = rows

    def __iter__(self):
        return iter(self.rows)


def read_only(X):
    array = X.numpy().copy()
    array.flags.writeable = False
    return array


FORMS = {
    "tensor": lambda X: X,
    "float64": lambda X: X.double().numpy(),
    "read-only": read_only,
    "negative strides": lambda X: X.flip(0).numpy()[::-1],
    "big-endian": lambda X: X.numpy().astype(">f4"),
    "lists": lambda X: X.tolist(),
    "frame": lambda X: pd.DataFrame(X.numpy(), index=range(100, 79, -1)),
    "nullable frame": lambda X: pd.DataFrame(X.numpy()).astype({0: "Float64"}),
    "pair": lambda X: (X, X[:, 0]),
    "dict": lambda X: {"input": X.numpy(), "y": X[:, 0]},
    "TensorDataset": lambda X: TensorDataset(X, X[:, 0]),
    "Dataset": lambda X: Subset(TensorDataset(X), range(len(X))),
    "IterableDataset": Stream,
    "loader of x": lambda X: DataLoader(X, batch_size=4),
    "loader of pairs": lambda X: DataLoader(TensorDataset(X, X[:, 0]), batch_size=10),
    "loader of dicts": lambda X: DataLoader([{"input": x, "id": "a"} for x in X], batch_size=4),
    "generator": lambda X: (batch for batch in X.split(2)),
}


@pytest.mark.filterwarnings("error:.*(writable|DataLoader)")
@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("batch_size", [None, 5])
def test_every_form_of_input_gives_the_members_outputs(build, X, form, batch_size):
    ensemble = build(network)
    prediction = ensemble.predict(FORMS[form](X), batch_size=batch_size)
    assert_outputs(prediction, ensemble, lambda member: member(X))


@pytest.mark.parametrize(
    ("inputs", "message"),
    [
        (np.zeros((0, 3)), "at least one row"),
        (DataLoader([]), "at least one row"),
        ("table.csv", "X must be a tensor"),
        ((torch.zeros(2, 3), torch.zeros(3)), r"equal lengths, got \[2, 3\]"),
        (pd.DataFrame({"a": [1], "town": ["x"]}), r"columns \['town'\]"),
        (np.array([["1", "2", "3"]]), "numbers only"),
        (np.array([[0, 0, 0], [0, 0, 0], [0, np.nan, 0]]), "NaN in row 2"),
        (np.ma.masked_equal([[0, 0, 0], [0, 9, 0]], 9), "NaN in row 1"),
        (np.array([[0, 0, 0], [0, 0, 0], [0, np.inf, 0]]), "infinite values, got one in row 2"),
        (np.zeros((2, 4), dtype=int), "shapes cannot be multiplied"),
    ],
)
def test_bad_input_is_explained(build, inputs, message):
    with pytest.raises((TypeError, ValueError, RuntimeError), match=message):
        build(network).predict(inputs, batch_size=2)


@pytest.mark.parametrize("option", ["shuffle", "drop_last"])
def test_a_loader_that_loses_the_row_order_is_reported(build, X, option):
    with pytest.warns(IntervalWarning, match=option) as caught:
        build(network).predict(DataLoader(X, batch_size=4, **{option: True}))
    assert caught[0].filename == __file__


def test_a_diverged_member_is_named(build, X):
    ensemble = build(network)
    nn.init.constant_(ensemble.resamples[2][1][0].bias, float("nan"))
    with pytest.raises(ValueError, match=r"member resamples\[2\]\[1\] gave NaN"):
        ensemble.predict(X)


def test_modes_and_random_state_are_left_as_found(build, X):
    ensemble = build(network)
    ensemble.original[0][2].eval()
    modes = [layer.training for layer in ensemble.modules()]

    def states():
        return torch.get_rng_state().tolist(), random.getstate(), np.random.get_state()[1].tolist()

    before = states()
    ensemble.predict(DataLoader(X, batch_size=8))
    with pytest.raises(RuntimeError):
        ensemble.predict(X[:, :2])
    assert states() == before
    assert [layer.training for layer in ensemble.modules()] == modes


@pytest.mark.parametrize("dtype", [torch.float64, torch.bfloat16])
def test_members_run_in_their_own_precision(build, X, dtype):
    ensemble = build(network).to(dtype)
    result = torch.promote_types(dtype, torch.float32)
    assert_outputs(ensemble.predict(X), ensemble, lambda member: member(X.to(dtype)).to(result))


def wrapping(function):
    class Member(nn.Module):
        def __init__(self):
            super().__init__()
            self.linear, self.table = nn.Linear(3, 1), nn.Embedding(10, 1)

        forward = function

    return Member


def test_members_that_fill_in_missing_values_may_get_them(build, X):
    ensemble = build(wrapping(lambda self, x: self.linear(x.nan_to_num())))
    X[3, 1] = float("nan")
    assert_outputs(ensemble.predict(X), ensemble, lambda member: member(X))


def test_members_that_work_in_place_spoil_nothing(build, X):
    ensemble, before = build(wrapping(lambda self, x: self.linear(x.mul_(2)))), X.clone()
    prediction = ensemble.predict(X, batch_size=4)
    assert torch.equal(X, before)
    assert_outputs(prediction, ensemble, lambda member: member(X.clone()))


def test_squeezing_members_survive_a_last_batch_of_one_row(build, X):
    ensemble = build(wrapping(lambda self, x: self.linear(x).squeeze()))
    assert_outputs(ensemble.predict(X, batch_size=10), ensemble, lambda member: member(X))


@pytest.mark.parametrize("dtype", [np.uint8, np.int64])
def test_integers_are_indices_or_numbers_as_the_member_needs(build, dtype):
    ids = torch.arange(9).reshape(3, 3)
    array = ids.numpy().astype(dtype)
    lookup, dense = build(lambda: nn.Embedding(10, 2)), build(network)
    both = build(wrapping(lambda self, ids, counts: self.table(ids).sum(1) + self.linear(counts)))
    assert_outputs(lookup.predict(array), lookup, lambda member: member(ids))
    assert_outputs(dense.predict(array, batch_size=2), dense, lambda member: member(ids.float()))
    prediction = both.predict({"counts": array, "ids": array}, batch_size=2)
    assert_outputs(prediction, both, lambda member: member(ids, ids.float()))


@pytest.mark.filterwarnings("ignore:Using a non-tuple sequence")
def test_a_dict_reaches_a_member_that_takes_it_whole(build, X):
    ensemble = build(wrapping(lambda self, x: self.linear(x["x"]) + x["offset"]))
    inputs = {"x": X, "offset": X[:, :1]}
    assert_outputs(ensemble.predict(inputs, batch_size=4), ensemble, lambda member: member(inputs))


def test_an_optional_argument_takes_a_second_input_but_never_a_loaders_targets(build, X):
    ensemble = build(wrapping(lambda self, x, offset=0: self.linear(x) + offset))
    extra = X[:, :1]
    assert_outputs(ensemble.predict((X, extra)), ensemble, lambda member: member(X, extra))
    loader = DataLoader(TensorDataset(X, extra), batch_size=8)
    assert_outputs(ensemble.predict(loader), ensemble, lambda member: member(X))


@pytest.mark.parametrize(
    ("forward", "message"),
    [
        (
            lambda self, x: (x, x),
            r"tuple with several parts.*output=0 of shape \(21, 3\) or output=1",
        ),
        (lambda self, x: x.argmax(1), "floating-point"),
        (lambda self, x: x.sum(0), r"one output a row, got shape \(3,\) for 21 rows"),
    ],
)
def test_unusable_outputs_are_explained(build, X, forward, message):
    with pytest.raises((TypeError, ValueError), match=message):
        build(wrapping(forward)).predict(X)


def unpack_pair(batch):
    x, _ = batch
    return x


@pytest.mark.parametrize("pick", [lambda batch: batch, lambda batch: batch[0], unpack_pair])
@pytest.mark.parametrize("form", ["tensor", "loader of pairs", "Dataset"])
def test_a_lightning_module_may_have_only_predict_step(build, X, pick, form):
    class Member(L.LightningModule):
        def __init__(self):
            super().__init__()
            self.linear = nn.Linear(3, 2)

        def predict_step(self, batch, batch_idx):
            return self.linear(pick(batch))

    # With two rows and two outputs, a row mistaken for the batch would pass for an answer.
    ensemble = build(Member)
    prediction = ensemble.predict(FORMS[form](X), batch_size=2)
    assert_outputs(prediction, ensemble, lambda member: member.linear(X))


@pytest.mark.parametrize("activation", [nn.ReLU, nn.Tanh, nn.SiLU, nn.Sigmoid, nn.Identity])
def test_stacked_mlps_give_the_members_outputs(build, activation):
    def deep():
        layers = [nn.Linear(3, 128), activation(), nn.Linear(128, 5, bias=False), activation()]
        return nn.Sequential(*layers, nn.Linear(5, 2))

    ensemble = build(deep).eval()
    X = torch.randn(2500, 3, generator=torch.Generator().manual_seed(0))
    assert stack_if_plain(ensemble._members(), [X]) is not None
    assert_outputs(ensemble.predict(X, batch_size=1000), ensemble, lambda member: member(X))


@pytest.mark.parametrize("change", ["hook", "layer"])
def test_a_member_that_differs_is_not_stacked(build, X, change):
    ensemble = build(network)
    if change == "hook":
        ensemble.resamples[1][0][0].register_forward_hook(lambda layer, args, output: 2 * output)
    else:
        ensemble.resamples[1][0][1] = nn.ReLU()
    assert_outputs(ensemble.predict(X, batch_size=4), ensemble, lambda member: member(X))
