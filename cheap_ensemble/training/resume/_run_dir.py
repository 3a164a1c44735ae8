"""The folder that a long run survives in: its settings, finished members and checkpoints."""

import hashlib
import json
import os
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout
from safetensors import SafetensorError

from cheap_ensemble.plan import Member
from cheap_ensemble.store import tree_from_bytes, tree_to_bytes, write_file
from cheap_ensemble.training.job import Job, Trained
from cheap_ensemble.training.resume._same_job import check_same_job
from cheap_ensemble.training.resume._transport import pack, unpack

FORMAT_VERSION = 1
_SETTINGS, _LOCK = "run.json", "run.lock"
_MIN_SECONDS_BETWEEN_CHECKPOINTS = 1.0
_MAX_SHARE_OF_TIME_WRITING = 0.05


class Checkpoint:
    """Where one member or stack is saved between epochs. Without a folder it does nothing."""

    def __init__(self, folder: Path | None, engine: str, members: Sequence[Member]) -> None:
        # A worker on another machine may not see the folder.
        self._path = _file(folder, engine, members) if folder and folder.is_dir() else None
        self._due = time.monotonic() + _MIN_SECONDS_BETWEEN_CHECKPOINTS

    def load(self) -> Any:
        return _read(self._path) if self._path and self._path.exists() else None

    def save_if_due(self, state: Callable[[], Any]) -> None:
        started = time.monotonic()
        if self._path is None or started < self._due:
            return
        try:
            data = tree_to_bytes(state())
        except TypeError:  # state that only pickle could hold: a rerun starts this task again
            self._path = None
            return
        _write(self._path, data)
        spent = time.monotonic() - started
        pause = max(_MIN_SECONDS_BETWEEN_CHECKPOINTS, spent / _MAX_SHARE_OF_TIME_WRITING)
        self._due = time.monotonic() + pause

    def discard(self) -> None:
        if self._path is not None:
            self._path.unlink(missing_ok=True)


class RunDir:
    def __init__(self, path: Path) -> None:
        self.path = path

    def finished(self, job: Job) -> Iterator[tuple[str, list[Trained]]]:
        """The stored members that are in the job's plan, with the engine that trained them."""
        wanted = set(job.plan.members())
        for file in sorted(self.path.glob("finished-*.safetensors")):
            stored = _read(file)
            packed = [entry for entry in stored["members"] if Member(*entry[0]) in wanted]
            yield stored["engine"], unpack(job, packed)

    def store(self, engine: str, trained: list[Trained]) -> None:
        """One file for a whole stack, so that a kill cannot leave half of it finished."""
        members = [entry.member for entry in trained]
        content = {"engine": engine, "members": pack(trained)}
        _write(_file(self.path, "finished", members), tree_to_bytes(content))
        Checkpoint(self.path, engine, members).discard()

    def tidy(self, *patterns: str) -> None:
        for pattern in patterns:
            for file in self.path.glob(pattern):
                file.unlink(missing_ok=True)


@contextmanager
def open_run_dir(path: str | os.PathLike[str], settings: dict[str, Any]) -> Iterator[RunDir]:
    folder = Path(path).resolve()
    if folder.exists() and not (folder / _SETTINGS).exists():
        if not folder.is_dir():
            raise ValueError(f"run_dir={str(path)!r} is a file, and a folder is needed")
        ours = (_LOCK, f".{_SETTINGS}.")
        if any(not file.name.startswith(ours) for file in folder.iterdir()):
            raise ValueError(f"run_dir={str(path)!r} holds other files: give a new or empty folder")
    folder.mkdir(parents=True, exist_ok=True)
    lock = FileLock(folder / _LOCK)
    try:
        lock.acquire(blocking=False)
    except Timeout:
        raise RuntimeError(f"run_dir={str(path)!r} is in use by another run") from None
    try:
        _claim(folder / _SETTINGS, settings, f"run_dir={str(path)!r}")
        run_dir = RunDir(folder)
        run_dir.tidy(".*.safetensors.*.tmp", f".{_SETTINGS}.*.tmp")
        yield run_dir
        run_dir.tidy("stacked-*.safetensors", "sequential-*.safetensors")
    finally:
        lock.release()


def _claim(file: Path, settings: dict[str, Any], label: str) -> None:
    if not file.exists():
        content = {"format_version": FORMAT_VERSION, "settings": settings}
        write_file(file, json.dumps(content, indent=2).encode())
        return
    try:
        stored = json.loads(file.read_bytes())
        newer, earlier = stored["format_version"] > FORMAT_VERSION, dict(stored["settings"])
    except (ValueError, KeyError, TypeError) as error:
        raise ValueError(f"{file} is damaged: {error!r}") from None
    if newer:
        raise ValueError(
            f"{label} has format version {stored['format_version']}, newer than this release's "
            f"{FORMAT_VERSION}: upgrade cheap_ensemble"
        )
    check_same_job(earlier, settings, f"{label} belongs to another run")


def _file(folder: Path, kind: str, members: Sequence[Member]) -> Path:
    digest = hashlib.sha256(repr([tuple(member) for member in members]).encode()).hexdigest()
    return folder / f"{kind}-{digest[:16]}.safetensors"


def _write(file: Path, data: bytes) -> None:
    try:
        write_file(file, data)
    except OSError as error:
        error.add_note(f"The work in {file.parent} is whole. The same call resumes from it.")
        raise


def _read(file: Path) -> Any:
    try:
        return tree_from_bytes(file.read_bytes())
    except (SafetensorError, ValueError, KeyError) as error:
        raise ValueError(
            f"{file} is damaged ({error}): delete it to train that part again"
        ) from None
