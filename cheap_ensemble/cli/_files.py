"""The files that a command reads and writes: checked before the work, and never half-written."""

import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from cheap_ensemble.cli._console import write_result
from cheap_ensemble.cli._table.source import Format
from cheap_ensemble.store import replacing_file


def stated_format(options: Any) -> Format:
    return Format(
        options.encoding,
        options.separator,
        options.decimal,
        options.sheet,
        tuple(options.missing),
        options.header,
        options.date_order,
    )


def check_output(option: str, path: str, options: Any, model_files: list[Path]) -> None:
    """Refuse a file that cannot be written, or that this command reads."""
    target = Path(path)
    if target.is_dir() or path.endswith(("/", os.sep)):
        raise ValueError(f"{option} must name a file, and {path} is a folder")
    if target.exists() and not target.is_file():
        return
    folder = target.resolve().parent
    if not folder.is_dir():
        raise ValueError(f"{option} {path}: the folder {target.parent} does not exist")
    if not os.access(folder, os.W_OK) or (target.exists() and not os.access(target, os.W_OK)):
        raise ValueError(f"{option} {path}: no permission to write there")
    if target.exists() and any(
        os.path.samestat(target.stat(), status) for status in _inputs(options, model_files)
    ):
        raise ValueError(f"{option} {path} would overwrite an input: choose another name")


def _inputs(options: Any, model_files: list[Path]) -> Iterator[os.stat_result]:
    for path in [options.data, *(options.config or []), *model_files]:
        # A config may be given as text, and standard input may be no file.
        with suppress(OSError, TypeError):
            yield os.fstat(sys.stdin.fileno()) if path == "-" else Path(path).stat()


@contextmanager
def result_writer(path: str | None) -> Iterator[Callable[[bytes], object]]:
    """Yield a function that writes bytes, and returns something false once nobody reads them."""
    if path in (None, "-", "/dev/stdout"):
        yield write_result
    elif Path(path).exists() and not Path(path).is_file():
        # A device or a named pipe must be written to, not replaced.
        with suppress(BrokenPipeError), Path(path).open("wb") as stream:
            yield stream.write
    else:
        with replacing_file(path) as file:
            yield file.write
