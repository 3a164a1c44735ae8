"""An ensemble on disk: one JSON manifest, and one safetensors file a member (docs/format.md).

A member's file is named after its content and the manifest is replaced last, in one step. So
the folder holds a whole model at every moment, and nothing else in it is touched.
"""

import hashlib
import json
import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import safetensors.torch
from torch import Tensor, nn

from cheap_ensemble._checks import check_network_count
from cheap_ensemble._torch import cpu_copy, preserved_random_state
from cheap_ensemble._warn import warn
from cheap_ensemble.store._atomic import write_file
from cheap_ensemble.store._building import MemberBuilder
from cheap_ensemble.store._shared import find_shared, share_frozen
from cheap_ensemble.store._state import ArchitectureError, ModuleState, capture

FORMAT = "cheap-ensemble"
FORMAT_VERSION = 2
MANIFEST = "ensemble.json"
# Thirty networks of a thousand layers take about 5 MB. Parsing takes many times a file's size.
MAX_MANIFEST_BYTES = 2**29
_COUNTS = ("n_members", "n_resamples", "members_per_resample")
_MEMBER_FILE = re.compile(r"member-[0-9a-f]{16}\.safetensors")


def write_ensemble(
    path: str | os.PathLike[str], members: Sequence[nn.Module], description: dict[str, Any]
) -> None:
    folder = Path(path)
    if folder.exists() and not folder.is_dir():
        raise NotADirectoryError(f"cannot save to {folder}: it is a file, and a folder is needed")
    old_files = _files_to_replace(folder)
    states = [capture(member, copied=False) for member in members]
    _check_size(states, description)
    shared, frozen = find_shared(members, states)
    folder.mkdir(parents=True, exist_ok=True)
    present = {file.name for file in folder.iterdir()}
    written: set[str] = set()

    def write_tensors(tensors: dict[str, Tensor]) -> dict[str, Any]:
        data = _to_bytes(tensors)
        entry = {"sha256": hashlib.sha256(data).hexdigest()}
        written.add(_file_name(entry))
        write_file(folder / _file_name(entry), data)
        return entry

    try:
        content = {"format": FORMAT, "format_version": FORMAT_VERSION, **description}
        content["shared"] = write_tensors(shared) | {"frozen": frozen} if shared else None
        content["members"] = [
            write_tensors({k: t for k, t in tensors.items() if k not in shared})
            | {"values": values}
            for tensors, values in states
        ]
        content["checksum"] = _checksum(content)
        write_file(folder / MANIFEST, _to_json(content).encode())
    finally:
        # Drop the files of whichever save, the old or this one, the manifest does not name.
        for name in (old_files | (written - present)) - _files_to_replace(folder):
            (folder / name).unlink(missing_ok=True)


def _to_json(value: Any) -> str:
    return json.dumps(value, separators=(",", ":"))


def _to_bytes(tensors: dict[str, Tensor]) -> bytes:
    copies = {key: cpu_copy(tensor) for key, tensor in tensors.items()}
    try:
        return safetensors.torch.save(copies)
    except Exception as error:
        if len(copies) == 1:
            ((key, tensor),) = copies.items()
            raise ValueError(
                f"cannot save {key.lstrip('@')!r}: safetensors does not store {tensor.dtype}"
            ) from error
        for key, tensor in copies.items():
            _to_bytes({key: tensor})
        raise


def _check_size(states: list[ModuleState], description: dict[str, Any]) -> None:
    around_each = 200  # a member's checksum, and its share of the manifest's own keys
    sizes = (len(_to_json(state.values)) + around_each for state in states)
    size = sum(sizes) + len(_to_json(description)) + len(_to_json(list(states[0].tensors)))
    if size > MAX_MANIFEST_BYTES:
        attributes = states[0].values["attributes"]
        largest = max(attributes, key=lambda name: len(_to_json(attributes[name])), default=None)
        raise ValueError(
            f"cannot save: {MANIFEST} would take {size:,} bytes, and the limit is "
            f"{MAX_MANIFEST_BYTES:,}. The largest attribute is {largest!r}: hold long lists of "
            "numbers as tensors or arrays"
        )


def read_members(folder: Path, manifest: dict[str, Any], builder: MemberBuilder) -> list[nn.Module]:
    """Originals first."""
    shared = manifest.get("shared")
    common = _read_tensors(folder, shared) if shared else {}
    members: list[nn.Module] = []
    with preserved_random_state():
        for entry in manifest["members"]:
            state = ModuleState(common | _read_tensors(folder, entry), entry["values"])
            try:
                member, missing = builder.build(state)
            except ArchitectureError as error:
                message = f"make_model does not fit the model in {folder}: {error}"
                raise ValueError(message + _saved_sizes(entry["values"])) from error.__cause__
            if missing and not members:
                warn(
                    f"the saved members held an object in {missing[0]!r} that make_model does not "
                    "create. If predictions depend on it, they have changed: create it there",
                )
            members.append(member)
            share_frozen(members[0], member, shared["frozen"] if shared else ())
    return members


def _saved_sizes(values: dict[str, Any]) -> str:
    """A LightningModule's hyperparameters, but for text, which may be a secret."""
    saved = values["attributes"].get("_hparams")
    pairs = saved.get("dict", ()) if isinstance(saved, dict) else ()
    numbers = ", ".join(f"{k}={value}" for k, value in pairs if isinstance(value, int | float))
    return f". The saved model was built with {numbers}" if numbers else ""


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
    if (folder / MANIFEST).stat().st_size > MAX_MANIFEST_BYTES:
        return None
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
    if content is None:
        return found
    try:
        return set(map(_file_name, filter(None, [content.get("shared"), *content["members"]])))
    except (KeyError, TypeError, ValueError):
        return found


def read_manifest(folder: Path) -> dict[str, Any]:
    if not folder.is_dir():
        raise FileNotFoundError(f"there is no saved model at {folder}: it is not a folder")
    if not (folder / MANIFEST).is_file():
        raise FileNotFoundError(
            f"{folder} has no {MANIFEST}: it is not a saved model, or a damaged one"
        )
    if (size := (folder / MANIFEST).stat().st_size) > MAX_MANIFEST_BYTES:
        raise ValueError(
            f"{folder / MANIFEST} has {size:,} bytes, and a saved model's has at most "
            f"{MAX_MANIFEST_BYTES:,}"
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
    first, groups, size = (content[key] for key in _COUNTS)
    check_network_count(first, groups, size)
    if len(content["members"]) != first + groups * size:
        raise _damaged(folder, f"{MANIFEST} lists another number of members than it counts")
    return content


def _read_tensors(folder: Path, entry: dict[str, Any]) -> dict[str, Tensor]:
    file = folder / _file_name(entry)
    if not file.is_file():
        raise _damaged(folder, f"{file.name} is missing")
    data = file.read_bytes()
    if hashlib.sha256(data).hexdigest() != entry["sha256"]:
        raise _damaged(folder, f"{file.name} does not match its checksum")
    return safetensors.torch.load(data)


def _damaged(folder: Path, reason: str) -> ValueError:
    return ValueError(f"the saved model in {folder} is damaged: {reason}")
