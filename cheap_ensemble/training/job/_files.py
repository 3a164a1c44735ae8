"""Keeping members' code from changing the files of the user's run.

Members run the user's hooks and callbacks, which write to the paths that the user's run wrote to.
Changing the working folder would break relative paths to data, and putting files back afterwards
would undo other programs' writes and not survive a kill. So the functions that open, move and
delete files are replaced while a member runs, and act differently only for that member's thread.
"""

import errno
import hashlib
import os
import shutil
import stat
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from functools import wraps
from pathlib import Path
from typing import Any


@dataclass(frozen=True)
class FileGuard:
    """Which files are the user's: all that exist, outside the folders in `exempt`."""

    exempt: tuple[str, ...]
    since: float = field(default_factory=time.time)
    kept_folders: set[int] = field(default_factory=set)
    """The inodes of folders that members take for deleted, but that hold the user's files."""

    @classmethod
    def sparing(cls, *folders: str | os.PathLike[str] | None) -> "FileGuard":
        named = [*filter(None, folders), Path("~/.cache").expanduser()]
        return cls(tuple(os.path.realpath(folder) + os.sep for folder in named))


@dataclass(frozen=True)
class _PrivateFiles:
    """One member's copies of the files that it would have changed."""

    folder: Path
    guard: FileGuard

    def to_read(self, path: Any) -> Any:
        copy = self._copy_of(path) if self.folder.exists() else None
        return str(copy) if copy is not None and copy.exists() else path

    def to_write(self, path: Any, mode: str = "w") -> Any:
        if (copy := self._copy_of(path)) is None:
            return path
        if not copy.exists():
            found = _status(path)
            # A new or just emptied file stays in place: another program may be about to read it.
            holds_data = found and stat.S_ISREG(found.st_mode) and found.st_size
            if not (holds_data or self.is_users(path) or (found is None and "a" in mode)):
                return path
            copy.parent.mkdir(parents=True, exist_ok=True)
            if found and "w" not in mode and "x" not in mode:
                shutil.copyfile(path, copy)
        return str(copy)

    def is_users(self, path: Any, dir_fd: int | None = None) -> bool:
        found = _status(path, dir_fd)
        if found is None or not stat.S_ISREG(found.st_mode) or found.st_mtime >= self.guard.since:
            return False
        return dir_fd is not None or self._copy_of(path) is not None

    def _copy_of(self, path: Any) -> Path | None:
        if not isinstance(path, str | bytes | os.PathLike):
            return None
        name = os.fsdecode(path)
        real = os.path.realpath(name)
        if name.startswith(("/dev/", "/proc/")) or real.startswith(self.guard.exempt):
            return None
        return self.folder / hashlib.sha256(os.fsencode(real)).hexdigest()[:16] / Path(real).name


@dataclass(frozen=True)
class _WatchedFiles(_PrivateFiles):
    """Leaves every path as it is, and tells `note` of it, with whether it is written."""

    note: Callable[[str, bool], None]

    def to_read(self, path: Any) -> Any:
        return self.to_write(path, "r")

    def to_write(self, path: Any, mode: str = "w") -> Any:
        if isinstance(path, str | bytes | os.PathLike):
            self.note(os.path.realpath(os.fsdecode(path)), mode != "r")
        return path

    def is_users(self, path: Any, dir_fd: int | None = None) -> bool:
        return False


def _status(path: Any, dir_fd: int | None = None) -> os.stat_result | None:
    try:
        return os.stat(path, dir_fd=dir_fd)
    except OSError:
        return None


def _open(
    own: _PrivateFiles, call: Any, file: Any, mode: str = "r", *args: Any, **kwargs: Any
) -> Any:
    if kwargs.get("opener") is None:
        file = own.to_write(file, mode) if set(mode) & set("wax+") else own.to_read(file)
    return call(file, mode, *args, **kwargs)


def _move(own: _PrivateFiles, call: Any, src: Any, dst: Any, **kwargs: Any) -> Any:
    source = own.to_read(src)
    if any(fd is not None for fd in kwargs.values()) or not Path(os.fsdecode(source)).is_file():
        return call(src, dst, **kwargs)
    target = own.to_write(dst)
    if own.is_users(source):
        shutil.copyfile(source, target)
    elif source is src and target is dst:
        call(src, dst)
    else:
        shutil.move(source, target)
    return None


def _remove(own: _PrivateFiles, call: Any, path: Any, *, dir_fd: int | None = None) -> None:
    if dir_fd is None and (copy := own.to_read(path)) is not path:
        call(copy)
    elif not own.is_users(path, dir_fd):
        call(path, dir_fd=dir_fd)


def _remove_folder(own: _PrivateFiles, call: Any, path: Any, *, dir_fd: int | None = None) -> None:
    try:
        call(path, dir_fd=dir_fd)
    except OSError as error:
        if error.errno != errno.ENOTEMPTY:
            raise
        own.guard.kept_folders.add(os.stat(path, dir_fd=dir_fd).st_ino)


def _make_folder(own: _PrivateFiles, call: Any, path: Any, *args: Any, **kwargs: Any) -> None:
    found = _status(path, kwargs.get("dir_fd"))
    if found is None or found.st_ino not in own.guard.kept_folders:
        call(path, *args, **kwargs)


def _write_first(own: _PrivateFiles, call: Any, path: Any, *args: Any, **kwargs: Any) -> Any:
    return call(own.to_write(path), *args, **kwargs)


def _write_second(
    own: _PrivateFiles, call: Any, data: Any, filename: Any, *args: Any, **kwargs: Any
) -> Any:
    return call(data, own.to_write(filename), *args, **kwargs)


def _read_first(own: _PrivateFiles, call: Any, filename: Any, *args: Any, **kwargs: Any) -> Any:
    return call(own.to_read(filename), *args, **kwargs)


_REPLACED: dict[tuple[str, str], Callable[..., Any]] = {
    ("builtins", "open"): _open,
    ("io", "open"): _open,
    ("IPython.core.interactiveshell", "io_open"): _open,  # a notebook's `open`
    ("bz2", "_builtin_open"): _open,
    ("tarfile", "bltn_open"): _open,
    ("os", "rename"): _move,
    ("os", "replace"): _move,
    ("os", "remove"): _remove,
    ("os", "unlink"): _remove,
    ("os", "rmdir"): _remove_folder,
    ("os", "mkdir"): _make_folder,
    # These hand the path to compiled code.
    ("torch.serialization", "_open_zipfile_writer"): _write_first,
    ("safetensors.torch", "serialize_file"): _write_second,
    ("safetensors.torch", "safe_open"): _read_first,
}
_current: ContextVar[_PrivateFiles | None] = ContextVar("private_files", default=None)


def _redirected(original: Any, replacement: Callable[..., Any]) -> Any:
    @wraps(original, updated=())
    def function(*args: Any, **kwargs: Any) -> Any:
        if (own := _current.get()) is None:
            return original(*args, **kwargs)
        token = _current.set(None)
        try:
            return replacement(own, original, *args, **kwargs)
        finally:
            _current.reset(token)

    return function


class _Replacements:
    """In place for as long as any member needs them."""

    def __init__(self) -> None:
        self._lock, self._users = threading.Lock(), 0
        self._originals: list[tuple[Any, str, Any]] = []

    def __enter__(self) -> None:
        with self._lock:
            self._users += 1
            for (module_name, name), replacement in _REPLACED.items() if self._users == 1 else ():
                module = sys.modules.get(module_name)
                if (original := getattr(module, name, None)) is not None:
                    self._originals.append((module, name, original))
                    setattr(module, name, _redirected(original, replacement))

    def __exit__(self, *error: object) -> None:
        with self._lock:
            self._users -= 1
            while self._originals and not self._users:
                setattr(*self._originals.pop())


_replacements = _Replacements()


def files_redirected(folder: Path, guard: FileGuard) -> AbstractContextManager[None]:
    """Send this thread's changes to the user's files into `folder`, and read them from there."""
    return _handled_by(_PrivateFiles(folder, guard))


def files_watched(note: Callable[[str, bool], None]) -> AbstractContextManager[None]:
    """Tell `note` of each file that this thread opens, and whether it writes to it."""
    return _handled_by(_WatchedFiles(Path(), FileGuard(()), note))


@contextmanager
def _handled_by(files: _PrivateFiles) -> Iterator[None]:
    token = _current.set(files)
    try:
        with _replacements:
            yield
    finally:
        _current.reset(token)
