import io
import shlex
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

from cheap_ensemble.cli import main

QUICK = "--early-stopping false --max-epochs 20 --n-members 2 --n-resamples 3 --test-fraction 0"


def make_houses():
    rng = np.random.default_rng(0)
    area, zone = rng.uniform(40, 160, 120).round(2), rng.choice(["01", "02"], 120)
    price = 2 * area - 100 * (zone == "02") - 100 + rng.normal(0, 5, 120)
    ids = [f"{number:04}" for number in range(120)]
    return pd.DataFrame({"id": ids, "area": area, "zone": zone, "price": price.round(2)})


@pytest.fixture
def houses():
    """price = 2·area - 100·(zone is 02) - 100 + noise; also saved as houses.csv."""
    frame = make_houses()
    frame.to_csv("houses.csv", index=False)
    return frame


@pytest.fixture
def run(capsys):
    def command(line, status=0):
        actual = main(shlex.split(line))
        out, err = capsys.readouterr()
        assert actual == status, err

        def table():
            return pd.read_csv(io.StringIO(out), dtype={"id": str})

        return SimpleNamespace(out=out, err=err, table=table)

    return command


@pytest.fixture
def fit(run):
    return lambda line, status=0: run(f"fit {QUICK} {line}", status)


@pytest.fixture(scope="session")
def model(tmp_path_factory):
    """A model of the houses, with 24 calibration rows. Tests must not change it."""
    folder = tmp_path_factory.mktemp("fitted")
    make_houses().to_csv(folder / "houses.csv", index=False)
    options = f"{QUICK} --target price --calibration-fraction 0.2".split()
    assert main(["fit", str(folder / "houses.csv"), *options, "--out", str(folder / "model")]) == 0
    return folder / "model"
