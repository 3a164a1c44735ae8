"""Runs `on_device.py` in a process of its own, since the pretend accelerator changes all torch."""

import hashlib
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import torch

HERE = Path(__file__).parent


@pytest.fixture
def library(pytestconfig):
    """Compiled once for each version of torch, which takes about 20 s."""
    compiler = shutil.which("g++") if sys.platform == "linux" else None
    if compiler is None:
        stop = pytest.fail if os.environ.get("CI") else pytest.skip
        stop("the pretend accelerator needs Linux and g++")
    source, home = HERE / "pretend.cpp", Path(torch.__file__).parent
    key = hashlib.sha256(source.read_bytes() + torch.__version__.encode()).hexdigest()[:12]
    built = pytestconfig.cache.mkdir("pretend") / f"{key}.so"
    if not built.exists():
        partial = built.with_suffix(f".{os.getpid()}")
        flags = ["-std=c++20", "-shared", "-fPIC", f"-I{home}/include", f"-L{home}/lib"]
        flags.append(f"-D_GLIBCXX_USE_CXX11_ABI={int(torch.compiled_with_cxx11_abi())}")
        subprocess.run(
            [compiler, *flags, source, "-lc10", "-ltorch_cpu", "-o", partial], check=True
        )
        partial.replace(built)
    return built


def test_everything_gives_the_cpus_results_on_a_device(library, child_environment):
    done = subprocess.run(
        [
            sys.executable,
            "-m",
            "pytest",
            "-q",
            "--tb=short",
            "--show-capture=no",
            HERE / "on_device.py",
        ],
        env=child_environment | {"PRETEND_DEVICE_LIBRARY": str(library)},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stdout + done.stderr
