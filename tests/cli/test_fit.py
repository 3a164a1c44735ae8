import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from cheap_ensemble import stats
from cheap_ensemble.cli._model_folder import load_schema
from cheap_ensemble.tabular import CheapEnsembleRegressor

HOUSES = "houses.csv --target price --out model"


@pytest.fixture
def fits(monkeypatch):
    """The resampling scheme and rows of each regressor that is fitted."""
    seen, real = [], CheapEnsembleRegressor.fit

    def recording(self, X, y):
        seen.append((self.resampling, X))
        return real(self, X, y)

    monkeypatch.setattr(CheapEnsembleRegressor, "fit", recording)
    return seen


def test_fit_reports_columns_and_errors_and_saves_a_model_of_all_rows(fit, houses, fits):
    result = fit(f"{HOUSES} --test-fraction 0.25")
    assert re.search(r"id +left out +ID-like", result.out)
    assert re.search(r"zone +categories +2: '01', '02'", result.out)
    assert "30 rows (at random), from a second ensemble" in result.out
    assert [len(X) for _, X in fits] == [120, 90]
    rmse = dict(re.findall(r"price +(\w+).*? +([\d.]+) +[\d.]+ +\S+\n", result.out))
    assert 3 < float(rmse["linear"]) < 7  # the noise is 5
    assert float(rmse["ensemble"]) < 15 and 60 < float(rmse["mean"]) < 110
    assert float(rmse["linear"]) < float(rmse["boosting"]) < float(rmse["mean"]) / 2
    assert "Training" in result.err and "Training" not in result.out
    assert {file.suffix for file in Path("model").rglob("*.*")} == {".json", ".safetensors"}


def test_the_command_gives_what_the_estimator_gives(fit, run, houses):
    fit(f"{HOUSES} --seed 3 --hidden-layer-sizes 8 4")
    estimator = CheapEnsembleRegressor(
        2, 3, max_epochs=20, early_stopping=False, hidden_layer_sizes=(8, 4), random_state=3
    )
    X = houses[["area", "zone"]]
    expected = estimator.fit(X, houses["price"]).predict_ensemble(X).to_frame()
    pd.testing.assert_frame_equal(run("predict model houses.csv").table(), expected, rtol=1e-9)


@pytest.mark.filterwarnings("ignore::cheap_ensemble.tabular.ColumnWarning")
def test_the_command_and_the_estimator_read_a_messy_table_alike(fit, run, houses):
    rng = np.random.default_rng(0)
    houses.drop(columns="zone").assign(
        id=np.arange(120),
        customer=[f"C{n}" for n in range(120)],
        sold=pd.date_range("2022-01-01", periods=120, freq="125h").strftime("%d/%m/%Y %H:%M"),
        listed=pd.date_range("2021-01-01", periods=120).strftime("%Y%m%d"),
        children=rng.choice(["0", "1", "2", "3+"], 120),
        fee=[f"${n:,}.50" if n % 7 else "?" for n in rng.integers(500, 5000, 120)],
    ).to_csv("houses.csv", index=False)
    report = fit(f"{HOUSES} --test-fraction 0.2").out
    assert re.search(r"sold +dates +2022-01-01 to .*; trend, month, weekday, hour", report)
    assert re.search(r"price +boosting", report)
    X = pd.read_csv("houses.csv")
    estimator = CheapEnsembleRegressor(2, 3, max_epochs=20, early_stopping=False, random_state=0)
    estimator.fit(X, X.pop("price"))
    expected = estimator.predict_ensemble(X).to_frame()
    pd.testing.assert_frame_equal(run("predict model houses.csv").table(), expected, rtol=1e-9)


def test_a_skewed_target_gets_a_hint_and_then_positive_bounds(fit, run, houses):
    rent = np.exp(houses["area"] / 25 + np.random.default_rng(0).normal(size=120))
    houses.assign(price=rent).to_csv("houses.csv", index=False)
    hinted = fit(HOUSES).err
    assert "--target-transform log" in hinted and "target_transform" not in hinted
    result = fit(
        f"{HOUSES} --overwrite --target-transform log "
        "--calibration-fraction 0.2 --test-fraction 0.2"
    )
    assert "geometric mean" in result.out and "skewed" not in result.err
    assert (run("predict model houses.csv --observation-range 0.9").table() > 0).all(axis=None)


def test_a_budget_says_what_it_chose(run, houses):
    report = run(f"fit {HOUSES} --budget 2 --max-epochs 20 --early-stopping false").out
    assert re.search(r"1 network on the data .*--budget 2: subsamples of \d+%", report)
    assert "Held-out error on 24 rows" in report
    assert run("predict model houses.csv").table().notna().all(axis=None)


def test_too_many_inputs_are_refused_as_a_fault_of_the_table(fit, fits):
    columns = {f"c{n}": [f"k{row // 2}" for row in range(512)] for n in range(80)}
    pd.DataFrame(columns | {"y": np.arange(512) / 2}).to_csv("wide.csv", index=False)
    result = fit("wide.csv --target y --out model", 1)
    assert "wide.csv: the columns make 20,480 network inputs" in result.err and not fits


def test_a_european_export_gives_the_same_model(fit, run, houses):
    houses.rename(columns=str.upper).to_csv("eu.csv", sep=";", decimal=",", encoding="utf-16")
    fit(HOUSES)
    fit("eu.csv --target price --out eu")
    assert run("predict eu houses.csv").out == run("predict model eu.csv").out


def test_several_targets_get_their_own_columns(fit, run, houses):
    houses.assign(**{"=rent": houses["area"] / 10}).to_csv("two.csv", index=False)
    report = fit("two.csv --target price --target =rent --out model --test-fraction 0.2").out
    assert re.search(r"=rent +linear \(ridge\) +\S+ +\S+ +1.000", report)
    table = run("predict model houses.csv").table()
    assert list(table)[::5] == ["price_prediction", "'=rent_prediction"]
    assert np.corrcoef(table["'=rent_i_m_high"], houses["area"])[0, 1] > 0.95


def test_classes_get_probabilities_with_intervals(fit, run, houses):
    size = np.select([houses["area"] < 80, houses["area"] > 120], ["-small", "large"], "None")
    houses.assign(price=size).to_csv("sizes.csv", index=False)
    report = fit("sizes.csv --target price --out model --test-fraction 0.2 --plot p.svg").out
    assert "at random within strata" in report and "linear (logistic)" in report
    table = run("predict model houses.csv").table().fillna("None")
    assert (table["prediction"].str.lstrip("'") == size).mean() > 0.85
    assert "'-small" in set(table["prediction"])
    np.testing.assert_allclose(table[["p_-small", "p_None", "p_large"]].sum(axis=1), 1)
    ordered = table[["p_large_i_o_low", "p_large", "p_large_i_o_high"]].to_numpy()
    assert (np.diff(ordered, prepend=0, append=1) >= 0).all()
    assert Path("p.svg").read_text().count("P(price = ") == 3


def test_groups_are_drawn_and_held_out_whole(fit, houses, fits):
    site = np.arange(120) % 15
    houses.assign(site=site).to_csv("houses.csv", index=False)
    assert "24 rows (whole groups)" in fit(f"{HOUSES} --group site --test-fraction 0.2").out
    (scheme, X), (second_scheme, second) = fits
    assert scheme == stats.ByGroup(site) and "site" not in X
    assert set(np.bincount(site[second.index])) == {0, 8}
    assert second_scheme == stats.ByGroup(site[second.index])


def test_a_series_is_sorted_and_its_end_is_held_out(fit, houses, fits):
    days = pd.date_range("2024-01-01", periods=120)[::-1]
    houses.assign(day=days).to_csv("houses.csv", index=False)
    report = fit(f"{HOUSES} --order-by day --block-length 6 --test-fraction 0.25").out
    assert "30 rows (the end of the series)" in report
    assert fits[0][0] == stats.CircularBlocks(6)
    np.testing.assert_array_equal(fits[1][1]["area"], houses["area"][::-1][:90])


def test_strata_and_subsamples_reach_the_estimator(fit, houses, fits):
    fit(f"{HOUSES} --stratify zone")
    fit(f"{HOUSES} --overwrite --subsample-fraction 0.7")
    assert [s for s, _ in fits] == [stats.Stratified(houses["zone"]), stats.Subsample(0.7)]


def test_a_tiny_table_is_fitted_without_a_held_out_error(fit, houses):
    houses[:8].to_csv("houses.csv", index=False)
    assert "needs at least 20 rows" in fit(f"{HOUSES} --test-fraction 0.2").out


def test_divergence_is_a_message_and_saves_nothing(fit, houses):
    assert "lower --learning-rate" in fit(f"{HOUSES} --learning-rate 1e12 --weight-decay 0", 1).err
    assert not Path("model").exists()


def test_a_model_is_replaced_only_when_asked_and_nothing_else_ever(fit, houses):
    fit(HOUSES)
    before = Path("model/table.json").read_text()
    assert "pass --overwrite" in fit(f"{HOUSES} --ignore zone", 1).err
    assert "learning_rate" in fit(f"{HOUSES} --ignore zone --overwrite --learning-rate=-1", 1).err
    Path("model/notes.txt").write_text("mine")
    assert "'notes.txt', which fit will not delete" in fit(f"{HOUSES} --overwrite", 1).err
    assert Path("model/table.json").read_text() == before
    Path("model/notes.txt").unlink()
    fit(f"{HOUSES} --ignore zone --overwrite")
    assert [column.name for column in load_schema("model").features] == ["area"]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("nowhere.csv --target price --out model", "nowhere.csv: No such file"),
        (". --target price --out model", "Is a directory"),
        ("houses.csv --target prize --out model", "houses.csv: no column 'prize' for --target"),
        ("houses.csv --target price --out houses.csv --overwrite", "houses.csv is a file"),
        ("houses.csv --target price --out houses.csv/model", "no folder can be made"),
        ("houses.csv --target price --out . --overwrite", "is the current folder"),
        ("houses.csv --target zone --out model --calibration-fraction 0.2", "is for regression"),
        (f"{HOUSES} --target-transform log", "needs values above 0, and 'price' has"),
        (f"{HOUSES} --resampling stratified", "needs --stratify COLUMN"),
        (f"{HOUSES} --block-length 500", "must be below the 120 rows"),
        (f"{HOUSES} --plot plot.doc", "--plot must end in .png, .svg, .pdf"),
        (f"{HOUSES} --plot nowhere/plot.png", "the folder nowhere does not exist"),
        (f"{HOUSES} --plot model/plot.png", "outside the model's folder"),
        (f"{HOUSES} --plot plot.png --plot-along zone", "numeric features ('area'), got 'zone'"),
    ],
)
def test_mistakes_are_refused_before_training(fit, houses, fits, line, message):
    assert message in fit(line, 1).err
    assert fits == [] and [path.name for path in Path().iterdir()] == ["houses.csv"]
