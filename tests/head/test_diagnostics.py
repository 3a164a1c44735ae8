import warnings
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from torch import nn

from cheap_ensemble.head import CheapEnsemble, IntervalWarning, Prediction
from cheap_ensemble.head._record import TrainingRecord


def simulate(rng, data=1.0, seed=0.7, offset=0.0, sizes=(5, 5, 5), rows=40, ranks=(40, 40), **kw):
    """Outputs whose data noise and seed noise each span `ranks` independent directions."""
    n_members, n_resamples, per_resample = sizes

    def noise(rank, *shape):
        return np.tile(rng.normal(size=(*shape, rank)), rows // rank)

    original = seed * noise(ranks[1], n_members)
    resamples = offset + data * noise(ranks[0], n_resamples, 1)
    return Prediction(original, resamples + seed * noise(ranks[1], n_resamples, per_resample), **kw)


def warning_rate(word, repetitions, **options):
    rng = np.random.default_rng(0)
    messages = (simulate(rng, **options).summary().warnings for _ in range(repetitions))
    return np.mean([any(word in message for message in found) for found in messages])


def test_the_split_matches_a_hand_computation():
    # Each group's variance is 2, so seeds put 1 in the point and 1 in each mean; S² is 5.
    data, seed = Prediction([[1], [3]], [[[0], [2]], [[4], [6]]], scale=2.0).variance_split()
    assert (data.item(), seed.item()) == pytest.approx((4 * 3, 1))


@pytest.mark.parametrize("sizes", [(5, 5, 5), (4, 10, 1), (1, 8, 3)])
@pytest.mark.parametrize(("link", "unit"), [("identity", 1.0), ("sigmoid", 0.01)])
def test_the_split_recovers_known_variances(sizes, link, unit):
    options = {"sizes": sizes, "rows": 4000, "ranks": (4000, 4000), "link": link}
    data, seed = simulate(np.random.default_rng(0), 2 * unit, unit, **options).variance_split()
    assert data.mean().item() == pytest.approx(4 * unit**2, rel=0.05)
    assert seed.mean().item() == pytest.approx(unit**2 / sizes[0], rel=0.05)


def test_single_members_cannot_be_split_but_are_summarised():
    prediction = simulate(np.random.default_rng(0), sizes=(1, 5, 1))
    with pytest.raises(ValueError, match="two or more members"):
        prediction.variance_split()
    assert "cannot be told" in str(prediction.summary())


@pytest.mark.parametrize(
    ("options", "advice"),
    [({"data": 0.0}, "members"), ({"sizes": (5, 2, 5)}, "resamples"), ({"seed": 0.1}, "data")],
)
def test_the_advice_names_the_bottleneck(options, advice):
    summary = simulate(np.random.default_rng(0), **options).summary()
    assert summary.advice == advice
    assert f"More {advice}" in str(summary)
    shown = []
    summary._repr_pretty_(SimpleNamespace(text=shown.append), cycle=False)
    assert shown == [str(summary)]


def test_the_gain_from_more_resamples_is_the_papers():
    # Expected half-widths at 95%: 10.14 standard errors at B = 1 and 3.81 at B = 2.
    summary = simulate(np.random.default_rng(0), sizes=(5, 1, 5)).summary()
    assert summary.narrowing["resamples"] == pytest.approx(1 - 3.81 / 10.14, abs=0.002)


@pytest.mark.parametrize("sizes", [(5, 5, 5), (5, 1, 5), (3, 2, 3), (5, 10, 1), (1, 5, 1)])
@pytest.mark.parametrize("ranks", [(1, 1), (1, 40), (40, 40)])
def test_false_alarms_are_rare_however_correlated_the_points(sizes, ranks):
    assert warning_rate("", 200, seed=0.5, sizes=sizes, ranks=ranks) <= 0.05


def test_dominant_seed_noise_is_found():
    assert warning_rate("seed noise", 50, data=0.0) >= 0.9


@pytest.mark.parametrize("ranks", [(1, 1), (40, 40)])
def test_a_systematic_offset_is_found(ranks):
    assert warning_rate("systematically", 50, offset=5.0, ranks=ranks) >= 0.9


def test_outputs_count_alike_whatever_their_units():
    rng = np.random.default_rng(0)
    parts = simulate(rng), simulate(rng, data=0.0)
    original = np.stack([part.original for part in parts], -1)
    resamples = np.stack([part.resamples for part in parts], -1)
    plain, scaled = (Prediction(original * u, resamples * u).summary() for u in (1, [1e6, 1]))
    assert scaled.seed_share == pytest.approx(plain.seed_share)


def test_copies_of_one_network_are_reported():
    (message,) = Prediction(np.ones((2, 3)), np.ones((2, 2, 3))).summary().warnings
    assert "no width" in message


FALLING = list(np.linspace(1, 0.5, 10))
LEVEL = list(0.2 + np.exp(-np.arange(50) / 5))
VANISHING = list(np.exp(-np.arange(50) / 5))


@pytest.mark.parametrize(
    ("curve", "warns"),
    [
        ({"train": FALLING, "val": []}, True),
        ({"train": LEVEL, "val": FALLING}, True),
        ({"train": LEVEL, "val": []}, False),
        ({"train": VANISHING, "val": []}, False),
        ({"train": FALLING, "val": FALLING[::-1]}, False),
        ({"train": FALLING, "val": FALLING, "stopped_early": True}, False),
        ({"train": [], "val": []}, False),
    ],
)
def test_predict_warns_when_members_were_still_improving(X, curve, warns):
    ensemble = CheapEnsemble.from_members([nn.Linear(3, 1)], [[nn.Linear(3, 1)]])
    ensemble._record = TrainingRecord(curves=[curve, curve])
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        ensemble.predict(X)
    found = [(w.category, w.filename, "still improving" in str(w.message)) for w in caught]
    assert found == [(IntervalWarning, __file__, True)] * warns


@pytest.mark.parametrize("repeats_rows", [True, False, None])
def test_networks_that_fit_every_row_are_reported_if_resamples_repeat_rows(build, X, repeats_rows):
    ensemble = build(lambda: torch.nn.Linear(3, 1), 1, 1, 1)
    curves = [{"train": [1.0, 1e-4, 1e-4]}] * 2
    ensemble._record = TrainingRecord(curves=curves, repeats_rows=repeats_rows)
    said = ensemble.predict(X)[:5].summary().warnings
    assert any("fit almost every training row" in text for text in said) == bool(repeats_rows)


def test_an_offset_of_small_subsamples_is_a_note_and_no_warning():
    rng = np.random.default_rng(0)
    outputs = rng.normal(size=(3, 50)), 9 + rng.normal(size=(8, 3, 50))
    whole, quarters = (Prediction(*outputs, scale=scale).summary() for scale in (1, 3**-0.5))
    assert "systematically off" in whole.warnings[0] and not whole.notes
    assert "larger budget" in str(quarters) and not quarters.warnings


def test_on_halves_an_offset_is_reported_where_it_is_left_out(build, X):
    ensemble = build(lambda: torch.nn.Linear(3, 1), 3, 8, 3)
    for member in ensemble.original:
        torch.nn.init.constant_(member.bias, 20)
    ensemble._record = TrainingRecord(repeats_rows=False)
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*systematically")
        prediction = ensemble.predict(X)
        prediction.interval("I_O")
    for call in (lambda: prediction.interval("I_M"), prediction[0].region):
        with pytest.warns(IntervalWarning, match="too narrow: use I_O"):
            call()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("losses", "is_noted"), [([9.0, 5.0, 2.0], True), ([9.0, 2.0, 2.0], False)]
)
def test_undertrained_networks_on_subsamples_get_a_note(losses, is_noted):
    networks = [nn.Linear(1, 1) for _ in range(4)]
    for network, bias in zip(networks, (0.0, 1.0, -1.0, 0.5), strict=True):
        network.load_state_dict({"weight": torch.zeros(1, 1), "bias": torch.tensor([bias])})
    ensemble = CheapEnsemble(networks[:1], [[each] for each in networks[1:]], scale=0.7)
    curves = [{"train": [9.0, 2.0, 2.0]}, *[{"train": losses}] * 3]
    ensemble._record = TrainingRecord(curves=curves)
    prediction = ensemble.predict(torch.zeros(3, 1))
    assert ("more epochs may narrow" in str(prediction.summary())) == is_noted
    prediction.interval("I_M")  # the note is no reason to warn of an offset
