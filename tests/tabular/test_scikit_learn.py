import subprocess
import sys

import numpy as np
import pytest
import sklearn
from sklearn.compose import make_column_transformer
from sklearn.model_selection import GridSearchCV, GroupKFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler
from sklearn.utils import estimator_checks

from cheap_ensemble.stats import ByGroup
from cheap_ensemble.tabular import CheapEnsembleClassifier, CheapEnsembleRegressor

SMALL = [
    kind(1, 1, max_epochs=8, early_stopping=False, hidden_layer_sizes=(16,), learning_rate=0.05)
    for kind in (CheapEnsembleRegressor, CheapEnsembleClassifier)
]
# As for scikit-learn's own forests: the batches and the resamples are drawn row by row.
NOT_REPEATS = {
    f"check_sample_weight_equivalence_on_{kind}_data": "a weight of 2 is not two rows"
    for kind in ("dense", "sparse")
}


@estimator_checks.parametrize_with_checks(SMALL, expected_failed_checks=lambda _: NOT_REPEATS)
def test_estimator_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize("estimator", SMALL)
def test_column_names_are_checked(estimator):
    estimator_checks.check_dataframe_column_names_consistency(type(estimator).__name__, estimator)


def test_both_estimators_have_the_same_defaults():
    regressor = CheapEnsembleRegressor().get_params()
    own = {"calibration_fraction": None, "target_transform": None}
    assert (
        regressor | {"probability_scale": "asinh"} == CheapEnsembleClassifier().get_params() | own
    )


@pytest.mark.parametrize(
    ("kind", "method"),
    [(CheapEnsembleRegressor, "predict"), (CheapEnsembleClassifier, "predict_proba")],
)
@pytest.mark.parametrize("routing", [False, True])
def test_a_pipeline_gives_intervals(houses, quick, kind, method, routing):
    X, y = houses[0][["area"]], (houses[1] > 22).astype(int)
    with sklearn.config_context(enable_metadata_routing=routing):
        pipeline = make_pipeline(StandardScaler(), kind(**quick)).fit(X, y)
        point, bounds = getattr(pipeline, method)(X, return_interval=True, confidence_level=0.8)
    np.testing.assert_allclose(point, getattr(pipeline, method)(X))
    expected = pipeline[-1].predict_interval(pipeline[0].transform(X), confidence_level=0.8)
    np.testing.assert_array_equal(bounds, expected)


def test_grid_search_over_a_pipeline_with_sparse_output(houses, quick):
    columns = make_column_transformer(
        (OneHotEncoder(), ["town"]), remainder="passthrough", sparse_threshold=1
    )
    pipeline = make_pipeline(columns, CheapEnsembleRegressor(**quick))
    grid = {"cheapensembleregressor__max_epochs": np.array([1, 30])}
    search = GridSearchCV(pipeline, grid, cv=2).fit(*houses)
    assert search.best_estimator_[-1].n_epochs_ == 30
    assert search.best_score_ > 0.9


def test_groups_reach_every_fit_of_a_grid_search(houses, quick, fits):
    groups = np.arange(160) // 4
    with sklearn.config_context(enable_metadata_routing=True):
        search = GridSearchCV(CheapEnsembleRegressor(**quick), {"n_members": [1]}, cv=GroupKFold(2))
        search.fit(*houses, groups=groups)
    schemes = [str(ensemble._record.settings) for *_, ensemble in fits]
    digests = [ByGroup(part).describe()["sha256"] for part in (groups[:80], groups[:80], groups)]
    assert all(digest in scheme for digest, scheme in zip(digests, schemes, strict=True))


def test_the_package_and_its_limits_import_without_torch_or_scikit_learn(child_environment):
    code = (
        "import sys, cheap_ensemble.tabular._limits;"
        "sys.exit('torch' in sys.modules or 'sklearn' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", code], env=child_environment).returncode == 0
