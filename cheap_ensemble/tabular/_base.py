"""What the regressor and the classifier share: fitting, running the members, and saving."""

import os
import warnings
from collections.abc import Sequence
from dataclasses import asdict, fields
from typing import Any, Self

import numpy as np
import pandas as pd
import torch
from numpy.typing import NDArray
from sklearn.base import BaseEstimator
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted, validate_data
from torch import Tensor

from cheap_ensemble.head import CheapEnsemble, IntervalWarning, Prediction, member_outputs
from cheap_ensemble.stats import ByGroup, Resampling, check_for_noisy_runs
from cheap_ensemble.tabular import _saving
from cheap_ensemble.tabular._encoding import Encoded, Encoder
from cheap_ensemble.tabular._inputs import as_frame
from cheap_ensemble.tabular._recipe import Architecture
from cheap_ensemble.tabular._training import Settings

_NUMBERS_PER_BATCH = 2**17


class TabularEnsemble(BaseEstimator):
    __metadata_request__fit = {"groups": True}

    _encoder: Encoder
    _architecture: Architecture
    _ensemble: CheapEnsemble

    def __init__(
        self,
        n_members: int = 5,
        n_resamples: int = 5,
        *,
        members_per_resample: int | None = None,
        resampling: Resampling | None = None,
        hidden_layer_sizes: Sequence[int] = (64, 64),
        learning_rate: float = 0.015,
        weight_decay: float | None = None,
        batch_size: int | None = None,
        max_epochs: int | None = None,
        early_stopping: bool = True,
        validation_fraction: float = 0.2,
        random_state: Any = None,
        progress: bool = False,
        accelerator: str = "cpu",
    ) -> None:
        self.n_members = n_members
        self.n_resamples = n_resamples
        self.members_per_resample = members_per_resample
        self.resampling = resampling
        self.hidden_layer_sizes = hidden_layer_sizes
        self.learning_rate = learning_rate
        self.weight_decay = weight_decay
        self.batch_size = batch_size
        self.max_epochs = max_epochs
        self.early_stopping = early_stopping
        self.validation_fraction = validation_fraction
        self.random_state = random_state
        self.progress = progress
        self.accelerator = accelerator

    def save(self, path: str | os.PathLike[str]) -> None:
        """Save to a folder, in place of any model saved there. Other files in it are kept."""
        check_is_fitted(self)
        names = getattr(self, "feature_names_in_", None)
        description = {
            "parameters": _saving.plain_parameters(self.get_params()),
            "n_features": self.n_features_in_,
            "feature_names": None if names is None else list(names),
            "n_epochs": self.n_epochs_,
            "encoder": asdict(self._encoder),
            "targets": self._describe_targets(),
        }
        _saving.write(path, self._ensemble, self._architecture, self._kind(), description)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Load what `save` wrote. Nothing is unpickled, and no code from the folder runs."""
        ensemble, architecture, saved = _saving.read(path, cls()._kind())
        model = cls(**_saving.restored_parameters(saved["parameters"]))
        model.n_features_in_ = saved["n_features"]
        if saved["feature_names"] is not None:
            model.feature_names_in_ = np.array(saved["feature_names"], dtype=object)
        model._adopt(Encoder.from_dict(saved["encoder"]), architecture, ensemble, saved["n_epochs"])
        model._restore_targets(saved["targets"])
        return model

    def _describe_targets(self) -> dict[str, Any]:
        raise NotImplementedError

    def _restore_targets(self, saved: dict[str, Any]) -> None:
        raise NotImplementedError

    def _kind(self) -> str:
        return self.__sklearn_tags__().estimator_type

    def _settings(self) -> Settings:
        return Settings(**{field.name: getattr(self, field.name) for field in fields(Settings)})

    def _training_frame(self, X: Any, y: Any) -> pd.DataFrame:
        frame = as_frame(X, min_rows=2)
        # On a fresh estimator, so that a refit that fails leaves the fitted model whole.
        validate_data(type(self)(), X, y, skip_check_array=True)
        return frame

    def _scheme(self, n_rows: int, groups: Any) -> Resampling:
        if groups is not None and self.resampling is not None:
            raise ValueError(
                f"pass either groups or resampling, got both, with resampling={self.resampling!r}"
            )
        scheme = self.resampling if groups is None else ByGroup(groups)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # the trainer gives them, for the rows that it gets
            return check_for_noisy_runs(scheme, n_rows)

    def _adopt(
        self, encoder: Encoder, architecture: Architecture, ensemble: CheapEnsemble, n_epochs: int
    ) -> None:
        # In float32 a row's prediction would depend, in its last digits, on the rows beside it.
        self._encoder, self._architecture, self._ensemble = encoder, architecture, ensemble.double()
        self.n_epochs_ = n_epochs

    def _note_features(self, X: Any, frame: pd.DataFrame) -> None:
        validate_data(self, X, skip_check_array=True)
        self.n_features_in_ = frame.shape[1]

    def _encode(self, X: Any) -> Encoded:
        check_is_fitted(self)
        frame = as_frame(X)
        validate_data(self, X, reset=False, skip_check_array=True)
        encoded = self._encoder.encode(frame)
        encoded.warn_of_unseen()
        return encoded

    def _original_outputs(self, encoded: Encoded) -> Tensor:
        """Shape (R0, n, outputs). A point prediction needs no resample."""
        return self._outputs(self._ensemble.original, encoded)

    def _all_outputs(self, encoded: Encoded) -> tuple[Tensor, Tensor]:
        return self._ensemble._by_group(self._outputs(self._ensemble._members(), encoded))

    def _outputs(self, members: Sequence[torch.nn.Module], encoded: Encoded) -> Tensor:
        shape = self._architecture
        step = max(_NUMBERS_PER_BATCH // max(shape.n_inputs, *shape.hidden, shape.n_outputs), 64)
        blocks = (slice(start, start + step) for start in range(0, len(encoded), step))
        batches = (torch.from_numpy(encoded.inputs(rows, np.float64)) for rows in blocks)
        return member_outputs(members, batches, len(encoded))

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_ensemble")

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.sparse = True
        tags.target_tags.multi_output = True
        return tags


def warn_if_misleading(predictions: Sequence[Prediction]) -> None:
    for message in dict.fromkeys(m for each in predictions for m in each.summary().warnings):
        warnings.warn(message, IntervalWarning, stacklevel=3)


def check_targets(y: Any, n_rows: int) -> NDArray:
    """One entry or one row of entries for each row of X, none of them missing."""
    targets = np.asarray(y)
    if targets.ndim not in (1, 2) or len(targets) != n_rows or not targets.size:
        raise ValueError(
            f"y must have the shape ({n_rows},) or ({n_rows}, n_targets) to match X, "
            f"got {targets.shape}"
        )
    missing = pd.isna(targets) | (np.ma.getmask(y) if np.ma.isMaskedArray(y) else False)
    if missing.any():
        raise ValueError(
            f"y has a missing value (NaN) in row {np.argwhere(missing)[0, 0]}: drop the rows "
            "without a target"
        )
    return targets
