"""Run a study of Lam (2022), arXiv:2202.00090, and print our figures beside the paper's."""

import argparse
from importlib.util import find_spec
from pathlib import Path

from studies.comparison import compare, report
from studies.deep_ensemble import DEEP_ENSEMBLE, plot_widths
from studies.elementary import ELEMENTARY, QUANTILE
from studies.optimality_gap import OPTIMALITY_GAP
from studies.queueing import QUEUE
from studies.regression import LINEAR, LOGISTIC
from studies.tables import TABLES, table_report

STUDIES = {
    study.name: study
    for study in (QUANTILE, ELEMENTARY, LINEAR, LOGISTIC, QUEUE, OPTIMALITY_GAP, DEEP_ENSEMBLE)
}
IMAGE_SUFFIXES = (".png", ".svg", ".pdf")


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("name", choices=[*STUDIES, *TABLES])
    parser.add_argument("--repetitions", type=int, help="default: as in docs/paper.md")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument(
        "--keep", type=Path, metavar="DIR", help="store repetitions here, and reuse those stored"
    )
    parser.add_argument(
        "--plot", type=Path, metavar="FILE", help="save deep-ensemble's width plots to this image"
    )
    args = parser.parse_args(argv)
    if args.plot and (args.name != DEEP_ENSEMBLE.name or args.plot.suffix not in IMAGE_SUFFIXES):
        parser.error(f"--plot needs deep-ensemble and a file ending in {', '.join(IMAGE_SUFFIXES)}")
    if args.plot and find_spec("matplotlib") is None:
        parser.error('--plot needs matplotlib: run pip install ".[plot]"')
    if args.repetitions is not None and args.repetitions < 2:
        parser.error(f"--repetitions must be at least 2, got {args.repetitions}")
    if args.seed < 0:
        parser.error(f"--seed must be at least 0, got {args.seed}")
    if args.name in TABLES:
        print(table_report(args.name))
        return
    study = STUDIES[args.name]
    results = study.run(args.repetitions or study.repetitions, args.seed, args.keep)
    comparisons = compare(study, results)
    print(report(comparisons))
    if args.plot:
        plot_widths(comparisons, args.plot)


if __name__ == "__main__":
    main()
