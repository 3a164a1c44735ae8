"""The classifier."""

import warnings
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd
import torch
import torch.nn.functional as F
from numpy.typing import NDArray
from sklearn.base import ClassifierMixin
from sklearn.exceptions import DataConversionWarning
from sklearn.utils import Tags
from sklearn.utils.multiclass import check_classification_targets
from torch import Tensor

from cheap_ensemble.head import Prediction
from cheap_ensemble.stats import Bootstrap, ConfidenceInterval, Stratified, Subsample
from cheap_ensemble.tabular._base import TabularEnsemble, check_targets, warn_if_misleading
from cheap_ensemble.tabular._encoding import Encoder
from cheap_ensemble.tabular._limits import MAX_CLASSES
from cheap_ensemble.tabular._recipe import Architecture
from cheap_ensemble.tabular._training import TrainingProblem


class CheapEnsembleClassifier(ClassifierMixin, TabularEnsemble):
    """An ensemble of small networks for classes, with intervals for their probabilities.

    It reads X as `CheapEnsembleRegressor` does, and has the same parameters but for
    `calibration_fraction`. With y of shape (n, n_targets), whatever has a column for each class
    comes as a list with one entry for each target, as from scikit-learn's forests.

    Attributes:
        classes_: The sorted labels, in the order of the probabilities' columns.
        n_epochs_: The epochs for which every member trained.
        n_features_in_, feature_names_in_: As in scikit-learn.
    """

    def fit(self, X: Any, y: Any, groups: Any = None) -> Self:
        """Train every member. With `groups`, rows of one group are drawn and held out together."""
        settings = self._settings()
        frame = self._training_frame(X, y)
        classes, codes = _number_classes(check_targets(y, len(frame)))
        scheme = splitting = self._scheme(len(frame), groups)
        if isinstance(scheme, Bootstrap | Subsample) and len(classes[0]) < len(frame):
            splitting = Stratified(codes[:, 0])  # or the pilots could miss a rare class
        sizes = [len(labels) for labels in classes]
        encoder = Encoder.learn(frame)
        hidden = list(settings.hidden_layer_sizes)
        architecture = Architecture(encoder.width, len(encoder.numbers), hidden, sum(sizes), False)
        inputs = encoder.encode(frame).inputs(slice(None), np.float32)
        loss: Any = partial(_mean_cross_entropy, sizes=sizes)
        if len(sizes) == 1:
            loss, codes = F.cross_entropy, codes[:, 0]
        problem = TrainingProblem(architecture, inputs, codes, loss, scheme, splitting)

        self._adopt(encoder, architecture, *settings.train(problem))
        self._note_features(X, frame)
        self._set_classes(classes)
        return self

    def predict(self, X: Any) -> NDArray:
        """The most probable class."""
        pairs = zip(self._probabilities(X), self._classes, strict=True)
        chosen = [labels[probabilities.argmax(1)] for probabilities, labels in pairs]
        return chosen[0] if len(chosen) == 1 else np.column_stack(chosen)

    def predict_proba(self, X: Any) -> Any:
        """The original members' mean probabilities, shape (n, n_classes)."""
        return _one_or_list(self._probabilities(X))

    def predict_interval(
        self,
        X: Any,
        method: str = "I_O",
        confidence_level: float = 0.95,
        alternative: str = "two-sided",
    ) -> ConfidenceInterval:
        """`(low, high)` for each entry of `predict_proba(X)`, inside [0, 1]."""
        bounds = [p.interval(method, confidence_level, alternative) for p in self._predictions(X)]
        sides = zip(*bounds, strict=True)
        return ConfidenceInterval(*(_one_or_list([b.numpy() for b in side]) for side in sides))

    def predict_ensemble(self, X: Any) -> Any:
        """A `Prediction` whose members give logits, and whose point and intervals probabilities."""
        return _one_or_list(self._predictions(X))

    def _probabilities(self, X: Any) -> list[NDArray]:
        logits = self._original_outputs(self._encode(X))
        return [part.softmax(-1).mean(0).numpy() for part in self._by_target(logits)]

    def _predictions(self, X: Any) -> list[Prediction]:
        parts = zip(*map(self._by_target, self._all_outputs(self._encode(X))), strict=True)
        predictions = [Prediction(*p, scale=self._ensemble.scale, link="softmax") for p in parts]
        warn_if_misleading(predictions)
        return predictions

    def _by_target(self, logits: Tensor) -> tuple[Tensor, ...]:
        return logits.split([len(labels) for labels in self._classes], dim=-1)

    def _set_classes(self, classes: list[NDArray]) -> None:
        self._classes, self.classes_ = classes, _one_or_list(classes)

    def _describe_targets(self) -> dict[str, Any]:
        return {"classes": self._classes, "dtype": self._classes[0].dtype.str}

    def _restore_targets(self, saved: dict[str, Any]) -> None:
        self._set_classes([np.array(labels, dtype=saved["dtype"]) for labels in saved["classes"]])

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_label = True
        return tags


def _number_classes(targets: NDArray) -> tuple[list[NDArray], NDArray[np.int64]]:
    """Each target's sorted labels, and every row's positions among them: shape (n, n_targets)."""
    if targets.shape[1:] == (1,):
        warnings.warn(
            "A column-vector y was passed when a 1d array was expected: it is read as y.ravel()",
            DataConversionWarning,
            stacklevel=3,
        )
    classes, codes = [], []
    for column in targets.reshape(len(targets), -1).T:
        check_classification_targets(_without_boxes(column))
        labels, positions = np.unique(column, return_inverse=True)
        if len(labels) < 2:
            raise ValueError(f"y must have at least 2 classes, got one class: {labels[0]}")
        if len(labels) > MAX_CLASSES:
            raise ValueError(
                f"y has {len(labels):,} classes, and the limit is {MAX_CLASSES:,}; "
                "for numbers, use CheapEnsembleRegressor"
            )
        classes.append(labels)
        codes.append(positions)
    return classes, np.column_stack(codes).astype(np.int64)


def _without_boxes(column: NDArray) -> NDArray:
    """Integers and booleans arrive as objects from a mixed frame, or once gaps are dropped."""
    if column.dtype != object:
        return column
    if len({isinstance(label, str) for label in column}) > 1:
        raise ValueError("y mixes text and numbers in one target: convert it with astype(str)")
    return pd.Series(column).infer_objects().to_numpy()


def _mean_cross_entropy(logits: Tensor, codes: Tensor, sizes: list[int]) -> Tensor:
    pairs = zip(logits.split(sizes, dim=-1), codes.unbind(-1), strict=True)
    return torch.stack([F.cross_entropy(*pair) for pair in pairs]).mean()


def _one_or_list(by_target: list[Any]) -> Any:
    return by_target[0] if len(by_target) == 1 else by_target
