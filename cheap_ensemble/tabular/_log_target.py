"""Predictions of a target whose logarithm the members learned."""

from collections.abc import Callable
from typing import Any

from torch import Tensor

from cheap_ensemble._torch import as_tensor
from cheap_ensemble.head import Calibration, Prediction
from cheap_ensemble.stats import ConfidenceInterval, ConfidenceRegion


class LogTargetPrediction(Prediction):
    """Member outputs and standard errors are logarithms; all else is in the target's units."""

    @property
    def _logs(self) -> Prediction:
        return Prediction(self.original, self.resamples, scale=self.scale)

    @property
    def point(self) -> Tensor:
        return super().point.exp()

    def interval(
        self, method: str = "I_O", confidence_level: float = 0.95, alternative: str = "two-sided"
    ) -> ConfidenceInterval:
        low, high = super().interval(method, confidence_level, alternative)
        return ConfidenceInterval(low.exp(), high.exp())

    def apply(self, function: Callable[[Tensor], Any]) -> Prediction:
        return self._logs.apply(lambda mean: function(mean.exp()))

    def region(self, confidence_level: float = 0.95) -> ConfidenceRegion:
        return self._logs.apply(Tensor.exp).region(confidence_level)

    def calibrate(self, y: Any) -> Calibration:
        targets = as_tensor("y", y).double()
        if (targets <= 0).any():
            raise ValueError(f'target_transform="log" needs y above 0, got {targets.min():g}')
        return self._logs.calibrate(targets.log())

    def observation_range(
        self, calibration: Calibration | None = None, coverage: float = 0.95
    ) -> ConfidenceInterval:
        low, high = self._logs.observation_range(calibration, coverage)
        return ConfidenceInterval(low.exp(), high.exp())
