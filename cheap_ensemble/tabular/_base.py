"""What the regressor and the classifier share: fitting, running the members, and saving."""

import os
import sys
import warnings
from collections.abc import Sequence
from dataclasses import asdict, dataclass, fields
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from sklearn.base import BaseEstimator
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted, validate_data
from torch import Tensor

from cheap_ensemble._warn import warn
from cheap_ensemble.head import CheapEnsemble, IntervalWarning, Prediction
from cheap_ensemble.plan import MemberCounts
from cheap_ensemble.stats import ByGroup, Resampling, Rows, check_for_noisy_runs
from cheap_ensemble.tabular import _saving
from cheap_ensemble.tabular._encoding import Encoded, Encoder
from cheap_ensemble.tabular._forward import run_members
from cheap_ensemble.tabular._frames import as_frame
from cheap_ensemble.tabular._preparation import Preparation
from cheap_ensemble.tabular._recipe import Architecture
from cheap_ensemble.tabular._weights import checked_weights, for_training

if TYPE_CHECKING:
    from cheap_ensemble.tabular._training import Settings

_DEFAULT_COUNT = 5


@dataclass(frozen=True)
class TrainingRows:
    """The prepared columns, the targets, the weights and the scheme, for the same rows."""

    frame: pd.DataFrame
    targets: NDArray
    weights: NDArray[np.float64]
    scheme: Resampling

    def __len__(self) -> int:
        return len(self.frame)

    def select(self, rows: Rows) -> "TrainingRows":
        parts = self.frame.iloc[rows], self.targets[rows], self.weights[rows]
        return TrainingRows(*parts, self.scheme.select(rows))


class TabularEnsemble(BaseEstimator):
    __metadata_request__fit = {"groups": True}

    _preparation: Preparation | None
    _encoder: Encoder
    _architecture: Architecture
    _ensemble: CheapEnsemble

    def __init__(
        self,
        n_members: int = _DEFAULT_COUNT,
        n_resamples: int = _DEFAULT_COUNT,
        *,
        members_per_resample: int | None = None,
        budget: float | None = None,
        resampling: Resampling | None = None,
        network: str = "auto",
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
        self.budget = budget
        self.resampling = resampling
        self.network = network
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

    @property
    def network_(self) -> str:
        check_is_fitted(self)
        return "curves" if getattr(self._architecture, "n_ramps", 0) else "plain"

    def save(self, path: str | os.PathLike[str]) -> None:
        """Save the fitted model.

        Args:
            path: A folder. A model saved there is replaced, and other files in it are kept.

        Raises:
            NotFittedError: If the model has not been fitted.
            OSError: If the folder cannot be written.
        """
        check_is_fitted(self)
        names = getattr(self, "feature_names_in_", None)
        description = {
            "parameters": _saving.plain_parameters(self.get_params()),
            "n_features": self.n_features_in_,
            "feature_names": None if names is None else list(names),
            "n_epochs": self.n_epochs_,
            "budget_choice": self.budget_choice_,
            "precision": str(next(self._ensemble.parameters()).dtype).removeprefix("torch."),
            "preparation": self._preparation and asdict(self._preparation),
            "encoder": asdict(self._encoder),
            "targets": self._describe_targets(),
        }
        _saving.write(path, self._ensemble, self._architecture, self._kind(), description)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Load what `save` wrote. Nothing is unpickled, and no code from the folder runs.

        Args:
            path: The folder that was given to `save`.

        Returns:
            The fitted estimator.

        Raises:
            ValueError: If the folder is damaged, comes from a later release, or holds another
                kind of model.
        """
        ensemble, architecture, saved = _saving.read(path, cls()._kind())
        model = cls(**_saving.restored_parameters(saved["parameters"]))
        model.n_features_in_ = saved["n_features"]
        if saved["feature_names"] is not None:
            model.feature_names_in_ = np.array(saved["feature_names"], dtype=object)
        model._preparation = saved["preparation"] and Preparation.from_dict(saved["preparation"])
        model._encoder, model._architecture = Encoder.from_dict(saved["encoder"]), architecture
        model._ensemble = ensemble.double() if saved["precision"] == "float64" else ensemble
        model.n_epochs_, model.budget_choice_ = saved["n_epochs"], saved["budget_choice"]
        model._restore_targets(saved["targets"])
        return model

    def _describe_targets(self) -> dict[str, Any]:
        raise NotImplementedError

    def _restore_targets(self, saved: dict[str, Any]) -> None:
        raise NotImplementedError

    def _kind(self) -> str:
        return self.__sklearn_tags__().estimator_type

    def _settings(self) -> "Settings":
        # Imported here, so that a loaded model predicts without waiting for Lightning.
        from cheap_ensemble.tabular._training import Settings

        settings = Settings(**{field.name: getattr(self, field.name) for field in fields(Settings)})
        self._counts(None)  # refuses a bad budget before the table is read
        return settings

    def _counts(self, scheme: Resampling | None) -> MemberCounts:
        # `clone` passes every parameter, so a default that was typed looks like one that was not.
        given = (None if n == _DEFAULT_COUNT else n for n in (self.n_members, self.n_resamples))
        n_members, n_resamples = given
        return MemberCounts.from_arguments(
            n_members, n_resamples, self.members_per_resample, scheme, 0, self.budget
        )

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

    def _training_rows(
        self, frame: pd.DataFrame, targets: NDArray, groups: Any, sample_weight: Any
    ) -> tuple[Preparation, TrainingRows]:
        """How the columns are read, and the rows that have some weight."""
        scheme = self._scheme(len(frame), groups)
        weights = checked_weights(sample_weight, len(frame))
        if not (used := weights > 0).all():
            targets, weights, scheme = (
                targets[used],
                weights[used],
                scheme.select(np.flatnonzero(used)),
            )
        preparation, plain = Preparation.learn(frame, None if used.all() else used)
        return preparation, TrainingRows(plain, targets, weights, scheme)

    def _train(
        self,
        settings: "Settings",
        encoder: Encoder,
        rows: TrainingRows,
        class_counts: list[int] | None,
        splitting: Resampling,
    ) -> None:
        """Train on targets that are standardised numbers or, with `class_counts`, class codes."""
        from cheap_ensemble.tabular._training import TrainingProblem

        counts = self._counts(rows.scheme)
        scheme = counts.resampling or rows.scheme
        scheme.check(len(rows))
        settings.n_members, settings.n_resamples = counts.n_members, counts.n_resamples
        settings.members_per_resample = counts.members_per_resample
        if self.progress and self.budget is not None:
            print(counts.budget_choice(), file=sys.stderr)
        n_outputs = sum(class_counts) if class_counts else rows.targets.shape[1]
        hidden = list(settings.hidden_layer_sizes)
        shape = Architecture(
            encoder.width, len(encoder.numbers), hidden, n_outputs, not class_counts
        )
        inputs = encoder.encode(rows.frame).inputs(slice(None), np.float32)
        problem = TrainingProblem(
            shape, inputs, rows.targets, class_counts, scheme, splitting, for_training(rows.weights)
        )
        self._architecture, self._ensemble, self.n_epochs_ = settings.fit(problem)
        self._encoder, self.budget_choice_ = encoder, counts.budget_choice()

    def _note_features(self, X: Any, frame: pd.DataFrame, preparation: Preparation) -> None:
        validate_data(self, X, skip_check_array=True)
        self.n_features_in_, self._preparation = frame.shape[1], preparation

    def _prepare(self, X: Any) -> pd.DataFrame:
        check_is_fitted(self)
        frame = as_frame(X)
        validate_data(self, X, reset=False, skip_check_array=True)
        return self._preparation.apply(frame) if self._preparation else frame

    def _encode(self, X: Any) -> Encoded:
        frame = self._prepare(X)
        encoded = self._encoder.encode(frame)
        encoded.warn_of_unseen()
        return encoded

    def _original_outputs(self, encoded: Encoded) -> Tensor:
        """Shape (R0, n, outputs). A point prediction needs no resample."""
        return run_members(list(self._ensemble.original), self._architecture, encoded)

    def _all_outputs(self, encoded: Encoded) -> tuple[Tensor, Tensor]:
        members: Any = self._ensemble._members()
        outputs = run_members(members, self._architecture, encoded)
        return self._ensemble._by_group(outputs)

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_ensemble")

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.sparse = True
        tags.target_tags.multi_output = True
        return tags


def warn_if_misleading(predictions: Sequence[Prediction]) -> None:
    for message in dict.fromkeys(m for each in predictions for m in each.summary().warnings):
        warn(message, IntervalWarning)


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
