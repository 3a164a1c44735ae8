import os

import pytest
import torch

from cheap_ensemble.perceptron._kernel import calls, compiling


@pytest.fixture(scope="session")
def every_library(tmp_path_factory):
    """The builds that this processor runs, fastest first. A checkout may have to compile them."""
    variants, best = list(compiling.VARIANTS), torch.backends.cpu.get_cpu_capability()
    paths, flags = [], os.environ.get("KERNEL_FLAGS", "").split()  # see scripts/check-kernel
    for variant in variants[variants.index(best) if best in variants else -1 :]:
        path = compiling.FOLDER / compiling.library_name(variant)
        if flags or not path.exists():
            assert flags or not os.environ.get("CI"), (
                "installing the package did not build the kernel"
            )
            if compiling.compiler() is None:
                pytest.skip("there is no C compiler")
            path = compiling.compile_variant(variant, tmp_path_factory.mktemp("kernel"), flags)
        paths.append(path)
    return [calls.open_library(path) for path in paths]


@pytest.fixture
def library(every_library, monkeypatch):
    monkeypatch.setattr(calls, "_installed_library", lambda: every_library[0])
    return every_library[0]


@pytest.fixture(params=["kernel", "torch"])
def either_path(request, monkeypatch):
    if request.param == "kernel":
        request.getfixturevalue("library")
    else:
        monkeypatch.setattr(calls, "_installed_library", lambda: None)
    return request.param


@pytest.fixture
def two_threads(monkeypatch):
    monkeypatch.setattr(calls, "_WORK_WORTH_A_THREAD", 1)
    before = torch.get_num_threads()
    torch.set_num_threads(2)
    yield
    torch.set_num_threads(before)
