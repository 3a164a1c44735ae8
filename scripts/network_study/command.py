"""Measure how often the default plan and budgets cover, on networks that users bring.

Each ensemble's outputs are kept as a file, so a stopped run resumes. Delete the folder after
changing a problem. docs/network-coverage.md explains the tables.
"""

import argparse
import sys
from collections.abc import Sequence
from dataclasses import replace
from importlib.util import find_spec
from itertools import product
from pathlib import Path

from tqdm import tqdm

from cheap_ensemble._bar_output import bar_output
from network_study import classes, report, runs
from network_study.plans import (
    BOOTSTRAP_AND_HALVES,
    CONFIRMED,
    EPOCHS_TOWARDS_ZERO_LOSS,
    FIRST_CONFIRMING_DATA_SET,
    POOLS,
)
from network_study.problems import PROBLEMS, Problem


def parse(arguments: Sequence[str]) -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="coverage.py networks", description=__doc__)
    parser.add_argument(
        "stage",
        choices=("choose", "confirm", "losses", "classes"),
        help="choose: compare candidate plans; confirm: measure the library's own on other data "
        "sets; losses: train the digits' network towards zero loss; classes: cover the true "
        "probability. The last two have problems of their own",
    )
    parser.add_argument("--problems", nargs="+", choices=PROBLEMS, default=list(PROBLEMS))
    parser.add_argument("--data-sets", type=int, default=10, help="for each problem (default 10)")
    parser.add_argument("--out", type=Path, default=Path("results/networks"), help="result folder")
    options = parser.parse_args(arguments)
    most = FIRST_CONFIRMING_DATA_SET if options.stage in ("choose", "losses") else 100
    if not 2 <= options.data_sets <= most:
        parser.error(f"--data-sets must be from 2 to {most}, got {options.data_sets}")
    if "diamonds" in options.problems and not find_spec("plotnine"):
        print("diamonds is left out: `pip install --no-deps plotnine` has it", file=sys.stderr)
        options.problems.remove("diamonds")
    if not options.problems:
        parser.error("no problem is left")
    return options


def main(arguments: Sequence[str]) -> int:
    options = parse(arguments)
    problems = [PROBLEMS[name] for name in options.problems]
    first = FIRST_CONFIRMING_DATA_SET if options.stage == "confirm" else 0
    numbers = range(first, first + options.data_sets)
    if options.stage == "classes":
        print(classes.report(options.out, numbers))
        return 0
    if options.stage == "losses":
        digits = PROBLEMS["zero-loss-digits"]
        problems = [
            replace(digits, name=f"digits-{epochs}-epochs", epochs=epochs)
            for epochs in EPOCHS_TOWARDS_ZERO_LOSS
        ]
    layouts, tables = {
        "choose": (POOLS, report.choice),
        "confirm": (tuple(CONFIRMED.values()), report.confirmation),
        "losses": (BOOTSTRAP_AND_HALVES, report.losses),
    }[options.stage]
    for number, problem, layout in tqdm(
        list(product(numbers, problems, layouts)), file=bar_output()
    ):
        if not (path := runs.path_of(options.out, problem, number, layout)).exists():
            runs.save(path, runs.train(problem, number, layout))

    def load(problem: Problem, layout: runs.Layout) -> list[runs.Run]:
        return [runs.load(runs.path_of(options.out, problem, n, layout)) for n in numbers]

    print(tables(problems, load))
    return 0
