"""The `fit` command."""

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from cheap_ensemble import stats
from cheap_ensemble._extras import needs_extra
from cheap_ensemble.cli._console import aligned, faults_of, note, say, show
from cheap_ensemble.cli._files import stated_format
from cheap_ensemble.cli._model_folder import check_destination, estimator_class, save_model
from cheap_ensemble.cli._plot import Plot, check_plot_file
from cheap_ensemble.cli._table.learning import TrainingTable, read_training_table
from cheap_ensemble.cli._table.names import counted, quote
from cheap_ensemble.cli._table.roles import Roles
from cheap_ensemble.plan import MemberCounts
from cheap_ensemble.tabular import ColumnWarning, check_table_size, reading

_ESTIMATOR_OPTIONS = [
    *("n_members", "n_resamples", "members_per_resample", "calibration_fraction", "max_epochs"),
    *("hidden_layer_sizes", "learning_rate", "weight_decay", "batch_size", "early_stopping"),
    *("budget", "target_transform", "network"),
]


def fit(options: Any) -> None:
    check_destination(options.out, options.overwrite)
    if options.plot:
        if Path(options.out).resolve() in (plot := Path(options.plot).resolve(), *plot.parents):
            raise ValueError(f"--plot {options.plot} must lie outside the model's folder")
        check_plot_file(options, [])
    roles = Roles(
        options.target,
        options.task,
        options.ignore,
        options.categorical,
        options.numeric,
        options.group,
        options.stratify,
        options.order_by,
    )
    with faults_of(options.data):
        table = read_training_table(options.data, stated_format(options), roles, note)
        check_table_size(table.features)
        _check_transform(options.target_transform, table)
    picture = Plot(options, table.schema) if options.plot else None
    if options.calibration_fraction and table.schema.classes:
        raise ValueError("--calibration-fraction is for regression, and the target holds classes")
    scheme, scheme_name = _scheme(options, table)
    n_rows = len(table.features)
    given = options.n_members, options.n_resamples, options.members_per_resample
    counts = MemberCounts.from_arguments(*given, scheme, options.seed, options.budget)
    (counts.resampling or scheme).check(n_rows)

    columns = [(column.name, column.read_as, column.detail) for column in table.report]
    show(f"Read {counted(n_rows, 'row')}:\n{aligned([('column', 'read as', ''), *columns])}\n")

    with needs_extra("tabular"):
        from cheap_ensemble.cli._held_out import held_out_report
    per_resample = counts.members_per_resample or counts.n_members
    if isinstance(counts.resampling, stats.Subsample) and options.budget:
        kept = "" if options.resampling == "bootstrap" else f"; {scheme_name}"
        scheme_name = (
            f"--budget {options.budget:g}: subsamples of {counts.resampling.fraction:.0%}{kept}"
        )
    networks = (
        f"{counted(counts.n_members, 'network')} on the data and {per_resample} on each of "
        f"{counted(counts.n_resamples, 'resample')} ({scheme_name})"
    )
    if not options.quiet:
        say(f"Training {networks}")
    estimator = estimator_class(table.schema)(
        resampling=scheme,
        random_state=options.seed,
        progress=not options.quiet and sys.stderr.isatty(),
        **{key: options[key] for key in _ESTIMATOR_OPTIONS if options[key] is not None},
    )
    y = table.targets.to_numpy()
    y = y[:, 0] if y.shape[1] == 1 else y
    # `main` restores the filters. The reader has said these things, in the command's own terms.
    warnings.simplefilter("ignore", ColumnWarning)
    with _training_faults():
        estimator.fit(table.features, y)
    save_model(options.out, options.overwrite, table.schema, estimator)
    rows = f"all {n_rows:,} rows"
    if options.calibration_fraction:
        rows = (
            f"{n_rows - len(estimator._calibration.residuals):,} rows (the rest calibrate ranges)"
        )
    show(f"Saved {options.out}, trained on {rows} for {counted(estimator.n_epochs_, 'epoch')}:")
    show(f"  {networks}")
    if estimator.network_ == "curves":
        show("  Each network learns a curve and a gate for every input.")
    if options.target_transform:
        show("  It predicts the geometric mean, which is near the median and below the mean.")

    if options.test_fraction:
        if not options.quiet:
            say("Training a second ensemble, to measure the error on rows that it does not see")
        rng = np.random.default_rng(options.seed)
        with _training_faults():
            show(f"\n{held_out_report(estimator, table, y, options.test_fraction, rng)}")
    if picture:
        picture.add(table.features, None if table.schema.classes else y)
        picture.save(estimator, "training rows")


def _check_transform(transform: str | None, table: TrainingTable) -> None:
    if table.schema.classes:
        if transform:
            raise ValueError("--target-transform is for regression, and the target holds classes")
        return
    are_positive = (table.targets > 0).all()
    for name, column in table.targets.items():
        if transform and not are_positive[name]:
            raise ValueError(
                f"--target-transform log needs values above 0, and {quote(name)} has "
                f"{counted(int((column <= 0).sum()), 'row')} without, down to {column.min():g}"
            )
        if not transform and are_positive.all() and reading.suits_logarithm(column.to_numpy()):
            note(
                f"the target {quote(name)} is positive and skewed, so predictions and bounds can "
                "fall below zero: --target-transform log keeps them positive"
            )


@contextmanager
def _training_faults() -> Iterator[None]:
    """Two RuntimeErrors that come from the user's options or data, and not from a bug."""
    from cheap_ensemble.training import DivergenceError

    try:
        yield
    except DivergenceError:
        raise ValueError(
            "training diverged: lower --learning-rate, or look for extreme values in the table"
        ) from None
    except RuntimeError as error:
        if "DefaultCPUAllocator" in str(error):
            raise MemoryError from None
        raise


def _scheme(options: Any, table: TrainingTable) -> tuple[stats.Resampling, str]:
    if options.resampling == "group":
        assert table.row_labels is not None
        groups = counted(len(table.row_labels.categories), "group")
        return stats.ByGroup(table.row_labels.codes), f"whole groups, from {groups}"
    if options.resampling == "stratified":
        if table.row_labels is not None:
            return stats.Stratified(table.row_labels.codes), "stratified"
        if not table.schema.classes:
            raise ValueError("--resampling stratified needs --stratify COLUMN for a numeric target")
        return stats.Stratified(table.targets.to_numpy()), "stratified by class"
    if options.resampling == "blocks":
        order = "--order-by" if options.order_by else "the file"
        return stats.CircularBlocks(options.block_length), f"blocks, in the order of {order}"
    if options.resampling == "subsample":
        scheme = stats.Subsample(options.subsample_fraction or 0.5)
        return scheme, f"subsamples of {scheme.fraction:.0%}"
    return stats.Bootstrap(), "bootstrap"
