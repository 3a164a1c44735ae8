"""Interleaved timing, peak memory, and the machine's matrix-product peak."""

import ctypes
import gc
import statistics
import time
from collections import defaultdict
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import torch

_STATUS = Path("/proc/self/status")


class Timing(NamedTuple):
    seconds: float
    result: Any


def interleaved(runs: Mapping[str, Callable[[], Any]], repeats: int) -> dict[str, Timing]:
    """Median times. Taking turns spreads any drift of the machine over all the runs."""
    seconds, results = defaultdict(list), {}
    for _ in range(repeats):
        for name, run in runs.items():
            gc.collect()
            start = time.perf_counter()
            results[name] = run()
            seconds[name].append(time.perf_counter() - start)
    return {name: Timing(statistics.median(seconds[name]), results[name]) for name in runs}


def peak_megabytes(run: Callable[[], Any]) -> float:
    """How far resident memory rises during `run`. NaN off Linux."""
    if not _STATUS.exists():
        return float("nan")
    gc.collect()
    ctypes.CDLL(None).malloc_trim(0)  # or memory freed earlier would be reused unseen
    Path("/proc/self/clear_refs").write_text("5")
    before = _kilobytes("VmRSS")
    run()
    return (_kilobytes("VmHWM") - before) / 1024


def matrix_product_peak() -> float:
    """FLOP/s in the best of several large float32 products."""
    size = 2048
    matrix, product = torch.randn(size, size), torch.empty(size, size)
    run = {"product": lambda: torch.mm(matrix, matrix, out=product)}
    return 2 * size**3 / min(interleaved(run, 1)["product"].seconds for _ in range(4))


def _kilobytes(field: str) -> int:
    (line,) = (line for line in _STATUS.read_text().splitlines() if line.startswith(field))
    return int(line.split()[1])
