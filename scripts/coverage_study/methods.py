"""The intervals that are compared. Each takes a run, and gives an answer at every test point."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import special

from cheap_ensemble.head import Prediction
from coverage_study.runs import N_RESAMPLES, Run

_Z = special.ndtri(0.975)


class Answer(NamedTuple):
    point: NDArray
    low: NDArray
    high: NDArray


Method = Callable[[Run], Answer]


def classifies(run: Run) -> bool:
    return run["original"].ndim == 3


def _values(run: Run, name: str) -> NDArray:
    """Members' predictions; for classes, the probability of class 1."""
    return special.softmax(run[name], axis=-1)[..., 1] if classifies(run) else run[name]


@dataclass(frozen=True)
class Cheap:
    """The library's own interval, from the first members of the first resamples."""

    method: str = "I_O"
    n_members: int = 5
    n_resamples: int = 5
    members_per_resample: int = 5
    scheme: str = "right"

    @property
    def networks(self) -> int:
        return self.n_members + self.n_resamples * self.members_per_resample

    @property
    def cost(self) -> float:
        """In networks trained on all the rows."""
        share = 0.5 if self.scheme == "half" else 1
        return self.n_members + (self.networks - self.n_members) * share

    def prediction(self, run: Run) -> Prediction:
        scheme = "singles" if self.n_resamples > N_RESAMPLES else self.scheme
        original = run["original"][: self.n_members]
        resamples = run[scheme][: self.n_resamples, : self.members_per_resample]
        if len(original) + np.prod(resamples.shape[:2]) != self.networks:
            raise ValueError(f"the study does not train the networks of {self}")
        link = "softmax" if classifies(run) else "identity"
        return Prediction(original, resamples, scale=float(run[f"{scheme}_scale"]), link=link)

    def __call__(self, run: Run) -> Answer:
        prediction = self.prediction(run)
        parts = [part.numpy() for part in (prediction.point, *prediction.interval(self.method))]
        return Answer(*(part[:, 1] if classifies(run) else part for part in parts))


def plain_network(run: Run) -> Answer:
    """The default I_O, had the pilots been given no choice."""
    return Cheap()({name: run[f"plain_{name}"] for name in ("original", "right", "right_scale")})


def boosting(run: Run) -> Answer:
    return Answer(*[run["boosted"]] * 3)


def spread(run: Run) -> Answer:
    members = _values(run, "original")
    point, half = members.mean(0), _Z * members.std(0, ddof=1)
    return Answer(point, point - half, point + half)


@dataclass(frozen=True)
class Percentile:
    """The middle 95% of the resample means. No network is spent on the data itself."""

    n_resamples: int
    members_per_resample: int = 1

    def __call__(self, run: Run) -> Answer:
        members = _values(run, "singles" if self.members_per_resample == 1 else "right")
        means = members[: self.n_resamples, : self.members_per_resample].mean(1)
        return Answer(means.mean(0), *np.quantile(means, [0.025, 0.975], axis=0))


@dataclass(frozen=True)
class Laplace:
    weights: str

    def __call__(self, run: Run) -> Answer:
        mean, deviation = run[f"laplace_{self.weights}"]
        parts = mean, mean - _Z * deviation, mean + _Z * deviation
        return Answer(*(map(special.expit, parts) if classifies(run) else parts))
