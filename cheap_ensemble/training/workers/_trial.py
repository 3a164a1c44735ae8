"""A helper's trial: it repeats one member, to show that nobody could tell where members train.

Equal bits show that the job brought along all that training depends on. What the user's code does
beside training would be lost in a helper or clash with others, so any sign of that fails the trial.
"""

import hashlib
import logging
import os
import sys
import sysconfig
import tempfile
import types
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import wraps
from pathlib import Path
from typing import Any

import cloudpickle
import torch
from lightning.pytorch.loggers.logger import DummyLogger

from cheap_ensemble._torch import as_bytes, global_state_restored
from cheap_ensemble.store import capture
from cheap_ensemble.training.job import Job, Trained, attributes, summary
from cheap_ensemble.training.workers._remote import deserialise, receive, run_remotely
from cheap_ensemble.training.workers._tasks import Task
from cheap_ensemble.training.workers._transcript import Transcript

_WRITING = os.O_WRONLY | os.O_RDWR

Evidence = dict[str, str]
"""All that a user could see of a trained member, by name."""


class SideEffect(Exception):
    """The user's code does something beside training a member."""


def evidence_of(trained: Trained) -> Evidence:
    tensors, values = capture(trained.model)
    # The ensemble sets every layer's mode, and pickling shortens the name of a local class.
    held = {
        name: value
        for name, value in attributes(trained.model).items()
        if name.rpartition(".")[2] not in ("training", "__class__")
    }
    digests = {name: hashlib.sha256(as_bytes(t)).hexdigest() for name, t in tensors.items()}
    parts = {**held, **digests, "its saved values": values, "its losses": trained.curve}
    return {name: repr(part) for name, part in parts.items()}


def run_trial(payload: bytes, task: Task) -> Evidence:
    """The member as it would arrive from this process. The trial leaves no file and no output."""
    with tempfile.TemporaryDirectory() as scratch, Transcript().recording(), _confined_to(scratch):
        job = deserialise(payload)
        loggers = tuple(DummyLogger() for _ in job.recipe.loggers)
        job = replace(job, recipe=replace(job.recipe, scratch_dir=scratch, loggers=loggers))
        before = _reachable_state(job)
        outcome = run_remotely(job, replace(task, run_dir=None), torch.device("cpu"))
        after = _reachable_state(job)
        if changed := [name for name, value in before.items() if after.get(name) != value]:
            raise SideEffect(f"training changes {changed[0]}")
        with global_state_restored():
            return evidence_of(receive(job, outcome)[0])


def user_modules() -> list[types.ModuleType]:
    """The imported modules that belong neither to Python nor to an installed package."""
    python = tuple(sysconfig.get_path(name) for name in ("stdlib", "platstdlib"))
    return [
        module
        for name, module in list(sys.modules.items())
        if isinstance(module, types.ModuleType)
        and isinstance(file := vars(module).get("__file__"), str)
        and os.path.isabs(file)  # noqa: PTH117
        and not file.startswith(python)
        and not any(folder in file for folder in ("site-packages", "dist-packages"))
        and name.partition(".")[0] != "cheap_ensemble"
    ]


def _reachable_state(job: Job) -> dict[str, Any]:
    """The job's pickle holds closures and a script's globals, but only names of imported things."""
    cloudpickle.dumps(job)  # the first pickling leaves caches on classes
    state: dict[str, Any] = {
        "the data, a callback or a variable outside the model": hashlib.sha256(
            cloudpickle.dumps(job)
        ).digest()
    }
    for module in user_modules():
        for name, value in _public(module).items():
            is_own_class = isinstance(value, type) and value.__module__ == module.__name__
            state[f"{module.__name__}.{name}"] = summary(_public(value) if is_own_class else value)
    return state


def _public(holder: object) -> dict[str, Any]:
    """Loggers are left out: what they are given is sent back."""
    return {
        name: value
        for name, value in vars(holder).items()
        if not name.startswith(("__", "_abc")) and not isinstance(value, logging.Logger)
    }


@contextmanager
def _confined_to(folder: str) -> Iterator[None]:
    """Stop a write outside `folder` or a connection before it happens, and raise at the end."""
    attempts: list[str] = []
    active = True

    def audit(event: str, arguments: tuple[Any, ...]) -> None:
        if not active:
            return
        if event == "open" and arguments[2] & _WRITING and not isinstance(arguments[0], int):
            path = os.fsdecode(arguments[0])
            if path == os.devnull or Path(path).resolve().is_relative_to(Path(folder).resolve()):
                return
            attempts.append(f"training writes to {path}")
        elif event in ("socket.connect", "sqlite3.connect"):
            attempts.append("training opens a connection")
        else:
            return
        raise SideEffect(attempts[-1])

    save = torch.save

    @wraps(save)
    def audited_save(obj: Any, f: Any, *args: Any, **kwargs: Any) -> None:
        if isinstance(f, str | os.PathLike):  # torch opens it from C++, which no audit hook sees
            audit("open", (f, "w", os.O_WRONLY))
        save(obj, f, *args, **kwargs)

    before = sys.dont_write_bytecode, tempfile.tempdir
    sys.dont_write_bytecode, tempfile.tempdir = True, folder
    torch.save = torch.serialization.save = audited_save
    sys.addaudithook(audit)  # it cannot be removed, but this process is the library's own
    try:
        yield
    finally:
        active = False
        sys.dont_write_bytecode, tempfile.tempdir = before
        torch.save = torch.serialization.save = save
    if attempts:  # the user's code may have caught the error
        raise SideEffect(attempts[0])
