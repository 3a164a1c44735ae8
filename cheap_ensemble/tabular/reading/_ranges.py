"""What the range and the shape of a column's numbers say."""

import numpy as np

from cheap_ensemble.tabular.reading._numbers import Flags, Values

_FEWEST_ROWS = 20
_STRONG_SKEW = 1.5


def far_outside(values: Values, low: float, high: float) -> Flags:
    """The values that lie outside the training range by more than half its width."""
    margin = high / 2 - low / 2
    return (values < low - margin) | (values > high + margin)


def suits_logarithm(target: Values) -> bool:
    """Whether a target is positive, comes near zero, and has a long tail that its log has not."""
    if len(target) < _FEWEST_ROWS or not 0 < target.min() < target.max() / 10:
        return False
    skew = _skew(target / target.max())
    return skew > _STRONG_SKEW and abs(_skew(np.log(target))) < skew / 2


def _skew(values: Values) -> float:
    return float(np.mean(((values - values.mean()) / values.std()) ** 3))
