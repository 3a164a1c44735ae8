"""An estimator on disk: a saved ensemble whose record also describes the table.

So it has the ensemble's checksums, and one manifest that is replaced in a single step.
"""

import copy
import json
import os
from dataclasses import asdict, replace
from numbers import Integral
from pathlib import Path
from typing import Any

import numpy as np

from cheap_ensemble.head import CheapEnsemble, TrainingRecord
from cheap_ensemble.stats import Bootstrap, CircularBlocks, Resampling, Subsample
from cheap_ensemble.store import read_manifest
from cheap_ensemble.tabular._recipe import Architecture

FORMAT_VERSION = 2
# Version 1 read every column by its dtype alone, and predicted in double precision.
_ADDED_IN_VERSION_2 = {"preparation": None, "precision": "float64", "budget_choice": None}
_SCHEMES = {"bootstrap": Bootstrap, "subsample": Subsample, "circular_blocks": CircularBlocks}


def write(
    path: str | os.PathLike[str],
    ensemble: CheapEnsemble,
    architecture: Architecture,
    kind: str,
    description: dict[str, Any],
) -> None:
    header = {"format_version": FORMAT_VERSION, "kind": kind, "architecture": asdict(architecture)}
    plain = json.loads(json.dumps(header | description, default=_plain))
    single = copy.deepcopy(ensemble).float()  # as trained, so nothing is lost
    single._record = replace(ensemble._record, estimator=plain)
    single.save(path)


def read(
    path: str | os.PathLike[str], kind: str
) -> tuple[CheapEnsemble, Architecture, dict[str, Any]]:
    saved = TrainingRecord.from_json(read_manifest(Path(path))["record"]).estimator
    if saved is None:
        raise ValueError(f"{path} holds an ensemble and no estimator: use CheapEnsemble.load")
    if saved["format_version"] > FORMAT_VERSION:
        raise ValueError(
            f"the estimator in {path} has format version {saved['format_version']}, newer than "
            f"the version {FORMAT_VERSION} that this release reads: upgrade cheap_ensemble"
        )
    if saved["kind"] != kind:
        raise ValueError(
            f"{path} holds a {saved['kind']}: use CheapEnsemble{saved['kind'].title()}.load"
        )
    architecture = Architecture(**saved["architecture"])
    ensemble = CheapEnsemble.load(path, architecture.build)
    ensemble._record = replace(ensemble._record, estimator=None)
    return ensemble, architecture, _ADDED_IN_VERSION_2 | saved


def plain_parameters(parameters: dict[str, Any]) -> dict[str, Any]:
    scheme, seed = parameters["resampling"], parameters["random_state"]
    return parameters | {
        "resampling": scheme.describe() if isinstance(scheme, Resampling) else scheme,
        "random_state": seed if isinstance(seed, Integral) else None,
    }


def restored_parameters(saved: dict[str, Any]) -> dict[str, Any]:
    sizes = saved["hidden_layer_sizes"]
    sizes = tuple(sizes) if isinstance(sizes, list) else sizes
    return saved | {"resampling": _scheme(saved["resampling"]), "hidden_layer_sizes": sizes}


def _scheme(description: dict[str, Any] | None) -> Any:
    """A scheme that held the rows' labels stays a description, which a new `fit` refuses."""
    if description is None or description.get("scheme") not in _SCHEMES:
        return description
    options = {key: _scheme(value) if key == "of" else value for key, value in description.items()}
    if isinstance(options.get("of"), dict):
        return description
    return _SCHEMES[options.pop("scheme")](**options)


def _plain(value: object) -> Any:
    if isinstance(value, np.generic | np.ndarray):
        return value.tolist()
    raise TypeError(f"cannot save {value!r}: only text, numbers and lists of them can be saved")
