"""Quick, seeded versions of the paper's studies."""

from dataclasses import replace
from functools import partial

import numpy as np
import pytest
import reproduce
from scipy.optimize import minimize
from studies import deep_ensemble, queueing, regression
from studies.comparison import compare, paper_table, report
from studies.methods import baseline
from studies.study import Interval, Study
from studies.tables import TABLES


@pytest.mark.parametrize(
    ("name", "repetitions"),
    [("quantile", 200), ("elementary", 100), ("queue", 50), ("optimality-gap", 50)],
)
def test_a_short_run_agrees_with_the_paper(name, repetitions):
    study = reproduce.STUDIES[name]
    results = study.run(repetitions, seed=0)
    if name == "queue":  # the paper's two baseline columns are each other's
        other = {"basic": "percentile", "percentile": "basic"}
        results = [[i._replace(method=other.get(i.method, i.method)) for i in r] for r in results]
    comparisons = [
        c for c in compare(study, results) if c.paper_coverage and c.case != "interarrival times"
    ]
    assert len(comparisons) >= 17
    # Up to 84 figures are compared at once, so each gets four standard errors.
    for c in comparisons:
        p = c.paper_coverage
        error = np.sqrt(p * (1 - p) * (1 / repetitions + 1 / 1000))
        assert c.covered.mean() == pytest.approx(p, abs=4 * error), c
        if c.paper_width:
            margin = 0.005 + 4 * c.widths.std() * np.sqrt(1 / repetitions + 1 / 1000)
            assert c.widths.mean() == pytest.approx(c.paper_width, abs=margin), c


@pytest.mark.parametrize(
    ("study", "options", "repetitions"),
    [(regression.LINEAR, {"n_features": 5}, 200), (regression.LOGISTIC, {}, 80)],
)
def test_small_regressions_cover_where_the_basic_bootstrap_fails(study, options, repetitions):
    small = replace(study, experiment=partial(study.experiment, n_rows=4000, **options))
    comparisons = compare(small, small.run(repetitions, seed=0))
    floor = 0.95 - 4 * np.sqrt(0.95 * 0.05 / repetitions)
    for case in regression.SCHEMES:
        coverage = {
            (c.method, c.n_resamples): c.covered.mean() for c in comparisons if c.case == case
        }
        assert min(coverage["cheap", 1], coverage["cheap", 5]) > floor
        assert coverage["basic", 2] < 0.6


def test_the_weighted_fits_match_general_solvers():
    rng = np.random.default_rng(0)
    x, weights = regression.student_t3((500, 10), rng), rng.integers(1, 4, size=500)
    y = (x @ regression.LOGISTIC_COEFFICIENTS + rng.logistic(size=500) > 0).astype(np.float32)
    rows, labels = x.repeat(weights, 0).astype(float), y.repeat(weights)
    expected = np.linalg.lstsq(rows, labels)[0][0]
    assert regression.least_squares(x, y, weights) == pytest.approx(expected, abs=1e-5)
    best = minimize(lambda b: np.logaddexp(0, (1 - 2 * labels) * (rows @ b)).sum(), np.zeros(10))
    assert regression.logistic_fit(x, y, weights) == pytest.approx(best.x[0], abs=1e-4)


def test_the_exact_mean_wait_matches_simulation():
    rng = np.random.default_rng(0)
    services, gaps = rng.exponential(size=(2, 30_000, 9))
    waits = list(map(queueing.mean_wait, services / 1.1, gaps))
    assert queueing.exact_mean_wait() == pytest.approx(np.mean(waits), abs=0.02)


def test_a_narrow_deep_ensemble_learns_and_its_widths_are_plotted(tmp_path):
    experiment = partial(deep_ensemble.deep_ensemble, width=16, n_resamples=3)
    study = replace(deep_ensemble.DEEP_ENSEMBLE, experiment=experiment)
    results = study.run(2, seed=0)
    comparisons = compare(study, results)
    by_key = {(c.case, c.method, c.n_resamples): c for c in comparisons}
    spread = by_key["100 points, true function", "I_O", 3]
    assert spread.covered.mean() > 0.8 and spread.widths.mean() < 3
    deep_ensemble.plot_widths(comparisons, tmp_path / "widths.png")
    assert (tmp_path / "widths.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("name", TABLES)
def test_tables_match_to_the_papers_rounding_or_simulation_noise(name):
    for row in paper_table(name.replace("-", "_")):
        n_resamples = int(row.pop("n_resamples"))
        for column, figure in row.items():
            if figure:
                rounding = 0.51 * 10.0 ** -len(figure.split(".")[1])
                noise = 0.006 * float(figure) if column.startswith("I_O") else 0
                ours = TABLES[name](n_resamples, column)
                assert ours == pytest.approx(float(figure), abs=max(rounding, noise))


def test_hand_computed_baselines():
    deviations = np.array([-1.0, 2, 5])
    assert baseline("basic", 10, deviations) == (5, 11)
    assert baseline("percentile", 10, deviations) == (9, 15)
    assert baseline("standard error", 10, deviations) == pytest.approx((4.120108, 15.879892))


def test_a_disagreement_is_reported():
    study = Study("quantile", None, {"exponential": 0})
    results = [[Interval("exponential", "cheap", 5, low, low + 2)] for low in [-1, 1] * 50]
    text = report(compare(study, results))
    assert "0.500 ± 0.098" in text and "coverage, width" in text and "0 of 1 coverages" in text


def test_kept_repetitions_are_reused(tmp_path, capsys):
    command = ["optimality-gap", "--repetitions", "2"]
    reproduce.main(command)
    fresh = capsys.readouterr().out
    reproduce.main([*command, "--keep", str(tmp_path)])
    assert capsys.readouterr().out == fresh
    study = replace(reproduce.OPTIMALITY_GAP, experiment=pytest.fail)
    assert report(compare(study, study.run(2, 0, tmp_path))) == fresh.strip()


@pytest.mark.parametrize(
    "command", [["queue", "--repetitions", "1"], ["deep-ensemble", "--plot", "x.doc"], ["cubic"]]
)
def test_bad_commands_stop_at_once(command):
    with pytest.raises(SystemExit, match="2"):
        reproduce.main(command)
