"""Keeping trial models from the user's files, and warning of writes that cannot be guarded."""

import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

from cheap_ensemble._torch import functions_reached, global_state_restored, names_in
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
        hooks = [name for name in dir(part) if _runs_in_a_fit(name)]
        for function in functions_reached([type(part)], hooks, instance=part):
            if used := sorted(_UNGUARDED & names_in(function)):
                warn(
                    f"{type(part).__name__}.{function.__name__} uses {used[0]}, and members run "
                    "it too. If it writes files in that way, they will overwrite the host's: write "
                    "under trainer.default_root_dir, which is each member's own, or name a "
                    "callback that only watches in host_only",
                )
                break


def _runs_in_a_fit(name: str) -> bool:
    hooks = ("on_", "setup", "teardown", "training_step", "validation_step")
    return name.startswith(hooks) and not name.startswith(("on_test", "on_pre"))
