import io
import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from cheap_ensemble.cli._table import table
from cheap_ensemble.tabular import CheapEnsembleRegressor

COLUMNS = ["prediction", "i_o_low", "i_o_high", "i_m_low", "i_m_high"]
SAVED = Path(__file__).parent / "saved"


@pytest.fixture
def small_chunks(monkeypatch):
    monkeypatch.setattr(table, "_MOST_ROWS", 50)
    monkeypatch.setattr(table, "_FEWEST_ROWS", 50)


def test_rows_keep_their_order_and_ids_across_chunks(run, model, houses, small_chunks):
    shuffled = houses.sample(frac=1, random_state=0)
    shuffled[["zone", "id", "area"]].to_csv("new.csv", index=False)
    result = run(f"predict {model} new.csv --keep ID").table()
    assert list(result) == ["id", *COLUMNS] and list(result["id"]) == list(shuffled["id"])
    expected = CheapEnsembleRegressor.load(model / "estimator").predict(shuffled[["area", "zone"]])
    np.testing.assert_allclose(result["prediction"], expected, rtol=1e-9)


def test_text_is_defused_and_negative_numbers_are_not(run, model):
    Path("new.csv").write_text("@id,area,zone\n=cmd(),40,02\n-7,40,2\n")
    header, first, second = run(f"predict {model} new.csv --keep @id").out.splitlines()
    assert header.startswith("'@id,prediction")
    assert first.startswith("'=cmd(),-") and second.startswith("-7,-")


def test_levels_bounds_and_ranges_are_the_estimators(run, model, houses):
    options = "--confidence-level 0.8 --alternative less --observation-range 0.9"
    result = run(f"predict {model} houses.csv {options}").table()
    estimator, X = CheapEnsembleRegressor.load(model / "estimator"), houses[["area", "zone"]]
    assert result["i_m_low"].isna().all()
    np.testing.assert_allclose(
        result["i_m_high"], estimator.predict_interval(X, "I_M", 0.8, "less").high
    )
    np.testing.assert_allclose(
        result[["observation_low", "observation_high"]].T,
        estimator.predict_observation_range(X, 0.9),
    )


def test_a_model_with_one_resample_and_no_calibration(fit, run, houses):
    fit("houses.csv --target price --out model --n-resamples 1")
    result = run("predict model houses.csv")
    assert "I_M needs two resamples" in result.err
    assert list(result.table().notna().all()) == [True, True, True, False, False]
    refused = run("predict model houses.csv --observation-range 0.9", 1)
    assert "--calibration-fraction" in refused.err and refused.out == ""


def test_unseen_categories_are_reported_once(run, model, houses, small_chunks):
    houses.assign(zone="03").to_csv("new.csv", index=False)
    err = run(f"predict {model} new.csv").err
    assert err.count("'03'") == 1 and "120 rows with a category unseen in training" in err


def test_a_table_without_rows_gives_a_header(run, model):
    Path("new.csv").write_text("area,zone\n")
    assert run(f"predict {model} new.csv").out == ",".join(COLUMNS) + "\n"


def test_standard_input_is_read(run, model, houses, monkeypatch):
    piped = io.TextIOWrapper(io.BytesIO(Path("houses.csv").read_bytes()))
    monkeypatch.setattr(sys, "stdin", piped)
    assert run(f"predict {model} -").out == run(f"predict {model} houses.csv").out


def test_a_late_fault_leaves_the_old_output(run, model, houses, small_chunks):
    assert run(f"predict {model} houses.csv --out out.csv").out == ""
    before = Path("out.csv").read_text()
    assert before == run(f"predict {model} houses.csv").out
    with Path("houses.csv").open("a") as file:
        file.write("0120,8O,01,1\n")
    err = run(f"predict {model} houses.csv --out out.csv", 1).err
    assert "houses.csv: line 122 (data row 121), column 'area': '8O' is not a number" in err
    assert Path("out.csv").read_text() == before and len(list(Path().iterdir())) == 2


def test_no_input_is_overwritten(run, model, houses):
    shutil.copytree(model, "model")
    Path("link.csv").symlink_to("houses.csv")
    Path("options.yaml").write_text("quiet: true")
    for out in ["./houses.csv", "link.csv", "model/estimator/../table.json", "options.yaml"]:
        before = Path(out).read_bytes()
        run(f"predict model houses.csv --config options.yaml --out {out}", 1)
        assert Path(out).read_bytes() == before


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("houses.csv {model}", "houses.csv is a file: predict takes a folder saved by fit"),
        (". houses.csv", "has no table.json"),
        ("{model} houses.csv --keep name", "no column 'name' for --keep"),
        ("{model} houses.csv --out out.xlsx", "predict writes CSV"),
        ("{model} houses.csv --out .", "is a folder"),
        ("{model} houses.csv --out a.png --plot a.png", "both name a.png"),
        ("{model} houses.csv --observation-range 0.99", "at least 99 calibration rows, got 24"),
    ],
)
def test_mistakes_give_a_message_and_no_output(run, model, houses, line, message):
    result = run(f"predict {line.format(model=model)}", 1)
    assert message in result.err and result.out == ""


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"version": 99}, "saved in format 99 by a later release"),
        ({"features": [{"name": "area"}]}, "table.json is damaged"),
        ({"format": "other"}, "table.json is damaged"),
    ],
)
def test_a_damaged_or_later_folder_is_refused(run, model, houses, change, message):
    shutil.copytree(model, "model")
    file = Path("model/table.json")
    file.write_text(json.dumps(json.loads(file.read_text()) | change))
    assert message in run("predict model houses.csv", 1).err


@pytest.mark.parametrize("kind", ["regression", "classification"])
def test_folders_of_format_1_still_give_their_predictions(run, kind):
    """Never save these again: they stand for the folders that users have."""
    extra = "--observation-range 0.8" if kind == "regression" else "--probability-scale logit"
    result = run(f"predict {SAVED}/{kind}-1 {SAVED}/new.csv --keep id {extra}").table()
    expected = pd.read_csv(SAVED / f"{kind}-1.csv", dtype={"id": str})
    pd.testing.assert_frame_equal(result, expected, rtol=1e-6)


def test_a_folder_of_format_2_still_gives_its_predictions(run):
    """Never save this again either. It has dates, a log target and no header."""
    line = f"predict {SAVED}/regression-2 {SAVED}/new-without-header.csv --keep column2"
    expected = pd.read_csv(SAVED / "regression-2.csv")
    pd.testing.assert_frame_equal(run(line).table(), expected, rtol=1e-4)


@pytest.mark.parametrize(
    ("options", "labels"),
    [
        ("", ["rows, sorted by prediction", "120 new rows"]),
        ("--plot-along AREA", ["area", "Other features at their median"]),
        ("--plot-kind widths --confidence-level 0.9", ["price: width of the 90% interval I_O"]),
    ],
)
def test_each_kind_of_plot_is_drawn(run, model, houses, small_chunks, options, labels):
    run(f"predict {model} houses.csv --plot plot.svg {options}")
    assert all(f"<!-- {label}" in Path("plot.svg").read_text() for label in labels)


def test_a_closed_pipe_ends_the_command_quietly(model, houses, child_environment):
    reader, writer = os.pipe()
    os.close(reader)
    command = [sys.executable, "-m", "cheap_ensemble", "predict", model, "houses.csv"]
    done = subprocess.run(command, stdout=writer, stderr=subprocess.PIPE, env=child_environment)
    os.close(writer)
    assert done.returncode == 0 and b"pipe" not in done.stderr.lower()
