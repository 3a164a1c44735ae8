"""An ensemble on disk: one JSON manifest, and one safetensors file a member (docs/format.md).

A member's file is named after its content and the manifest is replaced last, in one step. So
the folder holds a whole model at every moment, and nothing else in it is touched.
"""

import hashlib
import json
import os
import re
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import safetensors.torch
import torch
from torch import nn

from cheap_ensemble._torch import (
    build_late_layers,
    check_is_factory,
    preserved_random_state,
    shared_parameters,
)
from cheap_ensemble.store._atomic import write_file
from cheap_ensemble.store._state import ArchitectureError, ModuleState, capture, restore

FORMAT = "cheap-ensemble"
FORMAT_VERSION = 1
MANIFEST = "ensemble.json"
_MEMBER_FILE = re.compile(r"member-[0-9a-f]{16}\.safetensors")


def write_ensemble(
    path: str | os.PathLike[str], members: Iterable[nn.Module], description: dict[str, Any]
) -> None:
    folder = Path(path)
    if folder.exists() and not folder.is_dir():
        raise NotADirectoryError(f"cannot save to {folder}: it is a file, and a folder is needed")
    old_files = _files_to_replace(folder)
    folder.mkdir(parents=True, exist_ok=True)
    present = {file.name for file in folder.iterdir()}
    entries: list[dict[str, Any]] = []
    try:
        for member in members:
            tensors, values = capture(member)
            data = safetensors.torch.save(tensors)
            entry = {"sha256": hashlib.sha256(data).hexdigest(), "values": values}
            entries.append(entry)
            write_file(folder / _file_name(entry), data)
        content = {"format": FORMAT, "format_version": FORMAT_VERSION, **description}
        content["members"] = entries
        content["checksum"] = _checksum(content)
        write_file(folder / MANIFEST, json.dumps(content, separators=(",", ":")).encode())
    finally:
        # Drop the files of whichever save, the old or this one, the manifest does not name.
        created = {_file_name(entry) for entry in entries} - present
        for name in (old_files | created) - _files_to_replace(folder):
            (folder / name).unlink(missing_ok=True)


def read_ensemble(
    path: str | os.PathLike[str], make_model: Callable[[], nn.Module]
) -> tuple[list[nn.Module], dict[str, Any]]:
    """Return the members, originals first, and the manifest."""
    check_is_factory(make_model)
    folder = Path(path)
    manifest = read_manifest(folder)
    members: list[nn.Module] = []
    with preserved_random_state():
        for entry in manifest["members"]:
            state = _read_state(folder, entry)
            member = _build(make_model)
            if members and member is members[-1]:
                raise ValueError("make_model must return a fresh model, and returned one twice")
            _restore_member(member, state, members[:1], folder)
            members.append(member)
    return members, manifest


def _build(make_model: Callable[[], nn.Module]) -> nn.Module:
    member = make_model()
    if not isinstance(member, nn.Module):
        raise TypeError(f"make_model must return an nn.Module, got {type(member).__name__}")
    # setup often loads data as well, so it runs only where it is needed.
    build_late_layers(member, with_setup=next(member.parameters(), None) is None)
    return member


def _restore_member(
    member: nn.Module, state: ModuleState, earlier: list[nn.Module], folder: Path
) -> None:
    shared = [
        (name, p, p.detach().clone()) for *_, name, p in shared_parameters([*earlier, member])
    ]
    try:
        restore(member, state)
    except ArchitectureError as error:
        raise ValueError(f"make_model does not fit the model in {folder}: {error}") from None
    for name, parameter, before in shared:
        if not torch.equal(parameter, before):
            raise ValueError(
                f"make_model must return a fresh model, and its models share {name!r}, "
                "which differs among the saved members"
            )


def _file_name(entry: dict[str, Any]) -> str:
    name = f"member-{entry['sha256'][:16]}.safetensors"
    if not _MEMBER_FILE.fullmatch(name):
        raise ValueError(f"the saved model is damaged: {entry['sha256']!r} is not a checksum")
    return name


def _checksum(content: dict[str, Any]) -> str:
    """Of the values, not the bytes: an editor or git may change the layout, or 1.0 to 1."""
    numbers_as_floats = json.loads(json.dumps(content), parse_int=float)
    canonical = json.dumps(numbers_as_floats, sort_keys=True, separators=(",", ":"))
    return hashlib.sha256(canonical.encode()).hexdigest()


def _parse_manifest(folder: Path) -> dict[str, Any] | None:
    try:
        content = json.loads((folder / MANIFEST).read_bytes())
    except (ValueError, RecursionError):
        return None
    return content if isinstance(content, dict) and content.get("format") == FORMAT else None


def _files_to_replace(folder: Path) -> set[str]:
    """The member files of the model that is saved in `folder`, if there is one."""
    if not (folder / MANIFEST).exists():
        return set()
    content = _parse_manifest(folder)
    found = {file.name for file in folder.iterdir() if _MEMBER_FILE.fullmatch(file.name)}
    if content is None and not found:
        raise FileExistsError(
            f"cannot save to {folder}: its {MANIFEST} is not a saved model's and would be "
            "overwritten; choose another folder"
        )
    try:
        return found if content is None else {_file_name(entry) for entry in content["members"]}
    except (KeyError, TypeError, ValueError):
        return found


def read_manifest(folder: Path) -> dict[str, Any]:
    if not folder.is_dir():
        raise FileNotFoundError(f"there is no saved model at {folder}: it is not a folder")
    if not (folder / MANIFEST).is_file():
        raise FileNotFoundError(
            f"{folder} has no {MANIFEST}: it is not a saved model, or a damaged one"
        )
    content = _parse_manifest(folder)
    if content is None:
        raise _damaged(folder, f"{MANIFEST} is not a readable manifest")
    version = content.get("format_version")
    if isinstance(version, int) and version > FORMAT_VERSION:
        raise ValueError(
            f"the model in {folder} has format version {version}, newer than the version "
            f"{FORMAT_VERSION} that this release reads: upgrade cheap_ensemble"
        )
    if content.pop("checksum", None) != _checksum(content):
        raise _damaged(folder, f"{MANIFEST} does not match its checksum")
    return content


def _read_state(folder: Path, entry: dict[str, Any]) -> ModuleState:
    file = folder / _file_name(entry)
    if not file.is_file():
        raise _damaged(folder, f"{file.name} is missing")
    data = file.read_bytes()
    if hashlib.sha256(data).hexdigest() != entry["sha256"]:
        raise _damaged(folder, f"{file.name} does not match its checksum")
    return ModuleState(safetensors.torch.load(data), entry["values"])


def _damaged(folder: Path, reason: str) -> ValueError:
    return ValueError(f"the saved model in {folder} is damaged: {reason}")
