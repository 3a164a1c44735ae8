"""The study's tables, in Markdown."""

from collections.abc import Iterable, Iterator
from functools import cache
from itertools import product

import numpy as np

from coverage_study.methods import (
    Cheap,
    Laplace,
    Method,
    Percentile,
    boosting,
    plain_network,
    spread,
)
from coverage_study.problems import PROBLEMS
from coverage_study.runs import Run
from coverage_study.scores import Estimate, Score, score

DEFAULT = Cheap()
MEAN_GOAL = (0.93, 0.98)
TRUTH_GOAL = 0.90
ROUGH_TRUTH_GOAL = 0.88
ROUGH_ERROR_GOAL = 1.5

# (R0, B, R) that spend up to 6, 12 and 30 networks.
_BUDGETS = (
    *((1, 5, 1), (2, 4, 1), (3, 3, 1), (2, 2, 2), (5, 1, 1)),
    *((2, 10, 1), (5, 7, 1), (2, 5, 2), (4, 4, 2), (3, 3, 3)),
    *((5, 25, 1), (5, 10, 2), (3, 9, 3), (5, 8, 3), (5, 5, 5)),
)
_SCHEMES = {"right": "right scheme", "bootstrap": "bootstrap", "half": "half-samples"}


class Report:
    def __init__(self, runs: dict[str, list[Run]]) -> None:
        self.all_runs = runs
        self.runs = {name: each for name, each in runs.items() if "singles" in each[0]}
        """Those of the smooth problems, on which the kinds of interval are compared."""
        self.score = cache(self._score)

    def _score(self, name: str, method: Method) -> Score:
        runs = self.all_runs[name]
        return score([method(run) for run in runs], runs[0]["truth"])

    def meets_goal(self, name: str) -> bool:
        covers_mean, covers_truth, _, error = (e.mean for e in self.score(name, DEFAULT))
        if name in PROBLEMS and PROBLEMS[name].is_smooth:
            return MEAN_GOAL[0] <= covers_mean <= MEAN_GOAL[1] and covers_truth >= TRUTH_GOAL
        most_error = ROUGH_ERROR_GOAL * self.score(name, boosting).error.mean
        return covers_truth >= ROUGH_TRUTH_GOAL and error <= most_error

    def summary(self) -> str:
        tables = [self._defaults(), self._choice(), self._warnings()]
        if self.runs:
            tables += [self._baselines(), self._sizes(), self._budgets()]
        return "\n\n".join(tables)

    def details(self) -> str:
        """Every setting on every problem, with standard errors."""
        header = "Problem|Scheme|Interval|B|R|Networks|Cost|Mean|Truth|Width"
        return _table("Every setting", header, self._detail_rows())

    def _detail_rows(self) -> Iterator[list[object]]:
        for name, runs in self.runs.items():
            independent = np.array_equal(runs[0]["right"], runs[0]["bootstrap"])
            for method in _grid(list(_SCHEMES)[independent:]):
                setting = _SCHEMES[method.scheme], method.method, *_sizes_of(method)[1:]
                figures = map(_with_error, self.score(name, method)[:3])
                yield [name, *setting, method.networks, f"{method.cost:g}", *figures]
            for label, (networks, baseline) in self._baseline_methods().items():
                figures = map(_with_error, self.score(name, baseline)[:3])
                yield [name, "", label, "", "", networks, networks, *figures]

    def _mean(self, name: str, key: str) -> float:
        return float(np.mean([run[key] for run in self.all_runs[name]]))

    def _defaults(self) -> str:
        rows = []
        for name, runs in self.all_runs.items():
            result = self.score(name, DEFAULT)
            errors = result.error.mean, self.score(name, boosting).error.mean
            rows.append(
                [name, len(runs), *map(_with_error, result[:2]), f"{result.width.mean:.2f}"]
                + [f"{error:.3f}" for error in errors]
                + [f"{self._mean(name, 'epochs'):.0f}", f"{self._mean(name, 'cpu_seconds'):.1f}"]
                + ["met" if self.meets_goal(name) else "MISSED"]
            )
        header = "Problem|Data sets|Mean|Truth|Width|Error|Boosting's|Epochs|CPU s|Goal"
        return _table("I_O with the defaults", header, rows)

    def _choice(self) -> str:
        rows = []
        for name in self.all_runs:
            results = self.score(name, DEFAULT), self.score(name, plain_network)
            pairs = [[result[figure].mean for result in results] for figure in (0, 1, 3)]
            cells = [f"{chosen:.3f} / {plain:.3f}" for chosen, plain in pairs]
            rows.append([name, f"{self._mean(name, 'has_curves'):.0%}", *cells])
        return _table(
            "The pilots' choice / the plain network", "Problem|Curves|Mean|Truth|Error", rows
        )

    def _warnings(self) -> str:
        keys = ("fit_warned", "check_warned", "plain_fit_warned", "plain_check_warned")
        rows = []
        for name, runs in self.all_runs.items():
            others = np.mean([bool(DEFAULT.prediction(run).summary().warnings) for run in runs])
            rows.append([name, *(f"{self._mean(name, key):.0%}" for key in keys), f"{others:.0%}"])
        header = "Problem|fit|check_bias|fit, plain|check_bias, plain|Other warnings"
        return _table("Data sets with a BiasWarning", header, rows)

    def _baseline_methods(self) -> dict[str, tuple[int, Method]]:
        methods: dict[str, tuple[int, Method]] = {"Members' spread": (5, spread)}
        methods["Percentile, 6 resamples of 5"] = (30, Percentile(6, 5))
        methods |= {f"Percentile, {n} resamples of 1": (n, Percentile(n)) for n in (30, 12, 6)}
        if all("laplace_all" in run for runs in self.runs.values() for run in runs):
            methods["Laplace, last layer"] = (1, Laplace("last_layer"))
            methods["Laplace, all weights"] = (1, Laplace("all"))
        return methods

    def _baselines(self) -> str:
        methods: dict[str, tuple[int, Method]] = {
            "I_O": (30, DEFAULT),
            "I_M": (30, Cheap("I_M")),
            "I_O, bootstrap of rows": (30, Cheap(scheme="bootstrap")),
            "I_O, half-samples of rows": (30, Cheap(scheme="half")),
            "I_M, half-samples of rows": (30, Cheap("I_M", scheme="half")),
            **self._baseline_methods(),
        }
        rows = []
        for label, (networks, method) in methods.items():
            results = [self.score(name, method) for name in self.runs]
            cells = [f"{r.covers_mean.mean:.2f} / {r.covers_truth.mean:.2f}" for r in results]
            rows.append([label, networks, *cells, self._relative(method, "width")])
        return _table("Mean / truth", "|".join(["Interval|Networks", *self.runs, "Width"]), rows)

    def _sizes(self) -> str:
        independent = [name for name in self.runs if name not in ("groups", "series")]
        rows = [
            [_SCHEMES[m.scheme], m.method, *_sizes_of(m)[1:], f"{m.cost:g}", *self._range(m, names)]
            for scheme, names in (("right", list(self.runs)), ("half", independent))
            for m in _grid([scheme] if names else [])
        ]
        return _table("B and R", "Scheme|Interval|B|R|Cost|Mean|Truth|Width", rows)

    def _budgets(self) -> str:
        methods = [Cheap("I_O", *sizes) for sizes in _BUDGETS]
        rows = [
            [m.networks, *_sizes_of(m), *self._range(m, self.runs), self._relative(m, "error")]
            for m in methods
        ]
        return _table("Budgets", "Networks|R0|B|R|Mean|Truth|Width|Error", rows)

    def _range(self, method: Method, names: Iterable[str]) -> list[str]:
        """The lowest and highest coverage among the problems, and the relative width."""
        means = np.array([[e.mean for e in self.score(name, method)[:2]] for name in names])
        ranges = [f"{column.min():.3f} to {column.max():.3f}" for column in means.T]
        return [*ranges, self._relative(method, "width", names)]

    def _relative(self, method: Method, figure: str, names: Iterable[str] = ()) -> str:
        """The geometric mean over the problems of the ratio to the default."""
        pairs = [
            [getattr(self.score(name, each), figure).mean for each in (method, DEFAULT)]
            for name in names or self.runs
        ]
        return f"{np.exp(-np.diff(np.log(pairs)).mean()):.2f}"


def _grid(schemes: list[str]) -> list[Cheap]:
    settings = product(schemes, ("I_O", "I_M"), (5, 1), (1, 2, 5, 10))
    return [Cheap(m, 5, b, r, scheme) for scheme, m, r, b in settings if (m, b) != ("I_M", 1)]


def _sizes_of(method: Cheap) -> tuple[int, int, int]:
    return method.n_members, method.n_resamples, method.members_per_resample


def _with_error(estimate: Estimate) -> str:
    return f"{estimate.mean:.3f} ± {estimate.standard_error:.3f}"


def _table(title: str, header: str, rows: Iterable[Iterable[object]]) -> str:
    names = header.split("|")
    lines = (f"| {' | '.join(map(str, row))} |" for row in [names, ["---"] * len(names), *rows])
    return "\n".join([f"## {title}", "", *lines])
