"""Time `cheap-ensemble predict` on a large table against another checkout, and compare memory.

git worktree add ../release 6b9ea27
python scripts/benchmark_command.py ../release [--rows 1000000] [--folder FOLDER]

Each checkout predicts with a default model that it has fitted itself. Unix only.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

HERE = Path(__file__).resolve().parents[1]
TRAINING_ROWS = 1000
# In a process of its own: a child's peak memory is never reported below its parent's.
MAKE_TABLE = """
import sys, numpy as np, pandas as pd
path, n = sys.argv[1], int(sys.argv[2])
rng = np.random.default_rng(n)
table = pd.DataFrame(rng.random((n, 8)), columns=list("abcdefgh"))
table = table.assign(kind=[f"k{i % 5}" for i in range(n)], y=(table**2).sum(axis=1) + rng.random(n))
table.insert(0, "id", [f"{i:07}" for i in range(n)])
table.to_csv(path, index=False, float_format="%.4f")
"""


class Cost(NamedTuple):
    seconds: float
    mebibytes: float


def run(checkout: Path, folder: Path, *arguments: str) -> Cost:
    """The whole command, from the start of Python to its end."""
    start = time.perf_counter()
    process = subprocess.Popen(
        [sys.executable, "-m", "cheap_ensemble", *arguments, "--quiet"],
        cwd=folder,
        env=os.environ | {"PYTHONPATH": str(checkout)},
        stdout=subprocess.DEVNULL,
    )
    _, status, usage = os.wait4(process.pid, 0)
    process.returncode = os.waitstatus_to_exitcode(status)
    if process.returncode:
        sys.exit(f"{arguments[0]} failed in {checkout}")
    unit = 2**20 if sys.platform == "darwin" else 2**10
    return Cost(time.perf_counter() - start, usage.ru_maxrss / unit)


def table(folder: Path, n_rows: int) -> str:
    path = folder / f"rows-{n_rows}.csv"
    if not path.exists():
        subprocess.run([sys.executable, "-c", MAKE_TABLE, path, str(n_rows)], check=True)
    return path.name


def compare(other: Path, folder: Path, n_rows: int, other_model: bool) -> None:
    training, rows = table(folder, TRAINING_ROWS), table(folder, n_rows)
    for checkout, model in {other: "other", HERE: "own"}.items():
        if not (folder / model).exists():
            options = ["--target", "y", "--out", model, "--test-fraction", "0"]
            run(checkout, folder, "fit", training, *options)
    contenders = {"the other checkout": (other, "other"), "this checkout": (HERE, "own")}
    if other_model:
        contenders["this one, on the other's model"] = (HERE, "other")
    costs: list[Cost] = []
    for name, (checkout, model) in contenders.items():
        costs.append(
            run(checkout, folder, "predict", model, rows, "--keep", "id", "--out", "p.csv")
        )
        (seconds, memory), first = costs[-1], costs[0]
        print(
            f"{name:31} {seconds:6.1f} s {first.seconds / seconds:5.2f} times as fast "
            f"{memory:6.0f} MiB {memory / first.mebibytes:5.2f} times the memory",
            flush=True,
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("other", type=Path, help="the checkout to compare with")
    parser.add_argument("--rows", type=int, default=1_000_000)
    parser.add_argument("--folder", type=Path, help="keeps the tables and models for another run")
    parser.add_argument(
        "--other-model", action="store_true", help="also time this checkout on the other's model"
    )
    options = parser.parse_args()
    if not (options.other / "cheap_ensemble").is_dir():
        parser.error(f"{options.other} is no checkout of cheap_ensemble")
    with tempfile.TemporaryDirectory() as temporary:
        folder = (options.folder or Path(temporary)).resolve()
        folder.mkdir(parents=True, exist_ok=True)
        compare(options.other.resolve(), folder, options.rows, options.other_model)


if __name__ == "__main__":
    main()
