"""What makes an interval wide, and signs that it should not be trusted.

Test points are correlated, so a thousand of them may say no more than one. The checks allow for
that: each would seldom fire on a healthy ensemble even if all the points moved together.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import special
from torch import Tensor

from cheap_ensemble.head._exact_fit import EXACT_FIT_WARNING
from cheap_ensemble.stats import critical_value

_OFFSET_TEST_LEVEL = 0.01
_SEED_TEST_LEVEL = 0.05
_DOMINANT_SEED_SHARE = 2 / 3
_HEALTHY_DATA_TO_SEED = 3.0
_QUANTILE_GRID = (np.arange(200) + 0.5) / 200
_MAX_EFFECTIVE_POINTS = 200
# Still improving: the last tenth of training took this share off the loss that remained, and
# this share of the whole descent, which a loss creeping towards zero does not.
_SHARE_OF_LOSS = 0.04
_SHARE_OF_DESCENT = 0.01
SUBSAMPLES_OFF_NOTE = (
    "The networks on subsamples sit systematically off the point prediction, since they saw less "
    "data in fewer steps. That widens I_O and is missed by I_M: use I_O, and a larger budget to "
    "narrow it."
)


class IntervalWarning(UserWarning):
    """An interval may not mean what it seems to."""


class VarianceSplit(NamedTuple):
    """The variance of the point prediction that comes from the data, and from the seeds."""

    data: Tensor
    seed: Tensor


@dataclass(frozen=True)
class Summary:
    """What would narrow I_O. Printing it gives the advice in words.

    Attributes:
        seed_share: the share of I_O's squared standard error that is seed noise; NaN if no group
            has two members.
        narrowing: the expected share of the width saved by doubling the "members", the
            "resamples" or the "data".
        advice: the key of `narrowing` that saves most.
        warnings: the messages that `predict` warns with.
        notes: what is worth knowing, and no sign of a fault.
    """

    seed_share: float
    narrowing: dict[str, float]
    advice: str
    warnings: tuple[str, ...]
    notes: tuple[str, ...] = ()

    def __str__(self) -> str:
        if np.isnan(self.seed_share):
            lines = [
                "Seed noise cannot be told from the data's: no two networks saw the same rows."
            ]
        else:
            lines = [f"Seed noise makes up {self.seed_share:.0%} of the variance behind I_O."]
        lines += [
            f"Twice the {what} would narrow the intervals by about {saved:.0%}."
            for what, saved in self.narrowing.items()
        ]
        lines.append(f"More {self.advice} would help most.")
        return "\n".join([*lines, *self.notes, *(f"Warning: {text}" for text in self.warnings)])

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        """A notebook shows the advice, and not the fields."""
        printer.text(str(self))


class Spread(NamedTuple):
    """Outputs on the interval's scale, as deviations.

    `between` is each resample mean less the point, (B, ...). `within` is each member less its
    group's mean, (members, ...), with `degrees` degrees of freedom.
    """

    between: Any
    within: Any
    n_members: int
    members_per_resample: int

    @property
    def degrees(self) -> int:
        return self.n_members - 1 + len(self.between) * (self.members_per_resample - 1)

    def member_variance(self) -> Any:
        """Of one member about its group's mean, pooled over the groups."""
        return (self.within**2).sum(0) / self.degrees

    def seed_part(self) -> Any:
        """What seeds add to the mean square of `between`: in the point and in a resample mean."""
        return self.member_variance() * (1 / self.n_members + 1 / self.members_per_resample)


def split_variance(spread: Spread, scale: float) -> VarianceSplit:
    if spread.degrees == 0:
        raise ValueError(
            "the variance can only be split if a group has two or more members' outputs, "
            "got n_members=1 and members_per_resample=1, or a result of apply()"
        )
    data = ((spread.between**2).mean(0) - spread.seed_part()).clamp(min=0)
    return VarianceSplit(scale**2 * data, spread.member_variance() / spread.n_members)


class TrainingSigns(NamedTuple):
    """What the ensemble's training says about its intervals."""

    n_improving: int = 0
    fit_every_row: bool = False
    subsampled: bool = False
    subsamples_improving: bool = False


def summarize(spread: Spread, scale: float, signs: TrainingSigns) -> Summary:
    """`spread` holds arrays of shape (groups or members, rows, outputs)."""
    n_resamples = len(spread.between)
    rho = (spread.n_members / spread.members_per_resample) ** 0.5
    messages, notes = [], []
    if signs.fit_every_row:
        messages.append(EXACT_FIT_WARNING)
    elif signs.n_improving:
        who = "1 member was" if signs.n_improving == 1 else f"{signs.n_improving} members were"
        who = (
            "the network on all the data was" if spread.n_members == 1 and signs.subsampled else who
        )
        messages.append(
            f"{who} still improving at the last epoch. Underfitted networks can all miss the truth "
            "alike, which no interval shows: train for longer. Without validation data this goes "
            "by the training loss, which also falls when a network fits noise"
        )
    if signs.subsamples_improving:
        notes.append(
            "The networks on subsamples take fewer steps, and were still improving when they "
            "stopped. That widens the intervals: more epochs may narrow them more than all else."
        )
    seed_share = np.nan
    if not spread.between.any():
        messages.append(
            "every resample mean equals the point prediction, so the intervals have no width: "
            "check that the members are not copies of one network"
        )
    else:
        spread = _in_common_units(spread)
        if spread.degrees:
            seed_share = min(float(spread.seed_part().mean()), 1.0)
        if seed_share > _DOMINANT_SEED_SHARE and _seed_noise_dominates(spread):
            messages.append(
                "seed noise dominates the intervals: members trained on the same rows disagree "
                "about as much as those on different resamples. Train for longer, or use more "
                "members"
            )
        are_off = _resamples_are_off(spread)
        if are_off and signs.subsampled:
            notes.insert(0, SUBSAMPLES_OFF_NOTE)
        elif are_off:
            messages.append(
                "the resample means sit systematically off the point prediction, which widens "
                "I_O and is missed by I_M: check that all members were trained in the same way"
            )
    saved = 1 - _expected_width(2 * n_resamples, rho, scale) / _expected_width(
        n_resamples, rho, scale
    )
    narrowing = {"resamples": saved}
    if not np.isnan(seed_share):
        narrowing["members"] = 1 - (1 - seed_share / 2) ** 0.5
        narrowing["data"] = 1 - (1 - (1 - seed_share) / 2) ** 0.5
    advice = max(narrowing, key=narrowing.__getitem__)
    return Summary(seed_share, narrowing, advice, tuple(messages), tuple(notes))


def _expected_width(n_resamples: int, rho: float, scale: float) -> float:
    """At 95%, in true standard errors: the critical value times the mean of S."""
    mean_of_s = special.poch(n_resamples / 2, 0.5) * (2 / n_resamples) ** 0.5
    return float(critical_value("I_O", n_resamples, rho=rho, scale=scale) * mean_of_s)


def _in_common_units(spread: Spread) -> Spread:
    """Give each output a mean squared standard error of 1, and flatten to (..., points)."""
    unit = np.sqrt((spread.between**2).mean((0, 1)))
    between, within = (
        (values[..., unit > 0] / unit[unit > 0]).reshape(len(values), -1)
        for values in (spread.between, spread.within)
    )
    return spread._replace(between=between, within=within)


def _seed_noise_dominates(spread: Spread) -> bool:
    """Test against an ensemble whose data variance is three times its seed part."""
    n_resamples = len(spread.between)
    points = _effective_points(spread.within, spread.degrees)
    # The data's part is taken as one draw for all points, the case that most often looks small.
    data = special.chdtri(n_resamples, _QUANTILE_GRID) / n_resamples * _HEALTHY_DATA_TO_SEED
    # The point's own noise is common to all resamples, which costs degrees of freedom.
    shared = spread.members_per_resample / (spread.members_per_resample + spread.n_members)
    degrees = points * n_resamples / (1 + (n_resamples - 1) * shared**2)
    # Given that draw, S² over its seed part is a noncentral F. S² is 1 in these units.
    ratio = 1 / spread.seed_part().mean()
    tails = special.ncfdtr(degrees, spread.degrees * points, degrees * data, ratio)
    chance = np.nansum(tails) / len(tails)  # SciPy gives NaN for tails that underflow.
    # With few resamples S² is often small by chance, and the test has little power to lose.
    return bool(chance < _SEED_TEST_LEVEL * min(n_resamples / 5, 1))


def _effective_points(within: NDArray, degrees: int) -> float:
    """How many independent points the seed noise is worth: tr(C)² / tr(C²), each unbiased."""
    gram = within @ within.T if len(within) < within.shape[1] else within.T @ within
    trace_squared, square_trace = np.trace(gram) ** 2, (gram**2).sum()
    divisor = degrees * square_trace - trace_squared
    if degrees < 2 or divisor <= 0:
        return 1.0
    estimate = ((degrees + 1) * trace_squared - 2 * square_trace) / divisor
    return float(np.clip(estimate, 1, min(within.shape[1], _MAX_EFFECTIVE_POINTS)))


def _resamples_are_off(spread: Spread) -> bool:
    """An F test of the mean offset, with no more degrees of freedom than one point has."""
    n_resamples = len(spread.between)
    if n_resamples < 2:
        return False
    offset = (spread.between.mean(0) ** 2).mean()
    variance = spread.between.var(0, ddof=1).mean()
    point_noise = spread.member_variance().mean() / spread.n_members if spread.degrees else variance
    degrees = min(n_resamples - 1, spread.degrees or n_resamples)
    by_chance = (variance / n_resamples + point_noise) * special.fdtri(
        1, degrees, 1 - _OFFSET_TEST_LEVEL
    )
    return bool(offset > max(by_chance, variance))


def count_improving(curves: list[dict[str, Any]]) -> int:
    """How many members were still improving, or 0 unless most of them were."""
    verdicts = [_still_improving(curve) for curve in curves if curve.get("train")]
    return sum(verdicts) if 2 * sum(verdicts) > len(verdicts) else 0


def _still_improving(curve: dict[str, Any]) -> bool:
    losses = np.array(curve.get("val") or curve["train"], dtype=float)
    if curve.get("stopped_early") or len(losses) < 2:
        return False
    window = max(len(losses) // 10, 1)
    before, last = losses[-2 * window : -window].mean(), losses[-window:].mean()
    gain = before - last
    return bool(gain > max(_SHARE_OF_LOSS * abs(last), _SHARE_OF_DESCENT * (losses[0] - last)))
