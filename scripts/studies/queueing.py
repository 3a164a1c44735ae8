"""The mean wait of a queue's first ten customers, with one input known from data (section 6.3)."""

from collections.abc import Iterator
from itertools import accumulate

import numpy as np
from numpy.typing import NDArray

from cheap_ensemble import stats
from studies.methods import baseline_intervals, nested_intervals
from studies.study import Interval, Study

CUSTOMERS, ARRIVAL_RATE, SERVICE_RATE = 10, 1.0, 1.1


def mean_wait(services: NDArray, gaps: NDArray) -> float:
    """Lindley's recursion: a wait is the last one plus its service, less the gap, or else 0."""
    changes = (services - gaps).tolist()
    waits = accumulate(changes, lambda wait, change: max(wait + change, 0), initial=0)
    return sum(waits) / CUSTOMERS


def nine_of(observed: NDArray, rng: np.random.Generator) -> NDArray:
    return observed[rng.integers(len(observed), size=CUSTOMERS - 1)]


def run_on_services(services: NDArray, rng: np.random.Generator) -> float:
    return mean_wait(nine_of(services, rng), rng.exponential(1 / ARRIVAL_RATE, CUSTOMERS - 1))


def run_on_gaps(gaps: NDArray, rng: np.random.Generator) -> float:
    return mean_wait(rng.exponential(1 / SERVICE_RATE, CUSTOMERS - 1), nine_of(gaps, rng))


def exact_mean_wait() -> float:
    """From the Markov chain of how many customers each arrival finds ahead of it."""
    service_first = SERVICE_RATE / (SERVICE_RATE + ARRIVAL_RATE)
    counts = np.arange(CUSTOMERS)
    served = counts[:, None] + 1 - counts
    transition = np.where(served >= 0, service_first**served * (1 - service_first), 0)
    transition[:, 0] = service_first ** (counts + 1)
    ahead = [np.linalg.matrix_power(transition, k)[0] @ counts for k in counts]
    return float(np.mean(ahead)) / SERVICE_RATE


# The paper's text takes the data as interarrival times, but its table fits service times.
READINGS = {
    "service times": (run_on_services, SERVICE_RATE),
    "interarrival times": (run_on_gaps, ARRIVAL_RATE),
}


def queue(rng: np.random.Generator) -> Iterator[Interval]:
    for case, (run, rate) in READINGS.items():
        observed = rng.exponential(1 / rate, 100)
        result = stats.nested_bootstrap((observed,), run, n_runs=50, n_resamples=10, rng=rng)
        yield from nested_intervals(case, result.original, result.resamples)
        deviations = result.resamples.mean(1) - result.estimate
        baselines = ("basic", "percentile")
        yield from baseline_intervals(case, result.estimate, deviations, range(1, 11), baselines)


QUEUE = Study("queue", queue, dict.fromkeys(READINGS, exact_mean_wait()))
