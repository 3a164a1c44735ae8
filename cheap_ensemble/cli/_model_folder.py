"""The folder that `fit` saves: table.json, and the estimator's own folder beside it."""

import json
import os
from dataclasses import asdict
from pathlib import Path
from typing import Any

from cheap_ensemble.cli._table.names import listing
from cheap_ensemble.cli._table.schema import (
    CategoryColumn,
    Column,
    DateColumn,
    NumberColumn,
    Schema,
)
from cheap_ensemble.store import replacing_folder
from cheap_ensemble.tabular import reading

_SCHEMA = "table.json"
_ESTIMATOR = "estimator"
_FORMAT = "cheap-ensemble-table"
_VERSION = 2
_ADDED_IN_VERSION_2 = {"header": [], "has_header": True}
_KINDS = {NumberColumn: "number", CategoryColumn: "category", DateColumn: "date"}


def check_destination(path: str, overwrite: bool) -> None:
    """Refuse a folder that cannot be written, or whose replacement would lose anything."""
    folder = Path(path).resolve()
    if folder.exists() and not folder.is_dir():
        raise ValueError(f"--out must name a folder, and {path} is a file")
    if folder == Path.cwd():
        raise ValueError(f"--out {path} is the current folder: name one for the model alone")
    parent = next(parent for parent in [*folder.parents, folder] if parent.exists())
    if not (parent.is_dir() and os.access(parent, os.W_OK)):
        raise ValueError(f"--out {path}: no folder can be made in {parent}")
    held = sorted(entry.name for entry in folder.iterdir()) if folder.exists() else []
    own = (_SCHEMA, _ESTIMATOR, ".DS_Store") if _SCHEMA in held and _ESTIMATOR in held else ()
    if foreign := [name for name in held if name not in own]:
        raise ValueError(
            f"--out {path} holds {listing(foreign)}, which fit will not delete: "
            "choose a new folder, or move that out"
        )
    if held and not overwrite:
        raise ValueError(f"{path} already holds a model: pass --overwrite, or choose another --out")


def save_model(path: str, overwrite: bool, schema: Schema, estimator: Any) -> None:
    record = {
        "format": _FORMAT,
        "version": _VERSION,
        "features": list(map(_column_record, schema.features)),
        "targets": list(map(_column_record, schema.targets)),
        "separator": schema.separator,
        "missing": schema.missing,
        "header": schema.header,
        "has_header": schema.has_header,
    }
    with replacing_folder(path) as folder:
        estimator.save(folder / _ESTIMATOR)
        (folder / _SCHEMA).write_text(json.dumps(record, indent=1) + "\n")
        # Training takes a while, and the folder may have been filled meanwhile.
        check_destination(path, overwrite)


def model_files(path: str) -> list[Path]:
    return [Path(path, _SCHEMA), *Path(path, _ESTIMATOR).rglob("*")]


def load_schema(path: str) -> Schema:
    file = Path(path, _SCHEMA)
    if not file.is_file():
        found = "does not exist"
        if Path(path).exists():
            found = f"has no {_SCHEMA}" if Path(path).is_dir() else "is a file"
        raise ValueError(f"{path} {found}: predict takes a folder saved by fit, and then a table")
    try:
        record = _ADDED_IN_VERSION_2 | json.loads(file.read_bytes())
        if record["format"] != _FORMAT:
            raise ValueError(f"its format is {record['format']!r}")
        if record["version"] <= _VERSION:
            features, targets = (list(map(_column, record[k])) for k in ("features", "targets"))
            if not (features and targets):
                raise ValueError("it names no columns")
            missing, header = _texts(record["missing"]), _texts(record["header"])
            return Schema(
                features, targets, record["separator"], missing, header, bool(record["has_header"])
            )
    except (ValueError, KeyError, TypeError) as error:
        raise ValueError(f"{file} is damaged ({error!r}): run fit again") from None
    raise ValueError(
        f"{path} was saved in format {record['version']} by a later release: upgrade cheap-ensemble"
    )


def load_estimator(path: str, schema: Schema) -> Any:
    return estimator_class(schema).load(Path(path, _ESTIMATOR))


def estimator_class(schema: Schema) -> Any:
    """Imports torch, so it is called only once the table has been found sound."""
    from cheap_ensemble.tabular import CheapEnsembleClassifier, CheapEnsembleRegressor

    return CheapEnsembleClassifier if schema.classes else CheapEnsembleRegressor


def _column_record(column: Column) -> dict[str, Any]:
    return {"kind": _KINDS[type(column)], **asdict(column)}


def _column(record: dict[str, Any]) -> Column:
    (name,) = _texts([record["name"]])
    if record["kind"] == "category":
        return CategoryColumn(name, _texts(record["levels"]))
    if record["kind"] == "date":
        style = reading.DateStyle(**record["style"])
        return DateColumn(name, style, float(record["low"]), float(record["high"]))
    if record["kind"] != "number" or record["decimal"] not in (None, ".", ","):
        raise ValueError(f"column {name} is of no known kind")
    low, high = float(record["low"]), float(record["high"])
    return NumberColumn(name, record["decimal"], str(record["unit"]), low, high)


def _texts(values: object) -> list[str]:
    if not (isinstance(values, list) and all(isinstance(value, str) for value in values)):
        raise TypeError("a name or a category is not text")
    return values
