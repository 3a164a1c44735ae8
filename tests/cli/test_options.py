import re
import subprocess
import sys
from pathlib import Path

import pytest

from cheap_ensemble.cli._options import parse

FIT = "fit data.csv --target y --out model"


def options(line):
    return parse(line.split())[1]


def test_help_and_a_faulty_table_do_not_wait_for_torch(child_environment):
    Path("data.csv").write_text("x,y\n1,2\nl,3\n4,5\n")
    script = f"""
import sys
from cheap_ensemble.cli import main
assert [main([*words, "--help"]) for words in ([], ["fit"], ["predict"])] == [0, 0, 0]
assert "pandas" not in sys.modules
assert main({FIT.split()}) == 1
assert "torch" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", script], check=True, env=child_environment)


def test_a_missing_extra_is_one_line(run, monkeypatch):
    monkeypatch.setitem(sys.modules, "jsonargparse", None)
    monkeypatch.delitem(sys.modules, "cheap_ensemble.cli._options")
    (line,) = run("--help", 1).err.splitlines()
    assert 'pip install ".[tabular]"' in line


@pytest.mark.parametrize("command", ["fit", "predict"])
def test_the_manual_names_every_option(run, pytestconfig, command):
    pages = ("docs/command-line.md", "docs/tables.md")
    manual = "".join((pytestconfig.rootpath / page).read_text() for page in pages)
    listed = set(re.findall(r"^  (--[a-z-]+)", run(f"{command} --help").out, re.MULTILINE))
    assert len(listed) > 10 and listed <= set(re.findall(r"--[a-z-]+", manual))


def test_typed_options_beat_the_config_wherever_they_stand():
    Path("c.yaml").write_text("seed: 4\nmax-epochs: 7\ntarget: [a, b]\nignore: c\nmissing: -999")
    parsed = options(f"{FIT} --seed 9 --config c.yaml")
    assert (parsed.seed, parsed.max_epochs, parsed.target) == (9, 7, ["y"])
    assert (parsed.ignore, parsed.missing) == (["c"], ["-999"])


def test_the_example_config_parses_with_its_comments_switched_on(pytestconfig):
    text = (pytestconfig.rootpath / "configs/table.yaml").read_text()
    Path("c.yaml").write_text(re.sub(r"^# (?=\w+: )", "", text, flags=re.MULTILINE))
    parsed = options("fit data.csv --out model --config c.yaml")
    assert (parsed.n_resamples, parsed.resampling, len(parsed.target)) == (10, "group", 2)


@pytest.mark.parametrize("name", ["01", "null", "[m]", "1e3", "no", "{a}"])
def test_column_names_stay_as_typed(name):
    parsed = options(f"{FIT} --ignore {name} --group {name}")
    assert (parsed.ignore, parsed.group) == ([name], name)


@pytest.mark.parametrize(
    ("line", "config", "message"),
    [
        ("", "", "name a command"),
        ("train", "", "invalid choice: 'train'"),
        ("fit data.csv --out model", "", "--target is required"),
        ("fit data.csv --target y", "", "--out is required"),
        (f"{FIT} --epochs 3", "", "unrecognized arguments: --epochs"),
        (f"{FIT} --seed one", "", "--seed: Expected a"),
        (f"{FIT} --n-resamples 0", "", "--n-resamples must be at least 1, got 0"),
        (f"{FIT} --test-fraction 20", "", "for 20%, pass 0.2"),
        (f"{FIT} --subsample-fraction 0.05", "", "--subsample-fraction must be at least"),
        (f"{FIT} --budget 1.5", "", "--budget: budget"),
        (f"{FIT} --budget 4 --n-members 5", "", "cannot go with --n-members"),
        (f"{FIT} --budget 4 --subsample-fraction 0.5", "", "cannot go with --resampling subsample"),
        (f"{FIT} --resampling group", "", "needs --group COLUMN"),
        (f"{FIT} --group g --block-length 5", "", "--group and --block-length ask for different"),
        (f"{FIT} --plot-along x", "", "need --plot FILE"),
        ("predict model data.csv --confidence-level 95", "", "for 95%, pass 0.95"),
        (f"{FIT} --config nowhere.yaml", "", "nowhere.yaml"),
        (f"{FIT} --config c.yaml", "seeds: 3", "'seeds' is not accepted"),
        (f"{FIT} --config c.yaml", "seed: [", "parsing config"),
        (f"{FIT} --config c.yaml", "ignore: [01]", "put it in quotes"),
        (f"{FIT} --config c.yaml", "overwrite: never", "must be true or false"),
        (f"{FIT} --config c.yaml", "task: guess", "guess"),
        (f"{FIT} --config c.yaml", "seed: null", "--seed"),
        (
            f"{FIT} --config c.yaml",
            "hidden_layer_sizes: 0",
            "--hidden-layer-sizes must be at least",
        ),
        (f"{FIT} --hidden-layer-sizes 64,64", "", "must be an integer of at least 1, got '64,64'"),
    ],
)
def test_a_mistake_in_the_options_is_named(run, line, config, message):
    Path("c.yaml").write_text(config)
    assert message in run(line, 2).err
