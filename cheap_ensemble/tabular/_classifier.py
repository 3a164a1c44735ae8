"""The classifier."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from sklearn.base import ClassifierMixin
from sklearn.exceptions import DataConversionWarning
from sklearn.utils import Tags
from sklearn.utils.multiclass import check_classification_targets
from torch import Tensor

from cheap_ensemble._warn import warn
from cheap_ensemble.head import OutputOptions, Prediction
from cheap_ensemble.stats import Bootstrap, ConfidenceInterval, Resampling, Stratified, Subsample
from cheap_ensemble.tabular._base import TabularEnsemble, check_targets, warn_if_misleading
from cheap_ensemble.tabular._encoding import Encoder
from cheap_ensemble.tabular._limits import MAX_CLASSES
from cheap_ensemble.tabular._weights import noticing_weights


class CheapEnsembleClassifier(ClassifierMixin, TabularEnsemble):
    """An ensemble of small networks for classes, with intervals for their probabilities.

    It reads X as `CheapEnsembleRegressor` does, and has the same parameters but for
    `target_transform` and `calibration_fraction`. With y of shape (n, n_targets), whatever has a
    column for each class comes as a list with one entry for each target, as from scikit-learn's
    forests.

    Args:
        probability_scale: The scale on which an interval is formed before it is turned into
            probabilities. "asinh" is asinh(logit / 2), on which noise does not grow as the members
            get surer. "logit" gives much wider intervals for sure rows. It can be changed after
            `fit`.

    Attributes:
        classes_: The sorted labels, in the order of the probabilities' columns.
        n_epochs_: The epochs for which every member trained.
        network_: The kind of network that was trained, "plain" or "curves".
        budget_choice_: A sentence that says what `budget` chose, or None without one.
        n_features_in_: How many columns X had.
        feature_names_in_: Their names, if X was a frame.

    Examples:
        >>> from sklearn.datasets import load_iris
        >>> from cheap_ensemble.tabular import CheapEnsembleClassifier
        >>> X, y = load_iris(return_X_y=True)
        >>> model = CheapEnsembleClassifier(budget=4, random_state=0).fit(X, y)
        >>> low, high = model.predict_interval(X[:2])  # for each row and class
        >>> low.shape
        (2, 3)
    """

    __metadata_request__predict_proba = {"return_interval": True, "confidence_level": True}

    def __init__(
        self,
        n_members: int = 5,
        n_resamples: int = 5,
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
        probability_scale: str = "asinh",
        random_state: Any = None,
        progress: bool = False,
        accelerator: str = "cpu",
    ) -> None:
        super().__init__(
            n_members,
            n_resamples,
            members_per_resample=members_per_resample,
            budget=budget,
            resampling=resampling,
            network=network,
            hidden_layer_sizes=hidden_layer_sizes,
            learning_rate=learning_rate,
            weight_decay=weight_decay,
            batch_size=batch_size,
            max_epochs=max_epochs,
            early_stopping=early_stopping,
            validation_fraction=validation_fraction,
            random_state=random_state,
            progress=progress,
            accelerator=accelerator,
        )
        self.probability_scale = probability_scale

    @noticing_weights
    def fit(self, X: Any, y: Any, groups: Any = None, *, sample_weight: Any = None) -> Self:
        """Train every member.

        Args:
            X: The features, as an array or a data frame with one row a case.
            y: The labels to predict, of shape (n,) or (n, n_targets).
            groups: A label for each row. Rows of one group are drawn and held out together.
            sample_weight: How much each row counts in the loss. Only the ratios matter, and a row
                of weight 0 is left out. A row is still one draw in a resample, whatever its weight.

        Returns:
            The estimator itself.

        Raises:
            ValueError: If a parameter or the data cannot be used. The message names the value.
            DivergenceError: If a member's loss is not finite.
        """
        settings = self._settings()
        OutputOptions(probability_scale=self.probability_scale)
        frame = self._training_frame(X, y)
        labels = check_targets(y, len(frame))
        preparation, rows = self._training_rows(frame, labels, groups, sample_weight)
        classes, codes = _number_classes(rows.targets)
        splitting = rows.scheme.of if isinstance(rows.scheme, Subsample) else rows.scheme
        if isinstance(splitting, Bootstrap) and len(classes[0]) < len(rows):
            splitting = Stratified(codes[:, 0])  # or the pilots could miss a rare class
        counts = [len(labels) for labels in classes]
        rows = replace(rows, targets=codes[:, 0] if len(counts) == 1 else codes)

        self._train(settings, Encoder.learn(rows.frame), rows, counts, splitting)
        self._note_features(X, frame, preparation)
        self._set_classes(classes)
        return self

    def predict(self, X: Any) -> NDArray:
        """The most probable class.

        Args:
            X: Rows with the columns that `fit` was given.

        Returns:
            Labels, with the shape that y had.

        Raises:
            ValueError: If X does not match the training columns.
        """
        pairs = zip(self._probabilities(X), self._classes, strict=True)
        chosen = [labels[probabilities.argmax(1)] for probabilities, labels in pairs]
        return chosen[0] if len(chosen) == 1 else np.column_stack(chosen)

    def predict_proba(
        self, X: Any, return_interval: bool = False, confidence_level: float = 0.95
    ) -> Any:
        """The mean probabilities of the members that trained on the data.

        Args:
            X: Rows with the columns that `fit` was given.
            return_interval: Also give the two-sided I_O. A `Pipeline` passes this on, while it
                has no `predict_interval`.
            confidence_level: The level of that interval.

        Returns:
            The probabilities, of shape (n, n_classes).
            With `return_interval`, `(point, (low, high))`.

        Raises:
            ValueError: If X does not match the training columns.
        """
        if not return_interval:
            return _one_or_list(self._probabilities(X))
        predictions = self._predictions(X)
        point = _one_or_list([prediction.point.numpy() for prediction in predictions])
        return point, _intervals(predictions, "I_O", confidence_level, "two-sided")

    def predict_interval(
        self,
        X: Any,
        method: str = "I_O",
        confidence_level: float = 0.95,
        alternative: str = "two-sided",
    ) -> ConfidenceInterval:
        """How far each probability could move with new training data and seeds.

        Args:
            X: Rows with the columns that `fit` was given.
            method: "I_O", or "I_M", which needs two resamples.
            confidence_level: How often such an interval should hold, strictly between 0 and 1.
            alternative: "two-sided", "less" (an upper bound) or "greater" (a lower bound).

        Returns:
            `(low, high)`, each shaped like `predict_proba(X)` and inside [0, 1].

        Raises:
            ValueError: If X does not match the training columns, or an option is unknown.
        """
        return _intervals(self._predictions(X), method, confidence_level, alternative)

    def predict_ensemble(self, X: Any) -> Any:
        """Every member's output, for any interval, region or diagnostic.

        Args:
            X: Rows with the columns that `fit` was given.

        Returns:
            A `Prediction` whose members give logits, and whose point and intervals probabilities.

        Raises:
            ValueError: If X does not match the training columns.
        """
        return _one_or_list(self._predictions(X))

    def _probabilities(self, X: Any) -> list[NDArray]:
        logits = self._original_outputs(self._encode(X))
        return [part.softmax(-1).mean(0).numpy() for part in self._by_target(logits)]

    def _predictions(self, X: Any) -> list[Prediction]:
        parts = zip(*map(self._by_target, self._all_outputs(self._encode(X))), strict=True)
        predictions = [
            Prediction(
                *part,
                scale=self._ensemble.scale,
                link="softmax",
                probability_scale=self.probability_scale,
            )
            for part in parts
        ]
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
        warn(
            "A column-vector y was passed when a 1d array was expected: it is read as y.ravel()",
            DataConversionWarning,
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


def _intervals(
    predictions: list[Prediction], method: str, confidence_level: float, alternative: str
) -> ConfidenceInterval:
    bounds = [each.interval(method, confidence_level, alternative) for each in predictions]
    sides = zip(*bounds, strict=True)
    return ConfidenceInterval(*(_one_or_list([b.numpy() for b in side]) for side in sides))


def _one_or_list(by_target: list[Any]) -> Any:
    return by_target[0] if len(by_target) == 1 else by_target
