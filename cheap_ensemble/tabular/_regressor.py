"""The regressor."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray
from sklearn.base import RegressorMixin
from sklearn.utils import check_array
from sklearn.utils.validation import check_is_fitted
from torch import Tensor

from cheap_ensemble._checks import check_fraction
from cheap_ensemble._warn import warn
from cheap_ensemble.head import Calibration, Prediction
from cheap_ensemble.stats import ConfidenceInterval, Resampling
from cheap_ensemble.tabular import reading
from cheap_ensemble.tabular._base import TabularEnsemble, check_targets, warn_if_misleading
from cheap_ensemble.tabular._encoding import Encoded, Encoder
from cheap_ensemble.tabular._log_target import LogTargetPrediction
from cheap_ensemble.tabular._units import Floats, Units
from cheap_ensemble.tabular._warnings import ColumnWarning
from cheap_ensemble.tabular._weights import noticing_weights


class CheapEnsembleRegressor(RegressorMixin, TabularEnsemble):
    """An ensemble of small networks for numeric targets, with Cheap Bootstrap intervals.

    X may be an array or a data frame of numbers, categories, dates and text, with NaN for a
    missing value. Identifiers are left out, with a warning. y has shape (n,) or (n, n_targets).

    Args:
        n_members: How many networks train on the data. Their mean is the prediction (R0).
        n_resamples: How many resampled copies of the data to train on (B). More give narrower,
            steadier intervals.
        members_per_resample: How many networks train on each copy (R). None means `n_members`.
        budget: The cost of all members together, in fits of one network; at least 2. It chooses
            the three counts above, which must stay at their defaults, and trains on subsamples.
        resampling: A scheme from `cheap_ensemble.stats`. None means the ordinary bootstrap, or
            whole groups if `fit` is given `groups`.
        network: "plain" is a perceptron. "curves" first passes each input through a learned curve
            and a learned gate, which suits steps, fast waves and many irrelevant columns. "auto"
            lets the pilot networks choose on held-out rows, and means "plain" without
            `early_stopping`.
        hidden_layer_sizes: The units in each hidden layer.
        learning_rate: AdamW's rate at the start. It falls to zero along a cosine.
        weight_decay: AdamW's. None means 12 / n, or 160 / n for classes, and at most 1.
        batch_size: None means about n / 16 for n rows, between 64 and 512, with at least 4 batches
            an epoch.
        max_epochs: None means 200. Beyond 8,192 rows it means 3,200 steps, and at least 8 epochs.
        early_stopping: Whether pilot networks choose the number of epochs on held-out rows. The
            members train on all rows either way. False trains for `max_epochs`.
        validation_fraction: The share of the rows that the pilots hold out.
        target_transform: "log" learns the logarithm of a positive, skewed target such as a price.
            Predictions and bounds are then positive, and estimate the geometric mean, which is
            near the median and below the mean.
        calibration_fraction: The share of the rows kept out of all training, for
            `predict_observation_range`. None or 0 keeps none.
        random_state: An integer, a NumPy generator, or None for a new seed at each fit.
        progress: Whether to show a progress bar.
        accelerator: Where to train, as in Lightning. Prediction runs on the CPU.

    Attributes:
        n_epochs_: The epochs for which every member trained.
        network_: The kind of network that was trained, "plain" or "curves".
        budget_choice_: A sentence that says what `budget` chose, or None without one.
        n_features_in_: How many columns X had.
        feature_names_in_: Their names, if X was a frame.

    Examples:
        >>> from sklearn.datasets import load_diabetes
        >>> from cheap_ensemble.tabular import CheapEnsembleRegressor
        >>> X, y = load_diabetes(return_X_y=True)
        >>> model = CheapEnsembleRegressor(budget=4, random_state=0).fit(X[:300], y[:300])
        >>> low, high = model.predict_interval(X[300:])
        >>> low.shape
        (142,)
    """

    __metadata_request__predict = {"return_interval": True, "confidence_level": True}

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
        target_transform: str | None = None,
        calibration_fraction: float | None = None,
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
        self.target_transform = target_transform
        self.calibration_fraction = calibration_fraction

    @noticing_weights
    def fit(self, X: Any, y: Any, groups: Any = None, *, sample_weight: Any = None) -> Self:
        """Train every member.

        Args:
            X: The features, as an array or a data frame with one row a case.
            y: The numbers to predict, of shape (n,) or (n, n_targets).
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
        frame = self._training_frame(X, y)
        targets = _numeric_targets(y, len(frame))
        is_log = self._checked_transform(targets) == "log"
        preparation, rows = self._training_rows(frame, targets, groups, sample_weight)
        _warn_of_targets(rows.targets, is_log)
        held_frame = held_targets = None
        if self.calibration_fraction not in (None, 0):
            fraction = check_fraction("calibration_fraction", self.calibration_fraction)
            kept, held = rows.scheme.hold_out(len(rows), fraction, settings.rng(1))
            if len(kept) < 2:
                raise ValueError(
                    f"calibration_fraction={fraction} leaves fewer than 2 of the {len(rows)} "
                    "rows to train on"
                )
            held_frame, held_targets = rows.frame.iloc[held], rows.targets[held]
            rows = rows.select(kept)
        encoder = Encoder.learn(rows.frame)
        held_inputs = None if held_frame is None else encoder.encode(held_frame)
        columns = (np.log(rows.targets) if is_log else rows.targets).reshape(len(rows), -1).T
        units = [Units.of(column) for column in columns]
        standardized = np.column_stack(list(map(Units.standardize, units, columns))).astype("f")

        self._train(settings, encoder, replace(rows, targets=standardized), None, rows.scheme)
        self._note_features(X, frame, preparation)
        self._units, self._flat, self._is_log = units, targets.ndim == 1, is_log
        self._calibration: Calibration | None = None
        if held_inputs is not None:
            self._calibration = self._prediction(held_inputs).calibrate(held_targets)
        return self

    def calibrate(self, X: Any, y: Any) -> Self:
        """Learn the ranges for new observations.

        Args:
            X: Rows that `fit` did not see.
            y: Their observed targets.

        Returns:
            The estimator itself.

        Raises:
            ValueError: If X or y does not match what `fit` was given.
        """
        encoded = self._encode(X)
        self._calibration = self._prediction(encoded).calibrate(_numeric_targets(y, len(encoded)))
        return self

    def predict(self, X: Any, return_interval: bool = False, confidence_level: float = 0.95) -> Any:
        """The mean of the members that trained on the data.

        Args:
            X: Rows with the columns that `fit` was given.
            return_interval: Also give the two-sided I_O. A `Pipeline` passes this on, while it
                has no `predict_interval`.
            confidence_level: The level of that interval.

        Returns:
            The predictions, with the shape that y had.
            With `return_interval`, `(point, (low, high))`.

        Raises:
            ValueError: If X does not match the training columns.
        """
        if return_interval:
            prediction = self.predict_ensemble(X)
            return prediction.point.numpy(), _arrays(prediction.interval("I_O", confidence_level))
        mean = self._unstandardized(self._original_outputs(self._encode(X))).mean(0)
        return (mean.exp() if self._is_log else mean).numpy()

    def predict_interval(
        self,
        X: Any,
        method: str = "I_O",
        confidence_level: float = 0.95,
        alternative: str = "two-sided",
    ) -> ConfidenceInterval:
        """How far `predict(X)` could move with new training data and seeds.

        This is not where a new observation will fall: see `predict_observation_range`.

        Args:
            X: Rows with the columns that `fit` was given.
            method: "I_O", or "I_M", which needs two resamples.
            confidence_level: How often such an interval should hold, strictly between 0 and 1.
            alternative: "two-sided", "less" (an upper bound) or "greater" (a lower bound).

        Returns:
            `(low, high)`, each shaped like `predict(X)`.

        Raises:
            ValueError: If X does not match the training columns, or an option is unknown.
        """
        return _arrays(self.predict_ensemble(X).interval(method, confidence_level, alternative))

    def predict_observation_range(self, X: Any, coverage: float = 0.95) -> ConfidenceInterval:
        """Where a new observation will fall (split conformal).

        Args:
            X: Rows with the columns that `fit` was given.
            coverage: The share of new observations that the ranges should hold.

        Returns:
            `(low, high)`, each shaped like `predict(X)`.

        Raises:
            ValueError: If too few rows, or none, came from `calibration_fraction` or `calibrate`.
        """
        check_is_fitted(self)
        if self._calibration is None:
            raise ValueError(
                "ranges for a new observation need calibration rows: fit with "
                "calibration_fraction=0.2, or call calibrate(X, y) on rows that fit did not see"
            )
        prediction = self._prediction(self._encode(X))
        return _arrays(prediction.observation_range(self._calibration, coverage))

    def predict_ensemble(self, X: Any) -> Prediction:
        """Every member's output, for any interval, region or diagnostic.

        Args:
            X: Rows with the columns that `fit` was given.

        Returns:
            A `Prediction` in the target's units. With `target_transform="log"`, its member
            outputs and standard errors are logarithms.

        Raises:
            ValueError: If X does not match the training columns.
        """
        prediction = self._prediction(self._encode(X))
        # A constant target has no width for a reason that `fit` has given.
        if any(units.spread for units in self._units):
            warn_if_misleading([prediction])
        return prediction

    def _checked_transform(self, targets: Floats) -> str | None:
        if self.target_transform not in (None, "log"):
            raise ValueError(
                f'target_transform must be None or "log", got {self.target_transform!r}'
            )
        if self.target_transform and (bad := targets <= 0).any():
            raise ValueError(
                f'target_transform="log" needs y above 0, got {targets[bad][0]:g} in row '
                f"{np.argwhere(bad)[0, 0]}"
            )
        return self.target_transform

    def _prediction(self, encoded: Encoded) -> Prediction:
        kind = LogTargetPrediction if self._is_log else Prediction
        return kind(
            *map(self._unstandardized, self._all_outputs(encoded)), scale=self._ensemble.scale
        )

    def _unstandardized(self, outputs: Tensor) -> Tensor:
        centre, spread = outputs.new_tensor(self._units).T
        outputs = outputs.mul_(spread).add_(centre)
        return outputs[..., 0] if self._flat else outputs

    def _describe_targets(self) -> dict[str, Any]:
        calibration = None if self._calibration is None else self._calibration.to_dict()
        return {
            "units": self._units,
            "flat": self._flat,
            "log": self._is_log,
            "calibration": calibration,
        }

    def _restore_targets(self, saved: dict[str, Any]) -> None:
        self._units, self._flat = [Units(*pair) for pair in saved["units"]], saved["flat"]
        self._is_log = saved.get("log", False)
        self._calibration = Calibration(**saved["calibration"]) if saved["calibration"] else None


def _arrays(bounds: ConfidenceInterval) -> ConfidenceInterval:
    return ConfidenceInterval(bounds.low.numpy(), bounds.high.numpy())


def _warn_of_targets(targets: Floats, is_log: bool) -> None:
    columns = targets.reshape(len(targets), -1).T
    named = {"y" if len(columns) == 1 else f"column {n} of y": c for n, c in enumerate(columns)}
    for code, names in reading.missing_codes(named).items():
        warn(
            f"{code:.15g} in {names[0]} is far from the other values: if it is a code for a "
            "missing value, drop those rows",
            ColumnWarning,
        )
    for name, column in named.items():
        if column.min() == column.max():
            warn(
                f"{name} is {column[0]:g} in every row, so that is its prediction, and its "
                "intervals have no width",
                ColumnWarning,
            )
        elif not is_log and targets.min() > 0 and reading.suits_logarithm(column):
            warn(
                f"{name} is positive and skewed, so predictions and bounds can fall below zero: "
                'target_transform="log" keeps them positive, and estimates the geometric mean',
                ColumnWarning,
            )


def _numeric_targets(y: Any, n_rows: int) -> NDArray[np.float64]:
    targets = check_targets(y, n_rows)
    if targets.dtype.kind in "mM":
        raise ValueError(f"y must hold numbers, got {targets.dtype}: convert it to a count of days")
    try:
        return check_array(targets, dtype=np.float64, ensure_2d=False, input_name="y")
    except ValueError as error:
        hint = "; for classes, use CheapEnsembleClassifier" if targets.dtype.kind in "OUS" else ""
        raise ValueError(f"y must hold finite numbers: {error}{hint}") from None
