"""The paper's two tables that need no simulation: half-widths and critical values."""

from collections.abc import Callable

from cheap_ensemble import stats
from studies.comparison import markdown_table, paper_table


def half_width(n_resamples: int, column: str) -> float:
    width = stats.expected_half_width(n_resamples)
    return {"mean": width.mean, "inflation %": 100 * width.inflation, "std": width.std}[column]


def critical_value(n_resamples: int, column: str) -> float:
    method, level = column.split()
    return stats.critical_value(method, n_resamples, float(level))


TABLES: dict[str, Callable[[int, str], float]] = {
    "half-width": half_width,
    "critical-values": critical_value,
}


def table_report(name: str) -> str:
    paper = paper_table(name.replace("-", "_"))
    columns = list(paper[0])[1:]
    rows, largest = [], dict.fromkeys(columns, 0.0)
    for row in paper:
        cells = [row["n_resamples"]]
        for column in columns:
            if row[column]:
                ours = TABLES[name](int(row["n_resamples"]), column)
                largest[column] = max(largest[column], abs(ours - float(row[column])))
                cells.append(f"{ours:.3f} ({row[column]})")
            else:
                cells.append("")
        rows.append(cells)
    gaps = ", ".join(f"{column}: {gap:.3f}" for column, gap in largest.items())
    table = markdown_table(["B", *columns], rows)
    return f"{table}\n\nThe paper's figures are in brackets. Largest differences: {gaps}."
