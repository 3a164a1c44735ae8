"""The study's tables, in Markdown."""

from collections.abc import Callable, Iterable, Sequence

import numpy as np

from cheap_ensemble.head._exact_fit import fit_every_row
from network_study.plans import BOOTSTRAP_AND_HALVES, CANDIDATES, CONFIRMED, POOLS
from network_study.problems import Problem
from network_study.runs import Layout, Run
from network_study.scores import Score, cost, readings, score

Load = Callable[[Problem, Layout], list[Run]]
"""Gives the problem's run for each data set."""

_LOSS_COLUMNS = "Lowest loss", "Share of the first epoch's", "Warned"


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    return "\n".join(f"| {' | '.join(row)} |" for row in (header, ["---"] * len(header), *rows))


def choice(problems: Sequence[Problem], load: Load) -> str:
    pools = {p.name: {pool.fraction: load(p, pool) for pool in POOLS} for p in problems}

    def scored(problem: Problem, layout: Layout) -> Score:
        own = pools[problem.name]
        data_sets = zip(zip(*own.values(), strict=True), own[layout.fraction], strict=True)
        return score([readings(*runs, layout) for runs in data_sets], problem.classifies)

    def row(layout: Layout) -> list[str]:
        scores = {problem.name: scored(problem, layout) for problem in problems}
        worst = min(scores, key=lambda name: scores[name].coverage)
        n_members, n_resamples, per_resample, fraction = layout
        return [
            f"{n_members + n_resamples * per_resample * (fraction or 1):g}",
            f"{n_members}, {n_resamples}, {per_resample}",
            f"1/{1 / fraction:g}" if fraction else "bootstrap",
            f"{np.median([each.coverage for each in scores.values()]):.3f}",
            f"{scores[worst].coverage:.3f} ({worst})",
            f"{np.median([each.width for each in scores.values()]):.1f}",
        ]

    header = "Cost", "R0, B, R", "Resamples", "Median coverage", "Lowest", "Median width"
    return table(header, map(row, CANDIDATES))


def losses(problems: Sequence[Problem], load: Load) -> str:
    def row(problem: Problem) -> list[str]:
        by_scheme = [load(problem, layout) for layout in BOOTSTRAP_AND_HALVES]
        scores = [score([[run] for run in runs], problem.classifies) for runs in by_scheme]
        coverage = ("{:.3f} ± {:.3f}".format(*each) for each in scores)
        return [problem.name, *_loss_and_warning(problem, by_scheme[0]), *coverage]

    return table(["Problem", *_LOSS_COLUMNS, "Bootstrap", "Halves"], map(row, problems))


def _loss_and_warning(problem: Problem, runs: Sequence[Run]) -> list[str]:
    curves = [[c[np.isfinite(c)] for c in run.losses[len(run.original) :]] for run in runs]
    lowest, first = np.array([(c.min(), c[0]) for members in curves for c in members]).T
    warned = np.mean([fit_every_row(members, problem.classifies) for members in curves])
    return [f"{np.median(lowest):.2g}", f"{np.median(lowest / first):.2g}", f"{warned:.0%}"]


def confirmation(problems: Sequence[Problem], load: Load) -> str:
    runs = {(p.name, layout): load(p, layout) for p in problems for layout in CONFIRMED.values()}

    def scored(problem: Problem, layout: Layout, method: str = "I_O") -> Score:
        return score([[run] for run in runs[problem.name, layout]], problem.classifies, method)

    cells: dict[str, Callable[[Problem, Layout], str]] = {
        "Coverage of I_O": lambda *key: "{:.3f} ± {:.3f}".format(*scored(*key)),
        "Worst tenth; width": lambda *key: "{2:.2f}; {3:.1f}".format(*scored(*key)),
        "Coverage of I_M": lambda p, layout: f"{scored(p, layout, 'I_M').coverage:.3f}",
        "Cost in fits": lambda p, layout: (
            f"{np.mean([cost(run, layout) for run in runs[p.name, layout]]):.1f}"
        ),
    }
    default = CONFIRMED["default"]
    warnings = ([p.name, *_loss_and_warning(p, runs[p.name, default])] for p in problems)
    tables = (
        table(
            [title, *CONFIRMED],
            ([p.name, *(cell(p, layout) for layout in CONFIRMED.values())] for p in problems),
        )
        for title, cell in cells.items()
    )
    return "\n\n".join([*tables, table(["Default plan", *_LOSS_COLUMNS], warnings)])
