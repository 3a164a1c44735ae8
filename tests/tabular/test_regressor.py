import random

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.stats import t
from sklearn.base import clone

from cheap_ensemble.plan import MemberCounts
from cheap_ensemble.stats import Bootstrap, ByGroup, CircularBlocks, Subsample
from cheap_ensemble.tabular import CheapEnsembleRegressor, ColumnWarning, ExtrapolationWarning

pytestmark = pytest.mark.filterwarnings("ignore::cheap_ensemble.head.IntervalWarning")


def test_numbers_categories_and_gaps_are_all_learned(houses, quick):
    frame, price = houses
    model = CheapEnsembleRegressor(**quick | {"max_epochs": 40}).fit(frame[:120], price[:120])
    assert np.sqrt(np.mean((model.predict(frame[120:]) - price[120:]) ** 2)) < 1.5


@pytest.mark.parametrize(("scheme", "scale"), [(None, 1), (Subsample(0.8), 2)])
def test_intervals_follow_the_formulas_in_the_targets_units(houses, quick, scheme, scale):
    frame, price = houses
    model = CheapEnsembleRegressor(**quick, resampling=scheme).fit(frame, price)
    point, means = model.predict(frame), model.predict_ensemble(frame).resamples.numpy().mean(1)
    half = scale * t.ppf(0.975, 3) * np.sqrt(((means - point) ** 2).mean(0))
    np.testing.assert_allclose(model.predict_interval(frame), [point - half, point + half])
    low, high = model.predict_interval(frame, "I_M", 0.9, "less")
    np.testing.assert_allclose(high, point + scale * t.ppf(0.9, 2) * means.std(0, ddof=1))
    assert np.isneginf(low).all()


@pytest.mark.parametrize(("offset", "unit"), [(1e12, 1), (0, 1e-30), (0, 1e100)])
def test_a_change_of_units_changes_nothing_else(houses, quick, offset, unit):
    frame, price = houses
    expected = CheapEnsembleRegressor(**quick).fit(frame, price).predict_interval(frame)
    moved = frame.assign(area=frame.area * unit + offset)
    model = CheapEnsembleRegressor(**quick).fit(moved, price * unit + offset)
    found = (np.array(model.predict_interval(moved)) - offset) / unit
    np.testing.assert_allclose(found, expected, atol=0.01)


def test_each_resample_refits_scaling_and_imputation(houses, quick, fits):
    CheapEnsembleRegressor(**quick).fit(*houses)
    (((inputs, targets), _, ensemble),) = fits
    plan = MemberCounts(2, 3, None, None, seed=0).plan(160)
    for group, (member, _) in enumerate([ensemble.original, *ensemble.resamples]):
        rows = plan.rows(group)
        np.testing.assert_allclose(member.fill, np.nanmean(inputs[rows], 0), atol=1e-6)
        np.testing.assert_allclose(member.scale[:2], np.nanstd(inputs[rows, :2], 0), rtol=1e-5)
        np.testing.assert_allclose(member.target_scale, targets[rows].std(), rtol=1e-5)


def test_several_targets_keep_their_own_units(houses, quick):
    frame, price = houses
    targets = pd.DataFrame({"price": price, "tiny": frame.area * 1e-9, "fixed": 7.0})
    model = CheapEnsembleRegressor(**quick, calibration_fraction=0.2).fit(frame, targets)
    point = model.predict(frame)
    assert (np.abs(point - targets).mean()[:2] < 0.2 * targets.std()[:2]).all()
    for low, high in (model.predict_interval(frame), model.predict_observation_range(frame)):
        assert ((low < point) & (point < high))[:, :2].all()
        assert (low[:, 2] == 7).all() and (high[:, 2] == 7).all()


def test_a_constant_target_is_named_and_no_network_is_blamed(houses, quick, recwarn):
    model = CheapEnsembleRegressor(**quick).fit(houses[0], np.full(160, 7.0))
    assert (np.array(model.predict_interval(houses[0])) == 7).all()
    assert [str(w.message)[:19] for w in recwarn] == ["y is 7 in every row"]


def test_a_log_target_gives_the_exponential_of_the_model_of_its_logarithm(houses, quick):
    frame, logs = houses[0], houses[1] / 3
    quick |= {"calibration_fraction": 0.2}
    plain = CheapEnsembleRegressor(**quick).fit(frame, logs)
    model = CheapEnsembleRegressor(**quick, target_transform="log").fit(frame, np.exp(logs))
    for method in ("predict", "predict_interval", "predict_observation_range"):
        found, expected = (getattr(each, method)(frame) for each in (model, plain))
        np.testing.assert_allclose(found, np.exp(expected), rtol=1e-5)
    prediction, point = model.predict_ensemble(frame), model.predict(frame)
    np.testing.assert_allclose(prediction[:5].to_frame()["prediction"], point[:5])
    assert float(prediction.apply(torch.sum).point) == pytest.approx(point.sum())
    assert prediction[:1].region().contains(point[:1])
    with pytest.raises(ValueError, match="needs y above 0, got 0 in row 3"):
        model.fit(frame, np.where(np.arange(160) == 3, 0, logs))
    with pytest.raises(ValueError, match="needs y above 0, got -1"):
        model.calibrate(frame, np.full(160, -1))
    with pytest.warns(ColumnWarning, match='skewed.*target_transform="log"'):
        plain.fit(frame, np.exp(logs))


def test_a_budget_chooses_counts_that_cost_it_and_subsamples_whole_groups(houses, quick, fits):
    settings = {key: quick[key] for key in quick if not key.startswith("n_")}
    model = clone(CheapEnsembleRegressor(**settings, budget=4))
    model.fit(*houses, groups=np.arange(160) // 2)
    ensemble = fits[-1][-1]
    share = ensemble.scale**2 / (1 + ensemble.scale**2)
    assert 3 < len(ensemble.original) + share * sum(map(len, ensemble.resamples)) <= 4.1
    assert "by_group" in str(ensemble._record.settings) and "budget=4" in model.budget_choice_
    assert model.get_params()["n_members"] == 5
    with pytest.raises(ValueError, match="budget=4 .* n_members=3"):
        model.set_params(n_members=3).fit(*houses)


@pytest.mark.parametrize("with_kernel", [True, False])
def test_a_row_gets_the_same_digits_alone_and_among_many(houses, quick, monkeypatch, with_kernel):
    if not with_kernel:
        monkeypatch.setattr("cheap_ensemble.tabular._forward.perceptron_outputs", lambda *_: None)
    model = CheapEnsembleRegressor(**quick | {"hidden_layer_sizes": (64, 64)}).fit(*houses)
    many = model.predict(pd.concat([houses[0]] * 15)).reshape(15, 160)
    assert (many == many[0]).all() and model.predict(houses[0][7:8]) == many[0, 7]


def test_single_precision_agrees_with_double_and_falls_back_to_it_on_overflow(houses, quick):
    model = CheapEnsembleRegressor(**quick).fit(*houses)
    for member in model._ensemble.original:
        member.target_scale.mul_(1e12)
    frame = houses[0][:20].assign(area=[1e29, *houses[0].area[1:20]])
    with pytest.warns(ExtrapolationWarning):
        single = model.predict(frame)
        model._ensemble.double()
        double = model.predict(frame)
    assert abs(single[0]) > 1e39
    np.testing.assert_allclose(single, double, rtol=1e-6, atol=1e-6 * double[1:].std())


def test_a_seed_decides_the_model_and_global_generators_are_left_alone(houses, quick):
    def states():
        return random.getstate(), np.random.get_state()[1].tolist(), torch.get_rng_state().tolist()

    before = states()
    first, again, other, fresh, fresher = (
        CheapEnsembleRegressor(**quick | {"random_state": seed}).fit(*houses).predict(houses[0])
        for seed in (1, 1, 2, None, None)
    )
    assert (first == again).all() and (first != other).all() and (fresh != fresher).all()
    assert states() == before


def test_the_prediction_does_not_depend_on_the_resamples(houses, quick):
    quick |= {"early_stopping": True}
    full = CheapEnsembleRegressor(**quick).fit(*houses)
    least = CheapEnsembleRegressor(**quick | {"n_resamples": 1}, members_per_resample=1)
    frame = houses[0]
    np.testing.assert_allclose(least.fit(*houses).predict(frame), full.predict(frame), atol=1e-3)


def test_groups_widen_the_interval_to_that_of_the_groups_mean(quick):
    """With 12 copies of each row, rows as the unit make the interval sqrt(12) times too narrow."""
    groups = np.repeat(np.arange(30), 12)
    X, y = np.zeros((360, 1)), np.random.default_rng(0).normal(size=30)[groups]
    model = CheapEnsembleRegressor(**quick | {"n_resamples": 40}, members_per_resample=1)
    by_row, by_group = (
        float(model.fit(X, y, groups=g).predict_ensemble(X[:1]).standard_error())
        for g in (None, groups)
    )
    assert by_row == pytest.approx(y.std() / np.sqrt(360), rel=0.35)
    assert by_group == pytest.approx(y.std() / np.sqrt(30), rel=0.35)


def test_observation_ranges_cover_new_rows(quick):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(7000, 2))
    y = 100 + 5 * X[:, 0] + rng.normal(size=7000)
    inside = CheapEnsembleRegressor(**quick, calibration_fraction=0.75).fit(X[:2000], y[:2000])
    outside = CheapEnsembleRegressor(**quick).fit(X[:500], y[:500])
    for model in (inside, outside.calibrate(X[500:2000], y[500:2000])):
        low, high = model.predict_observation_range(X[2000:], coverage=0.8)
        assert np.mean((low <= y[2000:]) & (y[2000:] <= high)) == pytest.approx(0.8, abs=0.035)
        assert np.mean(high - low) == pytest.approx(2 * 1.2816, rel=0.1)


def test_observation_ranges_say_what_they_lack(houses, quick):
    frame, price = houses
    model = CheapEnsembleRegressor(**quick, calibration_fraction=0.1).fit(frame, price)
    with pytest.raises(ValueError, match="at least 19 calibration rows, got 16"):
        model.predict_observation_range(frame)
    model.set_params(calibration_fraction=0).fit(frame, price)
    with pytest.raises(ValueError, match="calibration_fraction"):
        model.predict_observation_range(frame, 0.5)


@pytest.mark.parametrize("scheme", [Bootstrap(), CircularBlocks(), ByGroup(np.arange(120) // 4)])
def test_held_out_rows_are_apart_and_respect_groups_and_time(quick, fits, scheme):
    X = np.arange(120.0)[:, None]
    quick |= {"early_stopping": True, "resampling": scheme, "calibration_fraction": 0.2}
    model = CheapEnsembleRegressor(**quick).fit(X, np.random.default_rng(0).normal(size=120))
    (column,) = model._encoder.numbers

    def rows(data):
        return np.rint(data[0][:, 0] * column.spread + column.centre).astype(int)

    *pilots, (data, _, _) = fits
    trained = rows(data)
    assert len(set(trained)) == len(trained) == 96 and len(pilots) == 6
    splits = [(rows(kept), rows(held)) for kept, held, _ in pilots]
    assert all(sorted([*kept, *held]) == list(trained) for kept, held in splits)
    for kept, held in [*splits, (trained, np.setdiff1d(np.arange(120), trained))]:
        assert (kept.max() < held.min()) == isinstance(scheme, CircularBlocks)
        if not isinstance(scheme, CircularBlocks):
            assert set(kept // 4).isdisjoint(held // 4) == isinstance(scheme, ByGroup)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("n_members", 0),
        ("n_resamples", 1.5),
        ("members_per_resample", -1),
        ("resampling", "blocks"),
        ("resampling", Subsample(0.05)),
        ("hidden_layer_sizes", (8, 0)),
        ("learning_rate", float("nan")),
        ("weight_decay", -1),
        ("batch_size", 0),
        ("max_epochs", 0),
        ("early_stopping", "no"),
        ("validation_fraction", 20),
        ("validation_fraction", 0.999),
        ("calibration_fraction", 1),
        ("calibration_fraction", 0.999),
        ("random_state", -1),
        ("budget", 1.5),
        ("target_transform", "sqrt"),
    ],
)
def test_a_bad_parameter_is_named_before_any_training(houses, fits, name, value):
    with pytest.raises((TypeError, ValueError), match=name):
        CheapEnsembleRegressor(**{name: value}).fit(*houses)
    assert not fits


@pytest.mark.parametrize(
    ("y", "message"),
    [
        ([1, 2, np.nan], "missing value .* row 2"),
        (pd.array([1, None, 3]), "missing value .* row 1"),
        (np.ma.array([1, 2, 3], mask=[1, 0, 0]), "missing value .* row 0"),
        ([1, np.inf, 3], "finite"),
        (["a", "b", "c"], "CheapEnsembleClassifier"),
        ([1, 2], r"\(3,\)"),
    ],
)
def test_bad_targets(y, message):
    with pytest.raises(ValueError, match=message):
        CheapEnsembleRegressor().fit([[1], [2], [3]], y)


def test_groups_and_a_scheme_exclude_each_other(houses):
    with pytest.raises(ValueError, match="either groups or resampling"):
        CheapEnsembleRegressor(resampling=Subsample()).fit(*houses, groups=np.arange(160))


def test_a_refit_that_fails_leaves_the_model_whole(houses, quick):
    frame, price = houses
    model = CheapEnsembleRegressor(**quick).fit(frame, price)
    before = model.predict(frame)
    with pytest.raises(ValueError, match="infinity"):
        model.fit(pd.DataFrame({"other": [1, np.inf]}), [1, 2])
    assert (model.predict(frame) == before).all()
