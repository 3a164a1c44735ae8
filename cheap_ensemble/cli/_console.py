"""Standard output for results, and standard error for everything else."""

import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TextIO

from tqdm import tqdm


def say(message: str) -> None:
    try:
        tqdm.write(message, file=sys.stderr)
    except BrokenPipeError:
        _discard(sys.stderr)


def note(message: str) -> None:
    say(f"note: {message}")


def write_result(data: bytes) -> bool:
    """Write UTF-8 whatever the locale. False once the reader has gone, as `head` does."""
    try:
        if hasattr(sys.stdout, "buffer"):
            sys.stdout.flush()
            sys.stdout.buffer.write(data)
        else:
            sys.stdout.write(data.decode())
        sys.stdout.flush()
    except OSError as error:
        _discard(sys.stdout)
        if isinstance(error, BrokenPipeError):
            return False
        raise
    return True


def _discard(stream: TextIO) -> None:
    """Python flushes the stream again on exit, and would complain of the same fault."""
    with Path(os.devnull).open("wb") as nowhere:
        os.dup2(nowhere.fileno(), stream.fileno())


def show(text: str) -> None:
    write_result(f"{text}\n".encode(errors="backslashreplace"))


def aligned(rows: list[tuple[str, ...]]) -> str:
    """Rows as indented columns, with any control characters spelled out."""
    rows = [tuple(c if c.isprintable() else repr(c) for c in row) for row in rows]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)


@contextmanager
def warnings_as_lines() -> Iterator[None]:
    """Show each warning once, without the file and line that only a programmer needs."""
    shown = set()

    def show_once(message: Warning | str, *_: Any, **__: Any) -> None:
        if str(message) not in shown:
            shown.add(str(message))
            say(f"warning: {message}")

    with warnings.catch_warnings():
        warnings.showwarning = show_once
        yield


@contextmanager
def faults_of(path: str) -> Iterator[None]:
    """Put the file's name in front of a complaint about its content."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{'standard input' if path == '-' else path}: {error}") from None
