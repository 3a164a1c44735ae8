import re
import runpy

import accuracy
import numpy as np
import pytest
from coverage_study import runs
from coverage_study.laplace_baseline import laplace_moments
from coverage_study.methods import Answer, Cheap, Percentile, spread
from coverage_study.problems import PROBLEMS
from coverage_study.scores import score
from scipy import stats

from cheap_ensemble.tabular import CheapEnsembleRegressor


def test_scores_by_hand():
    answers = [Answer(*np.array([[p, p], [p - 2, p - 9], [p + 2, p + 9]])) for p in (0, 1, 3)]
    result = score(answers, truth=np.array([4, 4]))
    # The others' means are 2, 1.5 and 0.5: the third narrow interval, [1, 5], misses its own.
    assert result.covers_mean == pytest.approx((5 / 6, 1 / 6))
    assert result.covers_truth == pytest.approx((2 / 3, 1 / 6))
    assert result.width == (11, 0)


def test_the_study_finds_the_coverage_that_theory_gives_for_normal_outputs():
    rng = np.random.default_rng(0)

    def run():
        data = rng.normal(size=200)
        resamples = data + rng.normal(size=(10, 1, 200)) + rng.normal(0, 0.1, (10, 5, 200))
        original = data + rng.normal(0, 0.1, (5, 200))
        singles = data + rng.normal(size=(30, 1, 200))
        return {"original": original, "right": resamples, "right_scale": 1, "singles": singles}

    sample = [run() for _ in range(100)]
    expected = {
        Cheap(): 0.95,
        Cheap("I_M", n_resamples=2): 0.95,
        spread: 2 * stats.t.cdf(1.96 * 0.1, 4) - 1,
    }
    for method, coverage in expected.items():
        found = score(list(map(method, sample)), np.zeros(200)).covers_truth.mean
        assert found == pytest.approx(coverage, abs=0.01)
    # The range of six draws holds a seventh with probability 5/7, and the quantiles lie inside it.
    assert 0.6 < score(list(map(Percentile(6), sample)), np.zeros(200)).covers_truth.mean < 5 / 7
    with pytest.raises(ValueError, match="does not train"):
        Cheap(members_per_resample=6)(sample[0])


@pytest.mark.parametrize("name", PROBLEMS)
def test_targets_scatter_about_the_true_function(name):
    problem = PROBLEMS[name]
    data_sets = [problem.data_set(number) for number in range(100)]
    X, y = (np.concatenate([data[part] for data in data_sets]) for part in (0, 1))
    truth = problem.truth(X)
    assert np.polyfit(truth, y, 1)[0] == pytest.approx(1, abs=0.03)
    assert np.mean(y - truth) == pytest.approx(0, abs=0.03)
    assert X.std() == pytest.approx(problem.features(np.random.default_rng(0), 9999).std(), 0.03)
    neighbours = np.corrcoef((y - truth)[1:], (y - truth)[:-1])[0, 1]
    assert neighbours == pytest.approx({"groups": 7 / 16, "series": 0.7}.get(name, 0), abs=0.03)


def test_the_study_runs_and_resumes(pytestconfig, monkeypatch, capsys, fits):
    script = runpy.run_path(str(pytestconfig.rootpath / "scripts" / "coverage.py"))
    monkeypatch.setattr(runs, "find_spec", lambda name: None)
    arguments = ["--problems", "classes", "series", "--data-sets", "2", "--max-epochs", "1"]
    np.savetxt("table.csv", np.arange(60).reshape(20, 3), delimiter=",", header="a,b,y")
    arguments += ["--forest", "table.csv"]
    assert script["main"]([*arguments, "--seconds", "-1"]) == script["UNFINISHED"]
    assert script["main"](arguments) == 0
    summary = capsys.readouterr().out
    assert "| Members' spread | 5 |" in summary and "| forest-table | 2 |" in summary
    fits.clear()
    assert script["main"]([*arguments, "--details"]) == 0
    assert "| series | bootstrap | I_M | 10 | 1 | 15 |" in capsys.readouterr().out
    assert not fits
    assert runs.recipe_key({"max_epochs": 1}) != runs.recipe_key({})


def test_laplace_gives_a_linear_models_textbook_standard_error(quick):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(400, 1))
    y = 50 + 30 * X[:, 0] + rng.normal(0, 10, 400)
    model = CheapEnsembleRegressor(**quick | {"hidden_layer_sizes": ()}).fit(X, y)
    mean, deviation = laplace_moments(model, X, y, np.array([[0.0], [2.0]]), "all")
    np.testing.assert_allclose(mean, [50, 110], atol=3)
    np.testing.assert_allclose(deviation, 10 * np.sqrt(np.array([1, 5]) / 400), rtol=0.15)


def test_accuracy_reads_a_folder_and_finds_the_noise_level(tmp_path, monkeypatch, capsys, quick):
    rng = np.random.default_rng(0)
    x = rng.normal(size=1000)
    table = np.column_stack([x, 5 * x + rng.normal(size=1000)])
    np.savetxt(tmp_path / "line.csv", table, delimiter=",", header="x,y", comments="")
    np.savetxt(tmp_path / "line.test-rows.txt", np.arange(600).reshape(2, -1), fmt="%d")
    monkeypatch.setattr(
        accuracy, "CheapEnsembleRegressor", lambda **given: CheapEnsembleRegressor(**quick | given)
    )
    for extra in ([], ["--ranges"]):
        accuracy.main(["--data", str(tmp_path), "--only", "line", *extra])
    figures = dict(re.findall(r"  (.+): ([\d.]+) ±", capsys.readouterr().out))
    assert float(figures["RMSE"]) == pytest.approx(1, abs=0.1)
    assert float(figures["coverage at 0.9"]) == pytest.approx(0.9, abs=0.06)
