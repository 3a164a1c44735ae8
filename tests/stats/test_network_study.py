"""The study behind docs/network-coverage.md scores intervals as theory says it should."""

import runpy
from dataclasses import replace

import numpy as np
import pytest
import torch
from network_study import data, runs
from network_study.problems import PROBLEMS
from network_study.runs import Layout, Run
from network_study.scores import _answer, cost, score, worst_tenth

from cheap_ensemble import Prediction, stats


def test_ideal_thirds_cover_at_the_level_with_the_width_that_theory_gives():
    rng = np.random.default_rng(0)
    data_sets = []
    for point in rng.normal(size=(300, 1, 100)):
        thirds = point + 2**0.5 * rng.normal(size=(3, 1, 100))
        data_sets.append([Run(point, thirds, np.array(0.5**0.5), np.empty(0))])
    found = score(data_sets, classifies=False)
    assert found.coverage == pytest.approx(0.95, abs=0.005)
    assert found.standard_error == pytest.approx((0.95 * 0.05 / 30_000) ** 0.5, rel=0.15)
    assert found.width == pytest.approx(1 + stats.expected_half_width(3).inflation, rel=0.02)


def test_the_worst_tenth_finds_bad_points_and_not_unlucky_ones():
    chance = np.random.default_rng(0).random((40, 2000))
    assert worst_tenth(1.0 * (chance < 0.9)) == pytest.approx(0.9, abs=0.03)
    levels = np.repeat([0.5, 0.95], [200, 1800])
    assert worst_tenth(1.0 * (chance < levels)) == pytest.approx(0.5, abs=0.03)


def test_cost_counts_the_epochs_that_each_member_ran():
    losses = np.array([[1, 1, np.nan], [1, 1, 1], [1, 1, 1]])
    run = Run(np.empty(0), np.empty(0), np.array(1.0), losses)
    assert cost(run, Layout(1, 2, 1, 1 / 2)) == 2.5


def test_classes_are_scored_on_the_librarys_interval():
    logits = 3 * torch.randn(4, 2, 5, 10, generator=torch.Generator().manual_seed(0)).double()
    labels = np.array([0, 9, 3, 3, 7])
    odds = runs._log_odds(logits, labels).numpy()
    _, *ends = _answer(Run(odds[0], odds[1:], np.array(0.7), np.empty(0)), True, "I_O")
    interval = Prediction(logits[0], logits[1:], scale=0.7, link="softmax").interval()
    for end, expected in zip(ends, interval, strict=True):
        found = torch.tensor(2 * np.sinh(end)).sigmoid()
        torch.testing.assert_close(found, expected[range(5), labels])


@pytest.mark.parametrize("source", [data.friedman, data.grouped, data.series])
def test_data_sets_share_no_row_with_each_other_or_the_test_points(source):
    rows = np.concatenate([source(number, 64).X.reshape(64, -1) for number in (-1, 0, 24)])
    assert len(np.unique(rows, axis=0)) == 192


def test_the_command_prints_its_tables_and_resumes(pytestconfig, tmp_path, monkeypatch, capsys):
    monkeypatch.setitem(PROBLEMS, "48-rows", replace(PROBLEMS["48-rows"], epochs=2))
    main = runpy.run_path(str(pytestconfig.rootpath / "scripts" / "coverage.py"))["main"]
    command = ["networks", "confirm", "--problems", "48-rows", "--data-sets", "2"]
    assert main([*command, "--out", str(tmp_path)]) == 0
    tables = capsys.readouterr().out
    assert "| 48-rows | 30.0 | 2.0 | 4.0 | 10.0 |" in tables
    monkeypatch.delattr(runs, "train")
    main([*command, "--out", str(tmp_path)])
    assert capsys.readouterr().out == tables
