"""Keeping trial models from the user's files, and warning of writes that cannot be guarded."""

import inspect
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from types import CodeType

from cheap_ensemble._torch import global_state_restored, is_framework_class
from cheap_ensemble._warn import warn
from cheap_ensemble.plan import Member
from cheap_ensemble.training import FileGuard, Recipe, own_files

# Compiled code or another program opens these files, past the functions that `own_files` replaces.
_UNGUARDED = {
    *("h5py", "to_hdf", "to_netcdf", "to_parquet", "to_sql", "sqlite3", "tofile", "imwrite"),
    *("write_table", "write_csv", "write_parquet", "write_png", "write_jpeg", "write_video"),
    *("subprocess", "Popen", "system", "ThreadPoolExecutor", "Thread"),
}


@contextmanager
def files_left_alone() -> Iterator[None]:
    """For running the user's code on models that are not the host."""
    with tempfile.TemporaryDirectory() as scratch:
        recipe = Recipe(scratch_dir=scratch, file_guard=FileGuard.sparing(scratch))
        with own_files(recipe, Member(0, 0)):
            yield


@contextmanager
def leaving_no_trace() -> Iterator[None]:
    with global_state_restored(), files_left_alone():
        yield


def warn_of_unguarded_writes(parts: Iterable[object]) -> None:
    """`parts` are the module and the callbacks whose code members run."""
    for part in parts:
        for hook, code in _own_code(part):
            if used := sorted(_UNGUARDED.intersection(_names(code))):
                warn(
                    f"{type(part).__name__}.{hook} uses {used[0]}, and members run it too. If it "
                    "writes files in that way, they will overwrite the host's: write under "
                    "trainer.default_root_dir, which is each member's own, or name a callback "
                    "that only watches in host_only",
                )
                break


def _own_code(part: object) -> Iterator[tuple[str, CodeType]]:
    """The hooks that run in a fit, and the methods and their module's functions that they call."""
    users = [vars(kind) for kind in reversed(type(part).__mro__) if not is_framework_class(kind)]
    methods = {
        name: inspect.unwrap(value)
        for holder in (*users, vars(part))
        for name, value in holder.items()
        if inspect.isfunction(value) and inspect.isfunction(inspect.unwrap(value))
    }
    hooks = ("on_", "setup", "teardown", "training_step", "validation_step")
    waiting = [
        n for n in methods if n.startswith(hooks) and not n.startswith(("on_test", "on_pre"))
    ]
    seen: set[str] = set()
    while waiting:
        if (name := waiting.pop()) in seen or (function := methods.get(name)) is None:
            continue
        seen.add(name)
        yield name, function.__code__
        for used in _names(function.__code__):
            helper = function.__globals__.get(used)
            if inspect.isfunction(helper) and helper.__module__ == function.__module__:
                methods.setdefault(used, helper)
            waiting.append(used)


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)
