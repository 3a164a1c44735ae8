"""Measure how often the estimators' intervals cover, on problems with a known truth.

Each data set's result is kept as a file, so a stopped run resumes, and runs for different
--problems can go side by side. docs/coverage.md explains the tables.

`coverage.py networks` measures budgets on networks that users bring instead: see its --help.
"""

import argparse
import sys
import time
from collections.abc import Sequence
from importlib.util import find_spec
from pathlib import Path

from coverage_study import runs
from coverage_study.problems import PROBLEMS, forest_problem
from coverage_study.report import Report
from tqdm import tqdm

from cheap_ensemble._bar_output import bar_output

UNFINISHED = 3


def parse(arguments: Sequence[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", nargs="+", choices=PROBLEMS, default=list(PROBLEMS))
    parser.add_argument(
        "--forest", type=Path, metavar="CSV", help="add a problem: a forest fitted to this table"
    )
    parser.add_argument("--data-sets", type=int, default=50, help="for each problem (default 50)")
    parser.add_argument("--out", type=Path, default=Path("results/coverage"), help="result folder")
    parser.add_argument("--network", choices=("auto", "plain", "curves"), default="auto")
    parser.add_argument("--max-epochs", type=int, help="the estimators' limit, for a quick look")
    parser.add_argument(
        "--seconds",
        type=float,
        default=float("inf"),
        help=f"start no data set after this long; exit with {UNFINISHED} if any is left",
    )
    parser.add_argument("--details", action="store_true", help="print every setting's figures")
    options = parser.parse_args(arguments)
    if options.data_sets < 2:
        parser.error(f"--data-sets must be at least 2, got {options.data_sets}")
    if options.max_epochs is not None and options.max_epochs < 1:
        parser.error(f"--max-epochs must be at least 1, got {options.max_epochs}")
    if options.forest is not None and not options.forest.is_file():
        parser.error(f"--forest must be a CSV file, got {options.forest}")
    return options


def main(arguments: Sequence[str] | None = None) -> int:
    arguments = sys.argv[1:] if arguments is None else arguments
    if arguments and arguments[0] == "networks":
        from network_study import command  # needs mlxtend, which the estimators' study does not

        return command.main(arguments[1:])
    options = parse(arguments)
    overrides = {"max_epochs": options.max_epochs, "network": options.network}
    folder = options.out / runs.recipe_key(overrides)
    folder.mkdir(parents=True, exist_ok=True)
    problems = {name: PROBLEMS[name] for name in options.problems}
    if options.forest is not None:
        forest = forest_problem(options.forest)
        problems[forest.name] = forest
    paths = {
        (name, number): runs.path_of(folder, problems[name], number)
        for number in range(options.data_sets)
        for name in problems
    }
    if not find_spec("laplace"):
        print("laplace-torch is not installed: its baseline is left out", file=sys.stderr)
    deadline = time.monotonic() + options.seconds
    for name, number in tqdm(
        [key for key, path in paths.items() if not path.exists()], file=bar_output()
    ):
        if time.monotonic() > deadline:
            print(f"Out of time: run again to go on from {folder}", file=sys.stderr)
            return UNFINISHED
        runs.save(paths[name, number], runs.train(problems[name], number, overrides))
    report = Report(
        {
            name: [runs.load(paths[name, number]) for number in range(options.data_sets)]
            for name in problems
        }
    )
    print(report.details() if options.details else report.summary())
    return 0


if __name__ == "__main__":
    sys.exit(main())
