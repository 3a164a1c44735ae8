import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from torch import nn

from cheap_ensemble import CheapEnsemble
from cheap_ensemble.stats import ByGroup, CircularBlocks, Subsample
from cheap_ensemble.tabular import CheapEnsembleClassifier, CheapEnsembleRegressor, _saving

pytestmark = pytest.mark.filterwarnings("ignore::cheap_ensemble.head.IntervalWarning")

VERSION_1 = Path(__file__).parent / "saved_version_1"
VERSION_2 = Path(__file__).parent / "saved_version_2"


@pytest.mark.parametrize(
    "scheme", [None, Subsample(0.7), CircularBlocks(5), Subsample(0.5, of=CircularBlocks(5))]
)
def test_a_loaded_regressor_is_the_same(houses, quick, tmp_path, scheme):
    frame, price = houses
    quick |= {"resampling": scheme, "calibration_fraction": 0.2, "n_members": np.int64(2)}
    model = CheapEnsembleRegressor(**quick).fit(frame, price + 1e9)
    model.save(tmp_path)
    loaded = CheapEnsembleRegressor.load(tmp_path)
    assert {file.suffix for file in tmp_path.iterdir()} == {".json", ".safetensors"}
    assert loaded.get_params() == model.get_params()
    assert list(loaded.feature_names_in_) == list(frame) and loaded.n_epochs_ == 15
    for method in ("predict", "predict_interval", "predict_observation_range"):
        np.testing.assert_array_equal(getattr(loaded, method)(frame), getattr(model, method)(frame))


@pytest.mark.parametrize(
    "labels",
    [
        np.array([False, True]),
        np.array([3, 7], dtype=np.int8),
        np.array(["é", "=1"]),
        np.array(["1", "02"], dtype=object),
        np.array([["a", "x"], ["b", "y"]]),
    ],
)
def test_a_loaded_classifier_keeps_its_labels_and_their_type(houses, quick, tmp_path, labels):
    frame, price = houses
    model = CheapEnsembleClassifier(**quick).fit(frame, labels[(price > 22).astype(int)])
    model.save(tmp_path)
    loaded = CheapEnsembleClassifier.load(tmp_path)
    np.testing.assert_array_equal(loaded.predict(frame), model.predict(frame), strict=True)
    np.testing.assert_array_equal(loaded.predict_interval(frame), model.predict_interval(frame))


def test_a_loaded_model_does_not_refit_without_its_groups(houses, quick, tmp_path):
    scheme = ByGroup(np.arange(160) // 4)
    CheapEnsembleRegressor(**quick, resampling=scheme).fit(*houses).save(tmp_path)
    with pytest.raises(TypeError, match="by_group"):
        CheapEnsembleRegressor.load(tmp_path).fit(*houses)


@pytest.mark.parametrize("kind", [CheapEnsembleRegressor, CheapEnsembleClassifier])
def test_folders_of_version_1_still_open(kind, tmp_path):
    name = kind.__name__.removeprefix("CheapEnsemble").lower()
    recorded = json.loads((VERSION_1 / "answers.json").read_text())
    model = kind.load(VERSION_1 / name)
    if name == "classifier":
        model.set_params(probability_scale="logit")
    model.save(tmp_path)
    for each in (model, kind.load(tmp_path)):
        found = each.predict_interval(pd.DataFrame(recorded["rows"]))
        np.testing.assert_allclose(found, recorded[name], rtol=1e-9)


@pytest.mark.parametrize("kind", [CheapEnsembleRegressor, CheapEnsembleClassifier])
def test_folders_of_version_2_still_open(kind):
    """Never save these again. The answers are from float64, and the networks run in float32."""
    name = kind.__name__.removeprefix("CheapEnsemble").lower()
    recorded = json.loads((VERSION_2 / "answers.json").read_text())
    model, rows = kind.load(VERSION_2 / name), pd.DataFrame(recorded["rows"])
    np.testing.assert_allclose(model.predict_interval(rows), recorded[name], rtol=1e-4)
    if name == "regressor":
        assert model.network_ == "curves"
        found = model.predict_observation_range(rows, 0.8)
        np.testing.assert_allclose(found, recorded["ranges"], rtol=1e-4)


def test_other_folders_are_refused_with_the_reason(tmp_path, monkeypatch):
    with pytest.raises(ValueError, match="use CheapEnsembleClassifier.load"):
        CheapEnsembleRegressor.load(VERSION_1 / "classifier")
    CheapEnsemble.from_members([nn.Linear(1, 1)], [[nn.Linear(1, 1)]]).save(tmp_path)
    with pytest.raises(ValueError, match="use CheapEnsemble.load"):
        CheapEnsembleRegressor.load(tmp_path)
    with monkeypatch.context() as later_release:
        later_release.setattr(_saving, "FORMAT_VERSION", 99)
        CheapEnsembleRegressor.load(VERSION_1 / "regressor").save(tmp_path)
    with pytest.raises(ValueError, match="version 99.*upgrade"):
        CheapEnsembleRegressor.load(tmp_path)


def test_an_edited_description_is_noticed(tmp_path):
    CheapEnsembleRegressor.load(VERSION_1 / "regressor").save(tmp_path)
    manifest = tmp_path / "ensemble.json"
    manifest.write_text(manifest.read_text().replace("Bath", "Bonn"))
    with pytest.raises(ValueError, match="damaged"):
        CheapEnsembleRegressor.load(tmp_path)
