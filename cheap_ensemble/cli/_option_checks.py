"""Checks on options that need no file, so that a mistake costs no waiting."""

from typing import Any

from cheap_ensemble._checks import check_count, check_fraction

SCHEME_OPTIONS = {
    "stratified": ["stratify"],
    "group": ["group"],
    "blocks": ["block_length", "order_by"],
    "subsample": ["subsample_fraction"],
}
_COUNTS = ["n_members", "n_resamples", "members_per_resample"]
_LISTS = ["target", "ignore", "categorical", "numeric", "keep", "missing"]


def check_options(command: str, options: Any) -> None:
    """Refuse what cannot work, and fill in what one option implies for another."""
    for key in filter(options.__contains__, _LISTS):
        options[key] = _texts(key, options[key])
    for key in filter(options.__contains__, ["quiet", "overwrite"]):
        if not isinstance(options[key], bool):
            raise TypeError(f"{key} must be true or false, got {options[key]!r}")
    for key in filter(options.__contains__, ["data", "model", "out", "plot"]):
        if options[key] is not None and not (isinstance(options[key], str) and options[key]):
            raise ValueError(f"{key} must be a path, got {options[key]!r}")
    _check_plot(options)
    if command == "fit":
        _check_fit(options)
        options.resampling = _scheme(options)
        _check_cost(options)
    else:
        check_fraction("--confidence-level", options.confidence_level)
        if options.observation_range is not None:
            check_fraction("--observation-range", options.observation_range)


def flag(key: str) -> str:
    return "--" + key.replace("_", "-")


def _texts(key: str, value: object) -> list[str]:
    values = [] if value is None else value if isinstance(value, list) else [value]
    for entry in values:
        # YAML reads 01 as 1 and no as False, which would name another column.
        is_number = isinstance(entry, int | float) and not isinstance(entry, bool)
        if not (isinstance(entry, str) or (key == "missing" and is_number)):
            raise TypeError(f"{key} must be text, got {entry!r}: put it in quotes in the config")
    return list(map(str, values))


def _check_plot(options: Any) -> None:
    if options.plot is None and (options.plot_kind or options.plot_along):
        raise ValueError("--plot-kind and --plot-along need --plot FILE")
    options.plot_kind = options.plot_kind or ("band" if options.plot_along else "predictions")
    if options.plot_along and options.plot_kind != "band":
        raise ValueError(f"--plot-along is for --plot-kind band, got {options.plot_kind}")


def _check_fit(options: Any) -> None:
    if not options.target:
        raise ValueError("--target is required: name the column to predict")
    if options.out is None:
        raise ValueError("--out is required: name a folder for the model")
    check_count("--seed", options.seed, minimum=0)
    for key in (*_COUNTS, "max_epochs", "batch_size", "block_length"):
        if options[key] is not None:
            check_count(flag(key), options[key])
    if (sizes := options.hidden_layer_sizes) is not None:
        options.hidden_layer_sizes = [
            check_count("--hidden-layer-sizes", int(size) if str(size).isdecimal() else size)
            for size in (sizes if isinstance(sizes, list) else [sizes])
        ]
    options.calibration_fraction = options.calibration_fraction or None
    for key in ("test_fraction", "calibration_fraction"):
        if options[key]:
            check_fraction(flag(key), options[key])
    if options.target_transform and options.task == "classification":
        raise ValueError("--target-transform is for regression, got --task classification")


def _check_cost(options: Any) -> None:
    share, budget = options.subsample_fraction, options.budget
    if share is None and budget is None:
        return
    from cheap_ensemble import stats  # waits for SciPy

    least = stats.SMALLEST_NOISY_FRACTION
    if share is not None and check_fraction("--subsample-fraction", share) < least:
        raise ValueError(
            f"--subsample-fraction must be at least {least:g}, got {share}: "
            "smaller subsamples would understate the networks' seed noise"
        )
    if budget is None:
        return
    clashing = [flag(key) for key in _COUNTS if options[key] is not None]
    clashing += ["--resampling subsample"] if options.resampling == "subsample" else []
    if clashing:
        raise ValueError(
            "--budget chooses the numbers of networks and the size of the subsamples, so it "
            f"cannot go with {' or '.join(clashing)}, typed or in a config: pass one or the other"
        )
    try:
        stats.spend(budget, None)
    except ValueError as error:
        raise ValueError(f"--budget: {error}") from None


def _scheme(options: Any) -> str:
    asked = {options.resampling: f"--resampling {options.resampling}"} if options.resampling else {}
    for scheme, keys in SCHEME_OPTIONS.items():
        if given := [key for key in keys if options[key] is not None]:
            asked[scheme] = flag(given[0])
    if len(asked) > 1:
        raise ValueError(f"{' and '.join(asked.values())} ask for different resampling schemes")
    if "group" in asked and options.group is None:
        raise ValueError("--resampling group needs --group COLUMN")
    return next(iter(asked), "bootstrap")
