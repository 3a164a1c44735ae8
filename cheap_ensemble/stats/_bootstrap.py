"""The Cheap Bootstrap for any statistic (Lam 2022, sections 2 and 5)."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cheap_ensemble._checks import check_count
from cheap_ensemble.stats._critical import upper_tail
from cheap_ensemble.stats._intervals import root_mean_square
from cheap_ensemble.stats._outputs import warn_if_constant
from cheap_ensemble.stats._progress import progress_bar
from cheap_ensemble.stats._result import CheapBootstrapResult, Origin, student_interval
from cheap_ensemble.stats._samples import Samples
from cheap_ensemble.stats._schemes import Bootstrap, Resampling, Rows
from cheap_ensemble.stats._statistic import Resample, Statistic
from cheap_ensemble.stats._streams import Seed, root_entropy, stream
from cheap_ensemble.stats._subsampling import (
    BagOfLittleBootstraps,
    SubsampledDoubleBootstrap,
    Subsampling,
)

Scheme = Resampling | Subsampling

_VALUES_PER_BATCH = 2**17  # a megabyte of doubles, which stays in the cache


def cheap_bootstrap(
    data: Sequence[Any],
    statistic: Callable[..., Any],
    *,
    n_resamples: int = 5,
    batch: int | None = None,
    vectorized: bool | None = None,
    weighted: bool | None = None,
    paired: bool = False,
    axis: int = 0,
    confidence_level: float = 0.95,
    alternative: str = "two-sided",
    resampling: Scheme | Sequence[Scheme] | None = None,
    bootstrap_result: CheapBootstrapResult | None = None,
    rng: Seed = None,
    progress: bool = True,
) -> CheapBootstrapResult:
    """A confidence interval for a statistic from as little as one resample.

    The interval is `estimate ± t(B)·S`, where S² is the mean of (resample estimate - estimate)².
    The statistic must give the same value on the same rows; else use `nested_bootstrap`.

    Args:
        data: a tuple of samples, each an array, a pandas object or a Polars object. With pandas,
            one more evaluation shows whether the statistic reads the index; if it does not,
            each row of a resample gets a label of its own.
        statistic: takes the samples and returns a number or an array of a fixed shape. A Series
            or frame is matched by label, and the results follow its order on the data.
        n_resamples: how many resamples to draw (B in the paper), or how many to add
            to `bootstrap_result`, which may be 0.
        batch: resamples in one call of a vectorized statistic; by default about a megabyte.
        vectorized: whether to call `statistic(*stacks, axis=-1)` on stacks of resamples, as
            SciPy does; by default, if it has an `axis` parameter and no sample is a pandas
            object. Otherwise it gets one resample at a time, with whole rows.
        weighted: whether the statistic takes `weights`, the count of each row (a tuple for
            unpaired samples); by default, if it has such a parameter. The bag of little
            bootstraps and the subsampled double bootstrap then pass only the distinct rows.
        paired: whether all samples share their rows.
        axis: the axis along which the rows lie.
        confidence_level: strictly between 0 and 1.
        alternative: "two-sided", "less" (an upper bound) or "greater" (a lower bound).
        resampling: a scheme, or one for each unpaired sample; None is the ordinary bootstrap.
        bootstrap_result: an earlier result for the same data, statistic and scheme. The added
            resamples are new even under the same seed: 3 and then 2 equal 5 at once.
        rng: a seed or a NumPy generator.
        progress: whether a call that takes over a second shows a bar.

    Returns:
        The estimate, its standard error and interval, and the values on the resamples.

    Raises:
        TypeError: if an argument has the wrong type, or the statistic returns no numbers.
        ValueError: if an argument is out of range, or the statistic's value on a resample is not
            finite, has another shape or lacks a label.

    Examples:
        >>> import numpy as np
        >>> from cheap_ensemble import stats
        >>> x = np.arange(100.0)
        >>> result = stats.cheap_bootstrap((x,), np.mean, n_resamples=5, rng=0)
        >>> low, high = result.confidence_interval
        >>> print(result.estimate, low < result.estimate < high)
        49.5 True
    """
    earlier = bootstrap_result
    if earlier is not None and not isinstance(earlier, CheapBootstrapResult):
        raise TypeError(
            f"bootstrap_result must come from cheap_bootstrap, got {type(earlier).__name__}"
        )
    n_resamples = check_count("n_resamples", n_resamples, minimum=0 if earlier else 1)
    upper_tail(confidence_level, alternative)
    samples = Samples(data, paired, axis)
    schemes = _checked_schemes(samples, resampling)
    scale = samples.common_scale(schemes)
    function = Statistic(statistic, samples, vectorized, weighted)
    fitting = max(1, _VALUES_PER_BATCH // max(samples.n_values, 1))
    batch = fitting if batch is None else check_count("batch", batch)
    entropy = root_entropy(rng)
    first = earlier.n_resamples if earlier else 0

    with progress_bar(n_resamples + 1, "fit", progress) as advance:
        estimate = function.on_data()
        samples.avoid_repeated_labels("statistic", schemes, function.is_unchanged_on_data)
        advance(1)
        described = [scheme.describe() for scheme in schemes]
        origin = Origin(samples.sizes, described, entropy, function.precision)
        values, deviations = [], []
        if earlier:
            _check_same_problem(earlier, origin, estimate)
            origin = earlier._origin
            values.append(np.moveaxis(earlier.bootstrap_distribution, -1, 0))
            deviations.append(np.moveaxis(earlier.deviations, -1, 0))
        numbers = range(first + 1, first + 1 + n_resamples)
        step = batch if function.stacks else 1
        batches = (numbers[start : start + step] for start in range(0, n_resamples, step))
        for value, centre in _evaluate(function, schemes, origin, entropy, batches, estimate):
            values.append(value)
            deviations.append(scale * (value - centre))
            advance(len(value))

    all_values, all_deviations = np.concatenate(values), np.concatenate(deviations)
    standard_error = root_mean_square(all_deviations)
    warn_if_constant("statistic", all_values, standard_error / scale, function.precision)
    return CheapBootstrapResult(
        estimate[()],
        standard_error,
        student_interval(estimate[()], all_deviations, confidence_level, alternative),
        np.moveaxis(all_values, 0, -1),
        np.moveaxis(all_deviations, 0, -1),
        origin,
    )


def _evaluate(
    function: Statistic,
    schemes: list[Scheme],
    origin: Origin,
    entropy: int,
    batches: Iterator[range],
    estimate: NDArray,
) -> Iterator[tuple[NDArray, NDArray]]:
    """For each batch of resample numbers, the statistic and the value it is compared with."""

    def draw(rng: np.random.Generator) -> list[Rows]:
        return [scheme.draw(n, rng) for scheme, n in zip(schemes, origin.sizes, strict=True)]

    def fill(subsample: list[Rows], rng: np.random.Generator) -> Resample:
        counts = [
            rng.multinomial(n, np.full(len(rows), 1 / len(rows)))
            for rows, n in zip(subsample, origin.sizes, strict=True)
        ]
        return Resample(subsample, counts)

    centre, bag = estimate, None
    if isinstance(schemes[0], BagOfLittleBootstraps):
        bag = draw(stream(origin.subsample_entropy, 0))
        centre = function.on_each([Resample(bag)], "subsample", 1)
    for numbers in batches:
        streams = [stream(entropy, number) for number in numbers]
        if bag is not None:
            resamples = [fill(bag, rng) for rng in streams]
        else:
            resamples = [Resample(draw(rng)) for rng in streams]
        if isinstance(schemes[0], SubsampledDoubleBootstrap):
            centre = function.on_each(resamples, "subsample", numbers[0])
            resamples = [fill(r.rows, rng) for r, rng in zip(resamples, streams, strict=True)]
        yield function.on_each(resamples, "resample", numbers[0]), centre


def _checked_schemes(samples: Samples, resampling: object) -> list[Scheme]:
    schemes = [Bootstrap() if s is None else s for s in samples.one_scheme_each(resampling)]
    for scheme, n in zip(schemes, samples.sizes, strict=True):
        if not isinstance(scheme, Scheme):
            raise TypeError(
                "resampling must be an instance of a scheme from cheap_ensemble.stats, such as "
                f"MOutOfN(), got {scheme!r}"
            )
        scheme.check(n)
    for kind in (BagOfLittleBootstraps, SubsampledDoubleBootstrap):
        if len({isinstance(scheme, kind) for scheme in schemes}) > 1:
            raise ValueError(f"{kind.__name__} must serve all samples or none, got {schemes}")
    return schemes


def _check_same_problem(earlier: CheapBootstrapResult, origin: Origin, estimate: NDArray) -> None:
    before = earlier._origin
    if (before.sizes, before.schemes) != (origin.sizes, origin.schemes):
        raise ValueError(
            f"bootstrap_result was made from {before.sizes} rows with {before.schemes}, "
            f"but this call has {origin.sizes} rows and {origin.schemes}"
        )
    tolerance = 1e-3 * earlier.standard_error + 16 * origin.precision * np.abs(earlier.estimate)
    if np.shape(earlier.estimate) != estimate.shape or np.any(
        np.abs(estimate - earlier.estimate) > tolerance
    ):
        raise ValueError(
            "bootstrap_result was made from other data or another statistic: its estimate is "
            f"{earlier.estimate}, and this call's is {estimate}"
        )
