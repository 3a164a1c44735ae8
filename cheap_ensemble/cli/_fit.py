"""The `fit` command."""

import sys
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
from cheap_ensemble.cli._table.names import counted
from cheap_ensemble.cli._table.roles import Roles

_ESTIMATOR_OPTIONS = [
    *("n_members", "n_resamples", "members_per_resample", "calibration_fraction", "max_epochs"),
    *("hidden_layer_sizes", "learning_rate", "weight_decay", "batch_size", "early_stopping"),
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
    picture = Plot(options, table.schema) if options.plot else None
    if options.calibration_fraction and table.schema.classes:
        raise ValueError("--calibration-fraction is for regression, and the target holds classes")
    scheme, scheme_name = _scheme(options, table)
    n_rows = len(table.features)
    scheme.check(n_rows)

    columns = [(column.name, column.read_as, column.detail) for column in table.report]
    show(f"Read {counted(n_rows, 'row')}:\n{aligned([('column', 'read as', ''), *columns])}\n")

    with needs_extra("tabular"):
        from cheap_ensemble.cli._held_out import held_out_report
    per_resample = options.members_per_resample or options.n_members
    networks = (
        f"{counted(options.n_members, 'network')} on the data and {per_resample} on each of "
        f"{counted(options.n_resamples, 'resample')} ({scheme_name})"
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

    if options.test_fraction:
        if not options.quiet:
            say("Training a second ensemble, to measure the error on rows that it does not see")
        rng = np.random.default_rng(options.seed)
        with _training_faults():
            show(f"\n{held_out_report(estimator, table, y, options.test_fraction, rng)}")
    if picture:
        picture.add(table.features, None if table.schema.classes else y)
        picture.save(estimator, "training rows")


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
