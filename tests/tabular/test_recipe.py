import warnings

import numpy as np
import pytest
from sklearn.base import clone
from sklearn.datasets import load_diabetes
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import RidgeCV
from sklearn.model_selection import cross_val_score

from cheap_ensemble.tabular import CheapEnsembleRegressor
from cheap_ensemble.tabular._pilots import best_epoch, best_network
from cheap_ensemble.tabular._recipe import default_batch_size, default_max_epochs


def test_a_small_noisy_table_is_not_overfitted():
    X, y = load_diabetes(return_X_y=True)
    models = CheapEnsembleRegressor(5, 1, members_per_resample=1, random_state=0), RidgeCV()
    ours, ridge = (
        -cross_val_score(model, X, y, cv=4, scoring="neg_root_mean_squared_error").mean()
        for model in models
    )
    assert ours < 1.05 * ridge


def test_a_clean_signal_trains_long_and_noise_briefly(fits):
    rng = np.random.default_rng(0)
    X = rng.uniform(-2, 2, size=(200, 3))
    clean, noisy = (
        CheapEnsembleRegressor(1, 1, random_state=0).fit(X, y)
        for y in (X[:, 0] * X[:, 1], rng.normal(size=200))
    )
    assert clean.n_epochs_ > 100 and noisy.n_epochs_ < 40
    assert clean.score(X, X[:, 0] * X[:, 1]) > 0.995
    assert {ensemble.engine for *_, ensemble in fits} == {"stacked"}


def test_too_few_epochs_are_reported():
    X = np.random.default_rng(0).uniform(-2, 2, size=(200, 2))
    model = CheapEnsembleRegressor(1, 1, max_epochs=8, random_state=0)
    with pytest.warns(ConvergenceWarning, match="max_epochs=8") as caught:
        model.fit(X, X[:, 0] * X[:, 1])
    assert model.n_epochs_ == 8 and caught[0].filename == __file__
    with warnings.catch_warnings():
        warnings.simplefilter("error", ConvergenceWarning)
        model.fit(X, np.random.default_rng(1).normal(size=200))


def test_a_table_too_small_to_split_is_still_fitted():
    model = CheapEnsembleRegressor(1, 1, random_state=0).fit([[0], [1], [2]], [0, 10, 20])
    np.testing.assert_allclose(model.predict([[0], [2]]), [0, 20], atol=2)


def test_the_pilots_choose_curves_for_a_fast_wave_and_not_for_a_plane(tmp_path):
    rng = np.random.default_rng(0)
    X, noise = rng.uniform(size=(300, 3)), rng.normal(0, 0.3, 300)
    wave, plane = np.cos(22 * X[:, 0]), X.sum(1)
    model = CheapEnsembleRegressor(2, 1, members_per_resample=1, random_state=0)
    chosen = model.fit(X, plane + noise).predict(X)
    assert model.network_ == "plain"
    plain = clone(model).set_params(network="plain").fit(X, plane + noise)
    np.testing.assert_array_equal(chosen, plain.predict(X))
    predicted = model.fit(X, wave + noise).predict(X)
    assert model.network_ == "curves" and np.std(predicted - wave) < 0.15
    model.save(tmp_path)
    np.testing.assert_array_equal(CheapEnsembleRegressor.load(tmp_path).predict(X), predicted)


@pytest.mark.parametrize("columns", [["area", "town", "age"], ["town"]])
def test_curves_take_categories_gaps_and_repeated_values(houses, quick, columns):
    frame, price = houses
    frame = frame.assign(area=frame.area.round(-1))[columns]
    curves, plain = (
        CheapEnsembleRegressor(**quick, network=kind).fit(frame, price).score(frame, price)
        for kind in ("curves", "plain")
    )
    assert curves > plain - 0.02 > 0.2
    with pytest.raises(ValueError, match="network must be .* got 'trees'"):
        CheapEnsembleRegressor(network="trees").fit(frame, price)


def test_curves_must_win_by_more_than_chance():
    def winner(loss, n_held, classifies=False):
        return best_network({"plain": np.ones(9), "curves": np.array(loss)}, n_held, classifies)

    # The margin is 0.6 / sqrt(100) in log-likelihood, which is half the log of 0.1 + squared error.
    assert [winner([1.1 * np.exp(-gain) - 0.1], 100) for gain in (0.11, 0.13)] == [
        "plain",
        "curves",
    ]
    assert [winner([1 - gain], 100, True) for gain in (0.05, 0.07)] == ["plain", "curves"]
    assert winner([0.97], 10_000) == "curves"
    assert (
        best_network({"plain": np.array([0.01]), "curves": np.array([0.001])}, 100, False)
        == "plain"
    )
    assert winner([1.1, 0.7, 1.1], 100) == "plain"


def test_the_best_epoch_is_the_middle_of_the_valley():
    epochs = np.arange(1, 201)
    assert best_epoch(1 + np.log(epochs / 12) ** 2) == pytest.approx(12, rel=0.01)
    assert best_epoch(np.array([1.0, 0.0, 1.0])) == pytest.approx(2)
    flat = np.where((epochs >= 10) & (epochs <= 90), 1.0, 9.0)
    flat[85] = 0.999
    assert best_epoch(flat) == pytest.approx(30, rel=0.05)


@pytest.mark.parametrize(
    ("n_rows", "batch_size", "max_epochs"),
    [(2, 1, 200), (100, 25, 200), (257, 52, 200), (8192, 512, 200), (10**6, 512, 8)],
)
def test_large_tables_get_larger_batches_and_fewer_epochs(n_rows, batch_size, max_epochs):
    assert default_batch_size(n_rows) == batch_size
    assert default_max_epochs(-(-n_rows // batch_size)) == max_epochs


def test_the_last_batch_lacks_fewer_rows_than_there_are_batches():
    for n_rows in [*range(2, 3000), 8191, 8193, 20_000, 10**6 + 1]:
        size = default_batch_size(n_rows)
        n_batches = -(-n_rows // size)
        assert 0 <= n_batches * size - n_rows < n_batches, n_rows
