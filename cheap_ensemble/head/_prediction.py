"""The members' outputs on some rows, and every interval that follows from them."""

import copy
import math
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np
import torch
from torch import Tensor

from cheap_ensemble._checks import check_fraction, check_positive
from cheap_ensemble._torch import as_tensor
from cheap_ensemble._warn import warn
from cheap_ensemble.head._calibration import Calibration, half_widths, normal_half_widths
from cheap_ensemble.head._diagnostics import (
    SUBSAMPLES_OFF_NOTE,
    IntervalWarning,
    Spread,
    Summary,
    TrainingSigns,
    VarianceSplit,
    split_variance,
    summarize,
)
from cheap_ensemble.head._frame import frame_of
from cheap_ensemble.head._groups import Groups, checked_outputs
from cheap_ensemble.head._links import Link, warn_if_class_axis_is_a_guess
from cheap_ensemble.head._options import OutputOptions
from cheap_ensemble.stats import (
    ConfidenceInterval,
    ConfidenceRegion,
    region_from_means,
    standard_error,
)

if TYPE_CHECKING:
    import pandas as pd

_ROWS_TO_DIAGNOSE = 512
_OUTPUTS_TO_DIAGNOSE = 16


class Prediction:
    """The members' outputs for n rows, from which every interval follows.

    It comes from `CheapEnsemble.predict`. In the shapes, *out is that of one row's output, and R0
    members trained on the data and R on each of B resamples. The arguments are attributes too.

    Args:
        original: outputs of the members trained on the data, shape (R0, n, *out).
        resamples: outputs of the members trained on each resample, shape (B, R, n, *out).
        scale: the resampling scheme's factor on the standard error.
        link: "identity", or for class probabilities what the outputs are: logits of classes
            ("softmax"), one logit each ("sigmoid"), or probabilities ("probability").
        class_axis: for "softmax", the axis of (n, *out) that holds the classes. None means the
            last, with a warning if there are more than two axes.
        probability_scale: where intervals for probabilities are formed: on "asinh", which is
            2·asinh(logit / 2), or on the plain "logit".
        noise_variance: the variance of a new observation about `point`, as the networks predict
            it, shape (n, *out). `observation_range` uses it.

    Raises:
        ValueError: if the shapes do not match, a value is not finite, or the outputs do not suit
            the link.

    Examples:
        One member on the data predicts 10 for one row, and those on two resamples 9 and 11.

        >>> import cheap_ensemble as ce
        >>> pred = ce.Prediction([[10.0]], [[[9.0]], [[11.0]]])
        >>> low, high = pred.interval(confidence_level=0.95)
        >>> print(f"{pred.point[0]:.1f}, from {low[0]:.1f} to {high[0]:.1f}")
        10.0, from 5.7 to 14.3
    """

    # Defaults, for predictions that were pickled without these attributes.
    class_axis: int | None = None
    probability_scale: str = OutputOptions.probability_scale
    noise_variance: Tensor | None = None
    _signs = TrainingSigns()

    def __init__(
        self,
        original: Any,
        resamples: Any,
        *,
        scale: float = 1.0,
        link: str = "identity",
        class_axis: int | None = None,
        probability_scale: str = OutputOptions.probability_scale,
        noise_variance: Any = None,
    ) -> None:
        self.scale = check_positive("scale", scale)
        self.link, self.class_axis, self.probability_scale = link, class_axis, probability_scale
        options = self._options
        self.original, self.resamples = checked_outputs(original, resamples, link)
        shape = self.original.shape[1:]
        Link.for_outputs(options, shape)
        warn_if_class_axis_is_a_guess(options, shape)
        if noise_variance is not None:
            self.noise_variance = as_tensor("noise_variance", noise_variance).to(self.original)
            if self.noise_variance.shape != shape:
                raise ValueError(
                    f"noise_variance must have the shape of the predictions, {tuple(shape)}, "
                    f"got {tuple(self.noise_variance.shape)}"
                )
        self._rho = math.sqrt(len(self.original) / self.resamples.shape[1])
        self._signs = TrainingSigns(subsampled=self.scale < 1)

    @property
    def _options(self) -> OutputOptions:
        return OutputOptions(
            self.link, class_axis=self.class_axis, probability_scale=self.probability_scale
        )

    @property
    def _groups(self) -> Groups:
        link = Link.for_outputs(self._options, self.original.shape[1:])
        return Groups(self.original, self.resamples, self._rho, self.scale, link)

    @property
    def point(self) -> Tensor:
        """The mean output, or mean probability, of the original members, of shape (n, *out)."""
        return self._groups.point()

    def interval(
        self, method: str = "I_O", confidence_level: float = 0.95, alternative: str = "two-sided"
    ) -> ConfidenceInterval:
        """How far the prediction could move with new training data and seeds.

        Args:
            method: "I_O" measures the resamples' scatter around the point prediction. "I_M"
                measures it around their own mean, and needs two resamples.
            confidence_level: How often such an interval should hold, strictly between 0 and 1.
            alternative: "two-sided", "less" (an upper bound) or "greater" (a lower bound).

        Returns:
            `(low, high)`, each shaped like `point`.

        Raises:
            ValueError: If an argument is out of range, or I_M has only one resample.
        """
        if isinstance(method, float):
            raise ValueError(
                f"method must be 'I_O' or 'I_M', got {method}: for a level, write "
                f"interval(confidence_level={method})"
            )
        bounds = self._groups.interval(method, confidence_level, alternative)
        if method == "I_M":
            self._warn_if_offset_is_missed()
        return bounds

    def _warn_if_offset_is_missed(self) -> None:
        if self._signs.subsampled and SUBSAMPLES_OFF_NOTE in self.summary().notes:
            warn(
                "the networks on subsamples sit systematically off the point prediction. I_M and "
                "regions leave that out, so they may be too narrow: use I_O",
                IntervalWarning,
            )

    def standard_error(self, method: str = "I_O") -> Tensor:
        """The scatter of the resample means, of which half an interval is a multiple.

        Args:
            method: "I_O" or "I_M", as in `interval`.

        Returns:
            A tensor shaped like `point`. For probabilities it is on the `probability_scale`.

        Raises:
            ValueError: If the method is unknown, or I_M has only one resample.
        """
        return self.scale * standard_error(*self._groups.means_on_interval_scale(), method)

    def region(self, confidence_level: float = 0.95) -> ConfidenceRegion:
        """An ellipsoid for all d values of `point.flatten()` at once.

        Args:
            confidence_level: How often it should hold all d values.

        Returns:
            A `stats.ConfidenceRegion`.

        Raises:
            ValueError: Without more than d resamples, or if a value follows linearly from the
                others, as with probabilities that sum to 1.
        """
        self._warn_if_offset_is_missed()
        point, means = self.point.flatten(), self._groups.resample_means()
        return region_from_means(
            point.numpy(force=True),
            means.reshape(len(means), -1).numpy(force=True),
            rho=self._rho,
            confidence_level=confidence_level,
            scale=self.scale,
        )

    def apply(self, function: Callable[[Tensor], Any]) -> "Prediction":
        """The prediction of `function(point)`, such as a test metric or a difference of rows.

        The rows are taken as fixed: the intervals do not include the luck of drawing them.

        Args:
            function: Takes a tensor shaped like `point`, and returns a number or a tensor. It is
                called on `point`, and on each resample's mean prediction.

        Returns:
            A `Prediction` of its result.

        Raises:
            ValueError: If the results differ in shape, or are not finite.

        Examples:
            >>> import cheap_ensemble as ce
            >>> pred = ce.Prediction([[3.0, 1.0]], [[[4.0, 1.0]], [[2.0, 1.0]]])
            >>> difference = pred.apply(lambda p: p[0] - p[1])
            >>> float(difference.point), float(difference.standard_error())
            (2.0, 1.0)
        """
        means = [self.point, *self._groups.resample_means()]
        values = [as_tensor("function's result", function(mean)) for mean in means]
        if len(shapes := {tuple(value.shape) for value in values}) > 1:
            raise ValueError(f"function must always return one shape, got {sorted(shapes)}")
        stacked = torch.stack(values)
        if not stacked.isfinite().all():
            raise ValueError("function returned NaN or an infinite value")
        result = Prediction(stacked[:1], stacked[1:, None], scale=self.scale)
        result._rho, result._signs = self._rho, self._signs
        return result

    def variance_split(self) -> VarianceSplit:
        """How much of the point prediction's variance comes from the data, and how much from seeds.

        Returns:
            `(data, seed)`, each shaped like `point`. For probabilities they are on the
            `probability_scale`.

        Raises:
            ValueError: If neither the data nor a resample has two members.
        """
        return split_variance(self._groups.spread(), self.scale)

    def summary(self) -> Summary:
        """Whether more members, resamples or data would narrow I_O, and any warnings.

        Returns:
            An object that prints as advice in words. Its `narrowing` maps "members", "resamples"
            and "data" to the share of the width that twice as much would save, and `advice` names
            the best. It also has `seed_share`, `warnings` and `notes`.
        """
        sample = self
        if self.original.ndim > 1 and len(self) > _ROWS_TO_DIAGNOSE:
            sample = self[np.linspace(0, len(self) - 1, _ROWS_TO_DIAGNOSE).astype(np.int64)]
        n_rows = len(sample) if self.original.ndim > 1 else 1

        def as_table(deviations: Tensor) -> np.ndarray:
            table = deviations.reshape(len(deviations), n_rows, -1)
            step = math.ceil(table.shape[-1] / _OUTPUTS_TO_DIAGNOSE)
            return table[..., ::step].numpy(force=True).astype(np.float64)

        between, within, *sizes = sample._groups.spread()
        return summarize(
            Spread(as_table(between), as_table(within), *sizes), self.scale, self._signs
        )

    def calibrate(self, y: Any) -> Calibration:
        """Learn ranges for new observations from rows that played no part in training.

        Args:
            y: the observed targets of this prediction's rows, shaped like `point`.

        Returns:
            What `observation_range` needs, for other predictions of the same ensemble.

        Raises:
            ValueError: for class probabilities, or if y has another shape or is not finite.
        """
        point = self._regression_point("calibrate").numpy(force=True)
        targets = as_tensor("y", y).detach().cpu().double().numpy()
        if targets.shape[:1] != point.shape[:1] or targets.squeeze().shape != point.squeeze().shape:
            raise ValueError(
                f"y must have the shape of the predictions, {point.shape}, got {targets.shape}"
            )
        if not np.isfinite(targets).all():
            raise ValueError("y must be finite, got NaN or infinite values")
        residuals = np.abs(targets.reshape(point.shape) - point)
        return Calibration(residuals, self.standard_error().numpy(force=True), self._noise())

    def observation_range(
        self, calibration: Calibration | None = None, coverage: float = 0.95
    ) -> ConfidenceInterval:
        """The range that holds a new observation of the target with probability `coverage`.

        Args:
            calibration: from `calibrate`, on held-out rows. Networks that predict their own
                variance can do without, if you trust that variance and the noise is normal.
            coverage: strictly between 0 and 1.

        Returns:
            `(low, high)`, each shaped like `point`.

        Raises:
            TypeError: if there is neither a calibration nor a `noise_variance`.
            ValueError: for class probabilities, or a calibration with too few rows.
        """
        if not isinstance(calibration, Calibration) and (
            calibration is not None or self.noise_variance is None
        ):
            raise TypeError(
                "calibration must come from Prediction.calibrate(y), got "
                f"{type(calibration).__name__}. It may be left out only for networks that return "
                "their own variance: name that part with variance="
            )
        point, noise = self._regression_point("observation_range"), self._noise()
        if calibration is not None:
            errors = self.standard_error().numpy(force=True).astype(np.float64)
            widths = half_widths(calibration, errors, coverage, noise)
        else:
            high = self.interval("I_O", check_fraction("coverage", coverage)).high
            widths = normal_half_widths((high - point).numpy(force=True), noise, coverage)
        half = torch.from_numpy(widths).to(point)
        return ConfidenceInterval(point - half, point + half)

    def _noise(self) -> Any:
        if self.noise_variance is None:
            return None
        noise = self.noise_variance.numpy(force=True).astype(np.float64)
        if not (np.isfinite(noise) & (noise >= 0)).all():
            raise ValueError(
                f"the networks' variance must be finite and not negative, got values from "
                f"{noise.min():g} to {noise.max():g}: for a log-variance, pass a function, as in "
                "variance=lambda out: out[1].exp()"
            )
        return noise

    def _regression_point(self, caller: str) -> Tensor:
        if self.link != "identity" or self.original.ndim < 2:
            raise ValueError(
                f'{caller} needs numeric predictions for rows, with link="identity"; got '
                f"link={self.link!r} and shape {tuple(self.original.shape[1:])}"
            )
        return self.point

    def to_frame(
        self, confidence_level: float = 0.95, alternative: str = "two-sided"
    ) -> "pd.DataFrame":
        """The predictions and their intervals as a table. It needs pandas.

        Args:
            confidence_level: How often such an interval should hold, strictly between 0 and 1.
            alternative: "two-sided", "less" (an upper bound) or "greater" (a lower bound).

        Returns:
            A frame with the columns prediction, i_o_low, i_o_high and, from two resamples, i_m_low
            and i_m_high. With several outputs each name ends in an index, as in `prediction_0`.
        """
        columns = {"prediction": self.point}
        for method in ("I_O", "I_M") if len(self.resamples) > 1 else ("I_O",):
            low, high = self.interval(method, confidence_level, alternative)
            columns |= {f"{method.lower()}_low": low, f"{method.lower()}_high": high}
        return frame_of(columns)

    @classmethod
    def cat(cls, parts: Iterable["Prediction"]) -> "Prediction":
        """Join the predictions of one ensemble for consecutive batches.

        Args:
            parts: The predictions, in order.

        Returns:
            One `Prediction` with all their rows.

        Raises:
            ValueError: If there are none, or their counts of members or their settings differ.
        """
        parts = list(parts)
        kinds = {
            (p._options, p.scale, p._rho, p.resamples.shape[:2], p.noise_variance is None)
            for p in parts
        }
        if len(kinds) != 1:
            raise ValueError(f"parts must come from one ensemble, got {len(kinds)} kinds")
        variances = [part.noise_variance for part in parts if part.noise_variance is not None]
        return parts[0]._with(
            torch.cat([part.original for part in parts], dim=1),
            torch.cat([part.resamples for part in parts], dim=2),
            torch.cat(variances) if variances else None,
        )

    def __getitem__(self, rows: Any) -> "Prediction":
        """`pred[rows]` selects rows.

        Args:
            rows: A position, a list of positions, a slice or a mask.

        Returns:
            A `Prediction` for those rows. A single position gives one row.

        Raises:
            ValueError: If no row is selected.
        """
        if isinstance(rows, tuple):
            raise TypeError("a Prediction is indexed by rows alone; pick outputs with apply()")
        if not isinstance(rows, slice):
            rows = torch.atleast_1d(as_tensor("rows", rows))
        if (isinstance(rows, Tensor) and not rows.numel()) or not self.original[0, rows].numel():
            raise ValueError("rows must select at least one row, got none")
        variance = None if self.noise_variance is None else self.noise_variance[rows]
        return self._with(self.original[:, rows], self.resamples[:, :, rows], variance)

    def _with(
        self, original: Tensor, resamples: Tensor, variance: Tensor | None = None
    ) -> "Prediction":
        changed = copy.copy(self)
        changed.original, changed.resamples, changed.noise_variance = original, resamples, variance
        return changed

    def __array__(self, *args: Any, **kwargs: Any) -> NoReturn:
        raise TypeError("a Prediction is no array: take its .point, .interval() or .to_frame()")

    def __len__(self) -> int:
        """`len(pred)` is the number of rows."""
        return len(self.original[0])

    def __repr__(self) -> str:
        return (
            f"Prediction(shape={tuple(self.original.shape[1:])}, n_members={len(self.original)}, "
            f"n_resamples={len(self.resamples)}, members_per_resample={self.resamples.shape[1]}, "
            f"link={self.link!r})"
        )
