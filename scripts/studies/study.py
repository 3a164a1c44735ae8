"""A study is one experiment, repeated on fresh data."""

import json
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from tqdm import trange


class Interval(NamedTuple):
    """One method's interval in one repetition; the ends are arrays for several test points."""

    case: str
    method: str
    n_resamples: int
    low: Any
    high: Any


@dataclass(frozen=True)
class Study:
    """`truths` maps each case to its target, or to a function that computes it.

    A target of None is the mean estimate of the other repetitions.
    """

    name: str
    experiment: Callable[[np.random.Generator], Iterator[Interval]]
    truths: dict[str, Any]
    repetitions: int = 1000

    def run(self, repetitions: int, seed: int, keep: Path | None = None) -> list[list[Interval]]:
        """The intervals of each repetition. Those found under `keep` are not computed again."""
        results = []
        for number in trange(repetitions, desc=self.name, delay=2, leave=False, disable=None):
            path = keep and keep / f"{self.name}-seed{seed}" / f"{number}.json"
            if path and path.exists():
                results.append([Interval(*row) for row in json.loads(path.read_text())])
                continue
            results.append(list(self.experiment(np.random.default_rng([seed, number]))))
            if path:
                path.parent.mkdir(parents=True, exist_ok=True)
                draft = path.with_suffix(".draft")
                draft.write_text(json.dumps(results[-1], default=np.ndarray.tolist))
                draft.replace(path)
        return results
