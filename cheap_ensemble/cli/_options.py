"""The commands' options, from the command line and from YAML files."""

import argparse
import re
from importlib.metadata import version
from itertools import islice
from typing import Any

from jsonargparse import ArgumentParser, DefaultHelpFormatter, Namespace

from cheap_ensemble.cli._option_checks import SCHEME_OPTIONS, check_options, flag

_OVERVIEW = """Predictions with confidence intervals from a table, in two commands:

  cheap-ensemble fit train.csv --target price --out model/
  cheap-ensemble predict model/ new.csv --out predictions.csv"""
_FIT = """Train an ensemble on a table and save it. Reports how each column was read, and the
held-out error beside linear and boosted baselines."""
_PREDICT = """Write each row's prediction with its confidence intervals I_O and I_M, as CSV.
They say how far the prediction could move with new training data and seeds. They are no range for
a new observation: --observation-range gives that."""
_TABLE = "a text table, Parquet file or xlsx workbook, compressed or not; - for standard input"


def parse(argv: list[str]) -> tuple[str, Namespace] | None:
    """The command and its checked options, or None once help has been printed."""
    # One parser per command keeps config files flat and error messages short.
    overview = argparse.ArgumentParser(
        prog="cheap-ensemble",
        description=_OVERVIEW,
        epilog="Each command has its own --help.",
        formatter_class=argparse.RawDescriptionHelpFormatter,
        exit_on_error=False,
    )
    overview.add_argument("--version", action="version", version=version("cheap-ensemble"))
    overview.add_argument(
        "command",
        choices=["fit", "predict"],
        help="fit trains and saves a model; predict applies one to new rows",
    )
    if not argv:
        raise argparse.ArgumentError(None, f"name a command. {_OVERVIEW}\n")
    try:
        command = overview.parse_args(argv[:1]).command
        parser = _fit_parser() if command == "fit" else _predict_parser()
        options = parser.parse_args(_configs_first(argv[1:]))
    except SystemExit as stop:
        if stop.code:
            raise argparse.ArgumentError(None, "the command comes before its options") from None
        return None
    except UnicodeDecodeError:
        raise argparse.ArgumentError(None, "--config: save the file as UTF-8") from None
    except argparse.ArgumentError as error:
        message = re.sub(r'Parser key "(\w+)":\s+', lambda key: f"{flag(key[1])}: ", str(error))
        raise argparse.ArgumentError(None, re.sub(r"<class '(\w+)'>", r"\1", message)) from None
    try:
        check_options(command, options)
    except (TypeError, ValueError) as error:
        raise argparse.ArgumentError(None, str(error)) from None
    return command, options


def _configs_first(argv: list[str]) -> list[str]:
    """jsonargparse lets the last mention win; an option that was typed should beat any file."""
    configs: list[str] = []
    rest: list[str] = []
    words = iter(argv)
    for word in words:
        if word == "--config":
            configs += [word, *islice(words, 1)]
        else:
            (configs if word.startswith("--config=") else rest).append(word)
    return configs + rest


class _Repeatable(argparse.Action):
    """Collects values as typed, in place of any from a config file."""

    _typed: tuple[str, ...] = ()

    def __call__(self, parser: Any, namespace: Any, value: Any, option: str | None = None) -> None:
        self._typed += (value,)
        setattr(namespace, self.dest, list(self._typed))


class _PlainHelp(DefaultHelpFormatter):
    """Leaves out Python's type names and empty defaults."""

    def _get_help_string(self, action: argparse.Action) -> str:
        default = action.default
        if default is None or default is False or default == argparse.SUPPRESS:
            return action.help or ""
        return f"{action.help} (default: {default})"


def _parser(command: str, usage: str, description: str) -> ArgumentParser:
    parser = ArgumentParser(
        prog=f"cheap-ensemble {command}",
        usage=f"%(prog)s {usage} [options]",
        description=description,
        formatter_class=_PlainHelp,
        print_config=None,
        allow_abbrev=False,
        exit_on_error=False,
    )
    parser.add_argument(
        "--config", action="config", metavar="FILE", help="a YAML file of options; typed ones win"
    )
    parser.add_argument("--quiet", action="store_true", help="show no progress")
    return parser


def _add_columns(group: Any, option: str, text: str) -> None:
    group.add_argument(
        option, action=_Repeatable, metavar="COLUMN", help=f"{text}; may be repeated"
    )


def _add_number(group: Any, option: str, kind: type, default: float | None, text: str) -> None:
    metavar = "N" if kind is int else "SHARE"
    group.add_argument(option, type=kind, default=default, metavar=metavar, help=text)


def _fit_parser() -> ArgumentParser:
    parser = _parser("fit", "DATA --target COLUMN --out FOLDER", _FIT)
    parser.add_argument("data", metavar="DATA", help=_TABLE)
    _add_columns(parser, "--target", "the column to predict")
    parser.add_argument("--out", type=str, metavar="FOLDER", help="where to save the model")
    parser.add_argument("--overwrite", action="store_true", help="replace a model saved there")
    parser.add_argument(
        "--task",
        choices=["auto", "regression", "classification"],
        default="auto",
        help="auto classifies a target of text, or of 0 and 1",
    )
    parser.add_argument(
        "--target-transform",
        choices=["log"],
        help="learn the logarithm of a positive, skewed target such as a price; predictions are "
        "then positive, and estimate the geometric mean",
    )

    columns = parser.add_argument_group("columns")
    _add_columns(columns, "--ignore", "leave this column out")
    _add_columns(columns, "--categorical", "read this column as categories")
    _add_columns(columns, "--numeric", "read this column as numbers")

    training = parser.add_argument_group("training")
    _add_number(training, "--seed", int, 0, "the same seed gives the same model")
    _add_number(training, "--max-epochs", int, None, "the most that early stopping may choose")
    _add_number(
        training, "--n-members", int, None, "networks behind the prediction, R0 (default: 5)"
    )
    _add_number(
        training, "--n-resamples", int, None, "resamples behind the intervals, B (default: 5)"
    )
    _add_number(training, "--members-per-resample", int, None, "R; by default as --n-members")
    training.add_argument(
        "--budget",
        type=float,
        metavar="FITS",
        help="the networks' cost in fits of one, at least 2; it chooses the three counts above",
    )
    _add_number(
        training,
        "--test-fraction",
        float,
        0.2,
        "rows that a second ensemble holds out to measure the error; 0 skips it",
    )
    _add_number(
        training,
        "--calibration-fraction",
        float,
        None,
        "rows kept from training so that predict can give --observation-range",
    )

    network = parser.add_argument_group("network (the defaults need no tuning)")
    network.add_argument(
        "--network",
        choices=["auto", "plain", "curves"],
        help="curves suits steps, waves and irrelevant columns; by default held-out rows choose",
    )
    network.add_argument("--hidden-layer-sizes", nargs="+", metavar="N", help="by default 64 64")
    network.add_argument("--learning-rate", type=float, metavar="RATE", help="AdamW's first rate")
    network.add_argument("--weight-decay", type=float, metavar="RATE", help="AdamW's decay")
    _add_number(network, "--batch-size", int, None, "by default chosen from the number of rows")
    network.add_argument(
        "--early-stopping", type=bool, metavar="BOOL", help="false trains for all of --max-epochs"
    )

    resampling = parser.add_argument_group("resampling (each scheme's options imply it)")
    resampling.add_argument(
        "--resampling",
        choices=["bootstrap", *SCHEME_OPTIONS],
        help="how resamples are drawn and rows are held out (default: bootstrap)",
    )
    for option, text in {
        "--stratify": "stratified: keep this column's counts; by default the target's classes",
        "--group": "group: draw whole groups of rows that share this column's value",
        "--order-by": "blocks: sort by this number or date; by default the file's order",
    }.items():
        resampling.add_argument(option, type=str, metavar="COLUMN", help=text)
    _add_number(resampling, "--block-length", int, None, "blocks: by default the root of the rows")
    _add_number(resampling, "--subsample-fraction", float, None, "subsample: by default 0.5")
    _add_shared(parser)
    return parser


def _predict_parser() -> ArgumentParser:
    parser = _parser("predict", "MODEL DATA", _PREDICT)
    parser.add_argument("model", metavar="MODEL", help="a folder saved by fit")
    parser.add_argument("data", metavar="DATA", help=_TABLE)
    parser.add_argument(
        "--out", type=str, metavar="FILE", help="the CSV file to write; by default standard output"
    )
    _add_columns(parser, "--keep", "copy this column, such as an ID, into the output")
    intervals = parser.add_argument_group("intervals")
    _add_number(intervals, "--confidence-level", float, 0.95, "the level of I_O and I_M")
    intervals.add_argument(
        "--alternative",
        choices=["two-sided", "less", "greater"],
        default="two-sided",
        help="less gives upper bounds only, and greater lower bounds",
    )
    _add_number(
        intervals,
        "--observation-range",
        float,
        None,
        "add a range that holds this share of new observations; needs fit --calibration-fraction",
    )
    intervals.add_argument(
        "--probability-scale",
        choices=["asinh", "logit"],
        help="on which intervals for classes are formed (default: asinh); logit is wider where "
        "the networks are sure",
    )
    _add_shared(parser)
    return parser


def _add_shared(parser: ArgumentParser) -> None:
    plot = parser.add_argument_group("plot")
    plot.add_argument("--plot", type=str, metavar="FILE", help="draw into a PNG, SVG or PDF file")
    plot.add_argument(
        "--plot-kind",
        choices=["predictions", "band", "widths"],
        help="predictions with intervals (default), a band along a feature, or width against B",
    )
    plot.add_argument("--plot-along", type=str, metavar="COLUMN", help="the band's feature")

    reading = parser.add_argument_group("reading the table (detected unless given)")
    reading.add_argument("--encoding", type=str, metavar="NAME", help="such as cp1250 or utf-8")
    reading.add_argument(
        "--separator", choices=["comma", "semicolon", "tab", "space", "pipe"], help="between cells"
    )
    reading.add_argument("--decimal", choices=[".", ","], metavar="MARK", help="either . or ,")
    reading.add_argument(
        "--date-order", choices=["dmy", "mdy", "ymd"], help="of day, month and year in 01/02/03"
    )
    reading.add_argument(
        "--header",
        type=bool,
        metavar="BOOL",
        help="false if the first line is data; the columns are then column1, column2, ...",
    )
    reading.add_argument(
        "--sheet", type=str, metavar="NAME", help="the sheet of a workbook, or the file in a zip"
    )
    reading.add_argument(
        "--missing",
        action=_Repeatable,
        metavar="TEXT",
        help="another spelling of a missing value, such as -999; may be repeated",
    )
