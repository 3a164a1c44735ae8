from types import SimpleNamespace

import pandas as pd
import pytest

from cheap_ensemble.cli._table.applying import open_new_rows
from cheap_ensemble.cli._table.learning import read_training_table
from cheap_ensemble.cli._table.roles import Roles
from cheap_ensemble.cli._table.source import Format


@pytest.fixture
def notes():
    return []


@pytest.fixture
def as_file(tmp_path):
    def save(content):
        if not isinstance(content, str | bytes):
            return str(content)
        path = tmp_path / "table.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return str(path)

    return save


@pytest.fixture
def learn(as_file, notes):
    """Read text, bytes or a path as `fit` does, with y as the target."""

    def read(content, stated=None, targets=("y",), **roles):
        stated = Format(**(stated or {}))
        return read_training_table(as_file(content), stated, Roles(targets, **roles), notes.append)

    return read


@pytest.fixture
def apply(learn, as_file, notes):
    """Read `content` as `predict` does after a fit on `training`."""

    def read(training, content, stated=None, keep=(), **roles):
        schema = learn(training, **roles).schema
        notes.clear()
        stated = Format(**(stated or {}))
        with open_new_rows(as_file(content), stated, schema, keep, notes.append) as rows:
            chunks = list(rows.chunks(1_000_000))
        kept = [[cell for c in chunks for cell in c.kept[k].to_pylist()] for k in range(len(keep))]
        return SimpleNamespace(features=pd.concat([c.features for c in chunks]), kept=kept)

    return read
