"""Warning of hooks that write files in ways that members cannot be kept from."""

import inspect
import warnings
from collections.abc import Iterable, Iterator
from types import CodeType

from cheap_ensemble._torch import is_framework_class

# Compiled code or another program opens these files, past the functions that `own_files` replaces.
_UNGUARDED = {
    *("h5py", "to_hdf", "to_netcdf", "to_parquet", "to_sql", "sqlite3", "tofile", "imwrite"),
    *("write_table", "write_csv", "write_parquet", "write_png", "write_jpeg", "write_video"),
    *("subprocess", "Popen", "system", "ThreadPoolExecutor", "Thread"),
}


def warn_of_unguarded_writes(parts: Iterable[object]) -> None:
    """`parts` are the module and the callbacks whose code members run."""
    for part in parts:
        for hook, code in _own_code(part):
            if used := sorted(_UNGUARDED.intersection(_names(code))):
                warnings.warn(
                    f"{type(part).__name__}.{hook} uses {used[0]}, and members run it too. If it "
                    "writes files in that way, they will overwrite the host's: write under "
                    "trainer.default_root_dir, which is each member's own, or name a callback "
                    "that only watches in host_only",
                    stacklevel=2,
                )
                break


def _own_code(part: object) -> Iterator[tuple[str, CodeType]]:
    """The hooks that run in a fit, and the methods that they call."""
    users = [vars(kind) for kind in reversed(type(part).__mro__) if not is_framework_class(kind)]
    methods = {
        name: inspect.unwrap(value).__code__
        for holder in (*users, vars(part))
        for name, value in holder.items()
        if inspect.isfunction(value) and inspect.isfunction(inspect.unwrap(value))
    }
    hooks = ("on_", "setup", "teardown", "training_step", "validation_step")
    waiting = [
        n for n in methods if n.startswith(hooks) and not n.startswith(("on_test", "on_pre"))
    ]
    while waiting:
        if (code := methods.pop(name := waiting.pop(), None)) is not None:
            yield name, code
            waiting += _names(code)


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)
