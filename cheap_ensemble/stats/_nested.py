"""The Cheap Bootstrap for a noisy computation (Lam 2022, section 4)."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cheap_ensemble._checks import check_count
from cheap_ensemble.stats._critical import check_method, upper_tail
from cheap_ensemble.stats._intervals import ConfidenceInterval, nested_interval, standard_error
from cheap_ensemble.stats._outputs import Outputs, warn_if_constant
from cheap_ensemble.stats._progress import progress_bar
from cheap_ensemble.stats._samples import Samples
from cheap_ensemble.stats._schemes import Resampling, Rows, check_for_noisy_runs
from cheap_ensemble.stats._streams import Seed, root_entropy, stream


@dataclass(frozen=True, eq=False)
class NestedBootstrapResult:
    """The outcome of `nested_bootstrap`, for runs of shape (...).

    `nested_interval(original, resamples, ..., scale=scale)` gives any other method or level.

    Attributes:
        estimate: the mean of the runs on the data, shape (...).
        standard_error: S of the chosen method, shape (...).
        confidence_interval: `low` and `high`, each of shape (...).
        original: the runs on the data, shape (R0, ...).
        resamples: the runs on the resamples, shape (B, R, ...).
        scale: the scheme's factor on S, already part of `standard_error`.
    """

    estimate: Any
    standard_error: Any
    confidence_interval: ConfidenceInterval
    original: NDArray[np.float64] = field(repr=False)
    resamples: NDArray[np.float64] = field(repr=False)
    scale: float = field(repr=False)


def nested_bootstrap(
    data: Sequence[Any],
    run: Callable[..., Any],
    *,
    n_runs: int,
    n_resamples: int = 5,
    runs_per_resample: int | None = None,
    method: str = "I_O",
    paired: bool = False,
    axis: int = 0,
    confidence_level: float = 0.95,
    alternative: str = "two-sided",
    resampling: Resampling | Sequence[Resampling] | None = None,
    rng: Seed = None,
    progress: bool = True,
) -> NestedBootstrapResult:
    """A confidence interval for the expected output of a simulation, bagging or the like.

    It allows both for the noise in the data and for the noise left in the mean of the runs.

    Args:
        data: a tuple of samples, each an array, a pandas object or a Polars object. Frames and
            labelled values are treated as in `cheap_bootstrap`.
        run: `run(*samples, rng=generator)` does one noisy computation, with randomness taken
            from the generator, and returns a number or an array of a fixed shape.
        n_runs: how many runs to do on the data (R0 in the paper). Their mean is the estimate.
        n_resamples: how many resamples to draw (B in the paper).
        runs_per_resample: how many to do on each resample (R). None means `n_runs`.
        method: "I_O" (at least 1 resample) or "I_M" (at least 2).
        paired: whether all samples share their rows.
        axis: the axis along which the rows lie.
        confidence_level: strictly between 0 and 1.
        alternative: "two-sided", "less" (an upper bound) or "greater" (a lower bound).
        resampling: a scheme, or one for each unpaired sample; None is the ordinary bootstrap.
            A subsample must hold at least a quarter of the rows.
        rng: a seed or a NumPy generator.
        progress: whether a call that takes over a second shows a bar.

    Returns:
        The estimate, its standard error and interval, and the output of every run.

    Raises:
        TypeError: if an argument has the wrong type, or `run` returns no numbers.
        ValueError: if an argument is out of range, or a run's output is not finite, has another
            shape or lacks a label.

    Examples:
        >>> import numpy as np
        >>> from cheap_ensemble import stats
        >>> def worst_of_ten(x, rng):
        ...     return rng.choice(x, 10).max()
        >>> result = stats.nested_bootstrap((np.arange(100.0),), worst_of_ten, n_runs=20, rng=0)
        >>> low, high = result.confidence_interval
        >>> result.resamples.shape
        (5, 20)
    """
    if not callable(run):
        raise TypeError(f"run must be a function, got {run!r:.60}")
    n_runs = check_count("n_runs", n_runs)
    n_resamples = check_method(method, n_resamples)
    runs_each = check_count(
        "runs_per_resample", n_runs if runs_per_resample is None else runs_per_resample
    )
    upper_tail(confidence_level, alternative)
    samples = Samples(data, paired, axis)
    schemes = list(map(check_for_noisy_runs, samples.one_scheme_each(resampling), samples.sizes))
    scale = samples.common_scale(schemes)
    entropy = root_entropy(rng)

    generator = stream(entropy, 0)

    def first_run() -> Any:
        nonlocal generator
        generator = stream(entropy, 0)
        return run(*samples.take(samples.all_rows()), rng=generator)

    def first_run_on(rows: list[Rows]) -> Any:
        return run(*samples.take(rows), rng=stream(entropy, 0))

    with progress_bar(n_runs + n_resamples * runs_each, "run", progress) as advance:
        outputs = Outputs("run", samples.first_value(first_run), samples, first_run_on)
        advance(1)

        def runs(rows: list[Rows], where: str, count: int, rng: np.random.Generator) -> list[Any]:
            values = []
            for _ in range(count):
                values.append(outputs.read(run(*samples.take(rows), rng=rng), where))
                advance(1)
            return values

        groups = [[outputs.first, *runs(samples.all_rows(), "the data", n_runs - 1, generator)]]
        samples.avoid_repeated_labels("run", schemes, lambda: outputs.equals_first(first_run()))
        for number in range(1, n_resamples + 1):
            generator = stream(entropy, number)
            rows = [s.draw(n, generator) for s, n in zip(schemes, samples.sizes, strict=True)]
            groups.append(runs(rows, f"resample {number}", runs_each, generator))

    original, resamples = np.array(groups[0]), np.array(groups[1:])
    estimate, means = original.mean(0), resamples.mean(1)
    spread = standard_error(estimate, means, method)
    warn_if_constant("run", means, spread, outputs.precision)
    interval = nested_interval(original, resamples, method, confidence_level, alternative, scale)
    return NestedBootstrapResult(estimate, scale * spread, interval, original, resamples, scale)
