"""The regressor."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import torch.nn.functional as F
from numpy.typing import NDArray
from sklearn.base import RegressorMixin
from sklearn.utils import check_array
from sklearn.utils.validation import check_is_fitted
from torch import Tensor

from cheap_ensemble._checks import check_fraction
from cheap_ensemble.head import Calibration, Prediction
from cheap_ensemble.stats import ConfidenceInterval, Resampling
from cheap_ensemble.tabular._base import TabularEnsemble, check_targets, warn_if_misleading
from cheap_ensemble.tabular._encoding import Encoded, Encoder
from cheap_ensemble.tabular._recipe import Architecture
from cheap_ensemble.tabular._training import TrainingProblem
from cheap_ensemble.tabular._units import Floats, Units


class CheapEnsembleRegressor(RegressorMixin, TabularEnsemble):
    """An ensemble of small networks for numeric targets, with Cheap Bootstrap intervals.

    X may be an array or a data frame. Numbers, booleans and dates are read as numbers, anything
    else as categories, and NaN as missing. y has shape (n,) or (n, n_targets).

    Args:
        n_members: R0, the networks whose mean is the prediction.
        n_resamples: B.
        members_per_resample: R. None means R0.
        resampling: A scheme from `cheap_ensemble.stats`. None means the ordinary bootstrap, or
            whole groups if `fit` is given `groups`.
        hidden_layer_sizes: The units in each hidden layer.
        learning_rate: AdamW's rate at the start. It falls to zero along a cosine.
        weight_decay: AdamW's. None means 12 / n, or 160 / n for classes, and at most 1.
        batch_size: None chooses it from the number of rows.
        max_epochs: None means 200, and fewer for more than 8,192 rows.
        early_stopping: Whether pilot networks choose the number of epochs on held-out rows. The
            members train on all rows either way. False trains for `max_epochs`.
        validation_fraction: The share of the rows that the pilots hold out.
        calibration_fraction: The share of the rows kept out of all training, for
            `predict_observation_range`. None or 0 keeps none.
        random_state: An integer, a NumPy generator, or None for a new seed at each fit.
        progress: Whether to show a progress bar.
        accelerator: Where to train, as in Lightning. Prediction runs on the CPU.

    Attributes:
        n_epochs_: The epochs for which every member trained.
        n_features_in_, feature_names_in_: As in scikit-learn.
    """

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
        calibration_fraction: float | None = None,
        random_state: Any = None,
        progress: bool = False,
        accelerator: str = "cpu",
    ) -> None:
        super().__init__(
            n_members,
            n_resamples,
            members_per_resample=members_per_resample,
            resampling=resampling,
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
        self.calibration_fraction = calibration_fraction

    def fit(self, X: Any, y: Any, groups: Any = None) -> Self:
        """Train every member. With `groups`, rows of one group are drawn and held out together."""
        settings = self._settings()
        whole = self._training_frame(X, y)
        all_targets = _numeric_targets(y, len(whole))
        scheme = self._scheme(len(whole), groups)
        frame, targets, held = whole, all_targets, None
        if self.calibration_fraction not in (None, 0):
            fraction = check_fraction("calibration_fraction", self.calibration_fraction)
            Encoder.learn(whole)  # so that an error counts the rows as the user does
            kept, held = scheme.hold_out(len(whole), fraction, settings.rng(1))
            if len(kept) < 2:
                raise ValueError(
                    f"calibration_fraction={fraction} leaves fewer than 2 of the {len(whole)} "
                    "rows to train on"
                )
            frame, targets, scheme = whole.iloc[kept], all_targets[kept], scheme.select(kept)
        encoder = Encoder.learn(frame)
        calibration_inputs = None if held is None else encoder.encode(whole.iloc[held])
        columns = targets.reshape(len(targets), -1).T
        units = [Units.of(column) for column in columns]
        standardized = np.column_stack(list(map(Units.standardize, units, columns)))
        hidden = list(settings.hidden_layer_sizes)
        architecture = Architecture(encoder.width, len(encoder.numbers), hidden, len(units), True)
        inputs = encoder.encode(frame).inputs(slice(None), np.float32)
        problem = TrainingProblem(
            architecture, inputs, standardized.astype("f"), F.mse_loss, scheme, scheme
        )

        self._adopt(encoder, architecture, *settings.train(problem))
        self._note_features(X, whole)
        self._units, self._flat = units, targets.ndim == 1
        self._calibration: Calibration | None = None
        if calibration_inputs is not None:
            self._calibration = self._prediction(calibration_inputs).calibrate(all_targets[held])
        return self

    def calibrate(self, X: Any, y: Any) -> Self:
        """Learn the ranges for new observations from rows that `fit` did not see."""
        encoded = self._encode(X)
        self._calibration = self._prediction(encoded).calibrate(_numeric_targets(y, len(encoded)))
        return self

    def predict(self, X: Any) -> Floats:
        """The mean of the original members, with the shape that y had."""
        return self._in_target_units(self._original_outputs(self._encode(X))).mean(0).numpy()

    def predict_interval(
        self,
        X: Any,
        method: str = "I_O",
        confidence_level: float = 0.95,
        alternative: str = "two-sided",
    ) -> ConfidenceInterval:
        """`(low, high)`: how far `predict(X)` could move with new training data and seeds.

        This is not where a new observation will fall: see `predict_observation_range`.
        """
        low, high = self.predict_ensemble(X).interval(method, confidence_level, alternative)
        return ConfidenceInterval(low.numpy(), high.numpy())

    def predict_observation_range(self, X: Any, coverage: float = 0.95) -> ConfidenceInterval:
        """`(low, high)` that hold a new observation with probability `coverage` (split conformal).

        Needs `calibration_fraction`, or a call of `calibrate`.
        """
        check_is_fitted(self)
        if self._calibration is None:
            raise ValueError(
                "ranges for a new observation need calibration rows: fit with "
                "calibration_fraction=0.2, or call calibrate(X, y) on rows that fit did not see"
            )
        low, high = self._prediction(self._encode(X)).observation_range(self._calibration, coverage)
        return ConfidenceInterval(low.numpy(), high.numpy())

    def predict_ensemble(self, X: Any) -> Prediction:
        """Every member's output in the target's units, for any interval, region or diagnostic."""
        prediction = self._prediction(self._encode(X))
        warn_if_misleading([prediction])
        return prediction

    def _prediction(self, encoded: Encoded) -> Prediction:
        outputs = map(self._in_target_units, self._all_outputs(encoded))
        return Prediction(*outputs, scale=self._ensemble.scale)

    def _in_target_units(self, outputs: Tensor) -> Tensor:
        centre, spread = outputs.new_tensor(self._units).T
        outputs = outputs.mul_(spread).add_(centre)
        return outputs[..., 0] if self._flat else outputs

    def _describe_targets(self) -> dict[str, Any]:
        calibration = None if self._calibration is None else self._calibration.to_dict()
        return {"units": self._units, "flat": self._flat, "calibration": calibration}

    def _restore_targets(self, saved: dict[str, Any]) -> None:
        self._units, self._flat = [Units(*pair) for pair in saved["units"]], saved["flat"]
        self._calibration = Calibration(**saved["calibration"]) if saved["calibration"] else None


def _numeric_targets(y: Any, n_rows: int) -> NDArray[np.float64]:
    targets = check_targets(y, n_rows)
    if targets.dtype.kind in "mM":
        raise ValueError(f"y must hold numbers, got {targets.dtype}: convert it to a count of days")
    try:
        return check_array(targets, dtype=np.float64, ensure_2d=False, input_name="y")
    except ValueError as error:
        hint = "; for classes, use CheapEnsembleClassifier" if targets.dtype.kind in "OUS" else ""
        raise ValueError(f"y must hold finite numbers: {error}{hint}") from None
