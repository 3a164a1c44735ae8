import os

import pytest


@pytest.fixture(autouse=True)
def _in_empty_folder(tmp_path, monkeypatch):
    """Lightning writes logs and checkpoints to the working folder."""
    folder = tmp_path.with_name(f"{tmp_path.name}-cwd")
    folder.mkdir()
    monkeypatch.chdir(folder)


@pytest.fixture
def child_environment(pytestconfig):
    """For a Python subprocess that imports the tests' own modules."""
    return os.environ | {"PYTHONPATH": str(pytestconfig.rootpath), "OMP_NUM_THREADS": "1"}
