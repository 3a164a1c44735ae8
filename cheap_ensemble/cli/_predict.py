"""The `predict` command."""

import sys
import warnings
from collections import Counter, deque
from collections.abc import Callable, Generator, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from numpy.typing import NDArray
from tqdm import tqdm

from cheap_ensemble.cli._console import faults_of, note
from cheap_ensemble.cli._files import check_output, result_writer, stated_format
from cheap_ensemble.cli._model_folder import load_estimator, load_schema, model_files
from cheap_ensemble.cli._plot import Plot, check_plot_file
from cheap_ensemble.cli._table.applying import NewChunk, NewRows, open_new_rows
from cheap_ensemble.cli._table.names import quote
from cheap_ensemble.cli._table.schema import Schema
from cheap_ensemble.cli._table.writing import csv_lines, number_cells, text_cells
from cheap_ensemble.tabular import ExtrapolationWarning, UnseenCategoryWarning

_BOUNDS = ["i_o_low", "i_o_high", "i_m_low", "i_m_high"]
_RANGE = ["observation_low", "observation_high"]
_OTHER_FORMATS = {".xlsx", ".xls", ".parquet", ".tsv", ".json", ".gz", ".zip"}
_OUTPUTS_AT_ONCE = 4_000_000
_CHUNKS_AHEAD = 2


def predict(options: Any) -> None:
    schema = load_schema(options.model)
    _check_outputs(options)
    picture = Plot(options, schema) if options.plot else None
    with ExitStack() as stack:
        with faults_of(options.data):
            rows = stack.enter_context(
                open_new_rows(options.data, stated_format(options), schema, options.keep, note)
            )
        estimator = load_estimator(options.model, schema)
        results = _Results(estimator, schema, options)
        with faults_of(options.data), result_writer(options.out) as write:
            _stream(rows, results, write, picture, options.quiet)
    if picture:
        picture.save(estimator, "new rows", options.confidence_level)


def _check_outputs(options: Any) -> None:
    if options.out not in (None, "-"):
        if Path(options.out).suffix.lower() in _OTHER_FORMATS:
            raise ValueError(f"predict writes CSV: give --out a .csv name, not {options.out}")
        check_output("--out", options.out, options, model_files(options.model))
    if options.plot:
        if options.out and Path(options.out).resolve() == Path(options.plot).resolve():
            raise ValueError(f"--out and --plot both name {options.plot}")
        check_plot_file(options, model_files(options.model))


def _stream(
    rows: NewRows,
    results: "_Results",
    write: Callable[[bytes], object],
    picture: Plot | None,
    quiet: bool,
) -> None:
    # `main` restores the filters. The reader reports these once for the whole file, but for the
    # weekdays, which only the estimator derives.
    warnings.simplefilter("ignore", ExtrapolationWarning)
    warnings.filterwarnings("ignore", r"(?!.* \(weekday\)' has)", UnseenCategoryWarning)
    names = [*rows.kept_names, *results.names]
    if (repeat := Counter(names).most_common(1)[0])[1] > 1:
        raise ValueError(f"the output would have two columns named {quote(repeat[0])}: rename one")
    # The header waits for the first rows, so that an early fault leaves no output at all.
    header = csv_lines([text_cells([name]) for name in names])
    hidden = quiet or not sys.stderr.isatty()
    with (
        tqdm(desc="Predicting", unit=" rows", unit_scale=True, delay=2, disable=hidden) as bar,
        closing(_predicted(rows.chunks(results.rows_at_once), results)) as predicted,
    ):
        for chunk, tables in predicted:
            is_read = write(
                header + csv_lines([*map(text_cells, chunk.kept), *results.cells(tables)])
            )
            header = b""
            if picture:
                picture.add(chunk.features)
            elif not is_read:
                return
            bar.update(len(chunk.features))
    if header:
        note("the table has a header and no rows")
        write(header)


def _predicted(
    chunks: Iterator[NewChunk], results: "_Results"
) -> Generator[tuple[NewChunk, list[NDArray]], None, None]:
    """Each chunk with its results. The networks run while its neighbours are read and written."""
    from cheap_ensemble.head import IntervalWarning

    if (first := next(chunks, None)) is None:
        return
    yield first, results.tables(first.features)
    warnings.simplefilter("ignore", IntervalWarning)  # the first rows have spoken for the model
    running: deque[tuple[NewChunk, Future]] = deque()
    with ThreadPoolExecutor(1) as worker:
        for chunk in chunks:
            running.append((chunk, worker.submit(results.tables, chunk.features)))
            if len(running) > _CHUNKS_AHEAD:
                done, future = running.popleft()
                yield done, future.result()
        for done, future in running:
            yield done, future.result()


def _check_range(calibration: Any, coverage: float) -> None:
    from cheap_ensemble.head import half_widths

    if calibration is None:
        raise ValueError(
            "--observation-range needs a regression model that was fitted with "
            "--calibration-fraction, such as 0.2"
        )
    try:
        half_widths(calibration, calibration.standard_errors[:1], coverage)
    except ValueError as error:
        raise ValueError(f"--observation-range: {error}") from None


class _Results:
    """The output's own columns: their names, and their cells for some rows."""

    def __init__(self, estimator: Any, schema: Schema, options: Any) -> None:
        self._estimator, self._options = estimator, options
        self._classes = list(map(str, estimator.classes_)) if schema.classes else None
        self._calibration = None if schema.classes else estimator._calibration
        if options.observation_range:
            _check_range(self._calibration, options.observation_range)
        if options.probability_scale:
            if not schema.classes:
                raise ValueError(
                    "--probability-scale is for classes, and the model predicts numbers"
                )
            estimator.set_params(probability_scale=options.probability_scale)
        if len(estimator._ensemble.resamples) < 2:
            note("I_M needs two resamples and the model has one, so its columns are empty")
        parts = _BOUNDS + (_RANGE if options.observation_range else [])
        if self._classes:
            endings = ["", *(f"_{part}" for part in parts)]
            self.names = ["prediction", *(f"p_{c}{end}" for c in self._classes for end in endings)]
        else:
            starts = [f"{t.name}_" for t in schema.targets] if len(schema.targets) > 1 else [""]
            self.names = [start + part for start in starts for part in ["prediction", *parts]]
        networks = len(estimator._ensemble._members())
        outputs = len(self._classes or schema.targets)
        self.rows_at_once = max(_OUTPUTS_AT_ONCE // ((networks + 100) * outputs), 1)

    def tables(self, features: pd.DataFrame) -> list[NDArray]:
        """The predictions and each bound, in shape (rows, outputs)."""
        options = self._options
        prediction = self._estimator.predict_ensemble(features)
        level = options.confidence_level, options.alternative
        parts = [prediction.point, *prediction.interval("I_O", *level)]
        if len(prediction.resamples) > 1:
            parts += prediction.interval("I_M", *level)
        else:
            parts += [prediction.point * np.nan] * 2
        if options.observation_range:
            parts += prediction.observation_range(self._calibration, options.observation_range)
        return [part.numpy(force=True).reshape(len(features), -1) for part in parts]

    def cells(self, tables: list[NDArray]) -> list[pa.Array]:
        columns = [number_cells(t[:, place]) for place in range(tables[0].shape[1]) for t in tables]
        if self._classes:
            columns.insert(0, text_cells(self._classes).take(tables[0].argmax(axis=1)))
        return columns
