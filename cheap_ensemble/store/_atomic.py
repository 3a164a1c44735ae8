"""Writes that leave either the old content or the new, whenever they are interrupted."""

import ctypes
import os
import secrets
import shutil
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

_AT_FDCWD = -100
_RENAME_EXCHANGE = 2


def write_file(path: str | os.PathLike[str], data: bytes) -> None:
    with replacing_file(path) as file:
        file.write(data)


@contextmanager
def replacing_file(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """Yield an open file, which takes the place of `path` if the block succeeds."""
    target = Path(path).resolve()
    draft = _hidden_sibling(target)
    try:
        with draft.open("xb") as file:
            with suppress(FileNotFoundError):
                shutil.copymode(target, draft)
            yield file
            file.flush()
            os.fsync(file.fileno())
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)
    _sync(target.parent)


@contextmanager
def replacing_folder(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield an empty folder, which takes the place of `path` if the block succeeds.

    All that `path` held is deleted, so the caller must first make sure that it may be.
    """
    target = Path(path).resolve()
    if target.exists() and not target.is_dir():
        raise NotADirectoryError(f"{path} is a file, and a folder is needed")
    target.parent.mkdir(parents=True, exist_ok=True)
    draft = _hidden_sibling(target)
    draft.mkdir()
    try:
        if target.exists():
            shutil.copymode(target, draft)
        yield draft
        for written in [*draft.rglob("*"), draft]:
            _sync(written)
        if not target.exists():
            draft.rename(target)
        elif not _exchange(draft, target):
            _replace_in_two_steps(draft, target)
        _sync(target.parent)
    finally:
        shutil.rmtree(draft, ignore_errors=True)


def _hidden_sibling(path: Path) -> Path:
    return path.with_name(f".{path.name[:50]}.{secrets.token_hex(6)}.tmp")


def _exchange(first: Path, second: Path) -> bool:
    """Swap two folders in one step, where the system can."""
    rename = getattr(ctypes.CDLL(None), "renameat2", None) if sys.platform == "linux" else None
    if rename is None:
        return False
    return rename(_AT_FDCWD, bytes(first), _AT_FDCWD, bytes(second), _RENAME_EXCHANGE) == 0


def _replace_in_two_steps(draft: Path, target: Path) -> None:
    """A kill between the steps leaves the old folder whole, under a name ending in `.old`."""
    old = draft.with_suffix(".old")
    try:
        target.rename(old)
        draft.rename(target)
    finally:
        if not target.exists():
            old.rename(target)
    shutil.rmtree(old, ignore_errors=True)


def _sync(path: Path) -> None:
    # Windows and some network file systems cannot sync through a read-only handle.
    with suppress(OSError):
        descriptor = os.open(path, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
