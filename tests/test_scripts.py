"""The Boston experiment, and the fairness of the benchmark."""

import re
from dataclasses import replace
from pathlib import Path

import boston
import numpy as np
import pandas as pd
import pytest
import torch
from speed import contenders
from speed.workloads import WORKLOADS

from tests.training.models import assert_same_members

pytestmark = pytest.mark.filterwarnings("ignore::cheap_ensemble.IntervalWarning")


def test_the_default_recipe(capsys):
    boston.main([])
    output = capsys.readouterr().out
    assert "Leaving out B: B encodes a racist assumption" in output and "Engine: stacked" in output
    table = pd.read_csv("results/boston/predictions.csv")
    rmse = np.sqrt(np.mean((table.prediction - table.observed) ** 2))
    assert len(table) == 102 and rmse < 4
    assert re.search(f"Test RMSE: {rmse:.2f}", output)
    for method in ("i_o", "i_m"):
        middle = (table[f"{method}_low"] + table[f"{method}_high"]) / 2
        np.testing.assert_allclose(middle, table.prediction, rtol=1e-4)
    assert Path("results/boston/widths.png").read_bytes().startswith(b"\x89PNG")


def test_the_papers_config_on_another_table(pytestconfig, capsys):
    rng = np.random.default_rng(0)
    pd.DataFrame(rng.normal(size=(50, 3)), columns=["A", "B", "y"]).to_csv("t.csv", index=False)
    config = ["--config", str(pytestconfig.rootpath / "configs/boston-paper.yaml"), "--epochs", "2"]
    boston.main([*config, "--data", "t.csv", "--target", "y"])
    assert "Leaving out" not in capsys.readouterr().out
    assert len(pd.read_csv("results/boston/predictions.csv")) == 10
    with pytest.raises(SystemExit, match="price"):
        boston.main([*config, "--data", "t.csv", "--target", "price"])


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "contender", [contenders.lightning_fits, contenders.hand_written, contenders.bare_vmap]
)
def test_the_benchmarks_contenders_train_the_same_networks(contender):
    workload = replace(WORKLOADS["small"], epochs=2, n_members=1, n_resamples=2)
    with torch.random.fork_rng():
        assert_same_members(contender(workload, 3), contenders.ours(workload, 3))
