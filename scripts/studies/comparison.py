"""Our coverage and width beside the paper's."""

import csv
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from studies.study import Interval, Study

PAPER_REPETITIONS = 1000
PAPER_ROUNDING = 0.005


@dataclass(frozen=True)
class Comparison:
    """One method at one B. The arrays hold a value for each repetition.

    For a one-sided bound, `widths` holds the bound itself.
    """

    case: str
    method: str
    n_resamples: int
    covered: NDArray
    widths: NDArray
    paper_coverage: float | None
    paper_width: float | None

    @property
    def coverage_margin(self) -> float:
        """Where every repetition agrees, the rule of three stands in for a margin of 0."""
        return margin(self.covered) or min(3 / len(self.covered), 1)

    @property
    def coverage_differs(self) -> bool:
        """By more than three combined standard errors."""
        if self.paper_coverage is None:
            return False
        counts = np.array([len(self.covered), PAPER_REPETITIONS])
        pooled = np.average([self.covered.mean(), self.paper_coverage], weights=counts)
        error = math.sqrt(pooled * (1 - pooled) * np.sum(1 / counts))
        return bool(abs(self.covered.mean() - self.paper_coverage) > 3 * error)

    @property
    def width_differs(self) -> bool:
        """By more than 10%, and by more than the paper's rounding to two decimals."""
        if self.paper_width is None:
            return False
        allowed = max(0.1 * self.paper_width, PAPER_ROUNDING)
        return bool(abs(self.widths.mean() - self.paper_width) > allowed)


def paper_table(name: str) -> list[dict[str, str]]:
    with (Path(__file__).parent / "paper" / f"{name}.csv").open(newline="") as file:
        return list(csv.DictReader(file))


def compare(study: Study, results: list[list[Interval]]) -> list[Comparison]:
    paper = {
        (row["case"], row["method"], int(row["n_resamples"])): [
            float(row[column]) if row[column] else None for column in ("coverage", "width")
        ]
        for row in paper_table("intervals")
        if row["study"] == study.name
    }
    comparisons = []
    for intervals in zip(*results, strict=True):
        key = intervals[0][:3]
        low = np.array([np.ravel(interval.low) for interval in intervals])
        high = np.array([np.ravel(interval.high) for interval in intervals])
        truth = study.truths[intervals[0].case]
        if callable(truth):
            truth = truth()
        elif truth is None:
            estimates = (low + high) / 2
            truth = (estimates.sum(0) - estimates) / (len(estimates) - 1)
        covered = ((low <= truth) & (truth <= high)).mean(1)
        widths = np.where(np.isinf(low), high, high - low).mean(1)
        case, method, n_resamples = key
        paper_coverage, paper_width = paper.get(key, (None, None))
        comparisons.append(
            Comparison(case, method, n_resamples, covered, widths, paper_coverage, paper_width)
        )
    return comparisons


def report(comparisons: list[Comparison]) -> str:
    header = ["Case", "Method", "B", "Coverage", "Paper", "Mean width or bound", "Paper", "Differs"]
    rows = [
        [
            c.case,
            c.method,
            str(c.n_resamples),
            f"{c.covered.mean():.3f} ± {c.coverage_margin:.3f}",
            _figure(c.paper_coverage),
            f"{c.widths.mean():.3f} ± {margin(c.widths):.3f}",
            _figure(c.paper_width),
            ", ".join(["coverage"] * c.coverage_differs + ["width"] * c.width_differs),
        ]
        for c in comparisons
    ]
    text = f"{markdown_table(header, rows)}\n\n"
    text += f"{len(comparisons[0].covered)} repetitions; ± is a 95% margin."
    coverages = [c.coverage_differs for c in comparisons if c.paper_coverage is not None]
    widths = [c.width_differs for c in comparisons if c.paper_width is not None]
    for differs, claim in (
        (coverages, "coverages are within three combined standard errors of the paper's"),
        (widths, "mean widths are within 10% of the paper's, or within its rounding"),
    ):
        if differs:
            text += f"\n{differs.count(False)} of {len(differs)} {claim}."
    return text


def markdown_table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return "\n".join(f"| {' | '.join(map(str.ljust, line, widths))} |" for line in lines)


def margin(values: NDArray) -> float:
    return float(1.96 * values.std(ddof=1) / math.sqrt(len(values)))


def _figure(value: float | None) -> str:
    return "" if value is None else f"{value:.2f}"
