"""Times the training of 30 networks, our way and other ways, interleaved in one run."""

import argparse
import logging
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from importlib.util import find_spec
from typing import Any

import torch
import torch.nn.functional as F
from speed import contenders, jax_peer
from speed.budget import budget
from speed.habits import habits
from speed.measuring import interleaved, matrix_product_peak, peak_megabytes
from speed.sharing import unstackable
from speed.workloads import WORKLOADS, Workload

AT_ONCE: dict[str, contenders.Contender] = {
    "auto": contenders.ours,
    "bare vmap": contenders.bare_vmap,
}
ONE_BY_ONE: dict[str, contenders.Contender] = {
    "Lightning fits": contenders.lightning_fits,
    "hand-written loop": contenders.hand_written,
    "sequential engine": partial(contenders.ours, engine="sequential"),
    "torchensemble": contenders.torchensemble_bagging,
}


def compare(workload: Workload, repeats: int, networks: int) -> None:
    total = workload.n_networks
    ways = {name: (way, total) for name, way in AT_ONCE.items()}
    ways |= {name: (way, min(networks, total)) for name, way in ONE_BY_ONE.items()}
    if find_spec("torchensemble") is None:
        print("Skipping torchensemble: pip install --no-deps torchensemble")
        del ways["torchensemble"]
    brief = replace(workload, epochs=1)
    for way, _ in ways.values():
        way(brief, 2)
    memory = {name: peak_megabytes(partial(way, brief, n)) for name, (way, n) in ways.items()}
    runs: dict[str, Any] = {name: partial(way, workload, n) for name, (way, n) in ways.items()}
    if jax_peer.can_run(workload):
        runs |= jax_peer.runs(workload)
    timings = interleaved(runs, repeats)
    flops, peak, (X, y) = workload.flops(), matrix_product_peak(), workload.data
    print(f"{flops / 1e9:.1f} GFLOP of matrix products; peak {peak / 1e9:.0f} GFLOP/s")
    print(f"{'':18}  networks  seconds  / auto  peak MB  first loss  of peak")
    for name, (seconds, trained) in timings.items():
        seconds *= total / len(trained)
        with torch.no_grad():
            loss = F.mse_loss(trained[0](X), y)
        print(
            f"{name:18}{len(trained):10}{seconds:9.3f}{seconds / timings['auto'].seconds:8.2f}"
            f"{memory.get(name, float('nan')):9.0f}{loss:12.5f}{flops / seconds / peak:9.0%}"
        )


def callback(repeats: int) -> None:
    small = WORKLOADS["small"]
    contenders.host_fit(replace(small, epochs=1), with_callback=True)
    runs = {"alone": False, "with the callback": True}
    timings = interleaved(
        {k: partial(contenders.host_fit, small, v) for k, v in runs.items()}, repeats
    )
    alone, both = (timing.seconds for timing in timings.values())
    print(
        f"The host takes {alone:.2f} s, and 29 more members add {both / alone - 1:.2f} times that"
    )


def scaling(repeats: int) -> None:
    base = replace(WORKLOADS["medium"], n_rows=10_000, epochs=2)
    sizes = {
        "10,000 rows, 30 networks": base,
        "100,000 rows": replace(base, n_rows=100_000),
        "300 networks": replace(base, n_members=50),
    }
    runs = {name: partial(contenders.ours, size, size.n_networks) for name, size in sizes.items()}
    contenders.ours(base, base.n_networks)
    timings = interleaved(runs, repeats)
    first = next(iter(timings.values())).seconds
    print(f"{'':26}seconds  growth  peak MB  data, indices and weights MB")
    for name, size in sizes.items():
        seconds, trained = timings.pop(name)
        weights = sum(p.nbytes for network in trained for p in network.parameters())
        indices = 8 * size.n_rows * size.n_networks
        needed = (sum(tensor.nbytes for tensor in size.data) + indices + weights) / 2**20
        peak = peak_megabytes(runs[name])
        print(f"{name:26}{seconds:7.2f}{seconds / first:8.1f}{peak:9.0f}{needed:30.0f}")


def workers(repeats: int) -> None:
    """The cost of a task is the growth of a fit's time with the number of near-empty tasks."""
    import ray

    from cheap_ensemble.training.workers._ray import start_local_instance

    few = replace(WORKLOADS["small"], n_rows=32, epochs=1, n_members=1, n_resamples=1)
    many = replace(few, n_resamples=101)

    def report(place: str, at_once: int, **options: Any) -> None:
        options |= {"engine": "sequential", "accelerator": "cpu"}
        fit: contenders.Contender = partial(contenders.ours, **options)
        fit(few, few.n_networks)
        runs = {str(size.n_networks): partial(fit, size, size.n_networks) for size in (few, many)}
        short, long = (timing.seconds for timing in interleaved(runs, repeats).values())
        each = (long - short) / (many.n_networks - few.n_networks) * at_once
        print(f"{place:26}{short:6.2f} s for 2 tasks, then {1000 * each:.0f} ms of a worker a task")

    report("this process", 1)
    report("devices=2", 2, devices=2)
    start_local_instance(n_cpus=2)
    try:
        report("Ray, already running", 2, ray=True)
    finally:
        ray.shutdown()


def main(arguments: list[str] | None = None) -> None:
    studies: dict[str, Callable[[int], None]] = {
        f.__name__: f for f in (budget, callback, habits, scaling, unstackable, workers)
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"any of: {', '.join([*WORKLOADS, *studies])}")
    parser.add_argument("--repeats", type=int, default=3, help="timings behind each median")
    parser.add_argument(
        "--networks",
        type=int,
        default=30,
        help="time those that train one by one on this many networks, and scale to 30",
    )
    options = parser.parse_args(arguments)
    if unknown := set(options.names) - {*WORKLOADS, *studies}:
        parser.error(f"unknown names: {', '.join(sorted(unknown))}")
    if options.repeats < 1 or options.networks < 2:
        parser.error("--repeats must be at least 1, and --networks at least 2")
    warnings.simplefilter("ignore")
    logging.disable(logging.INFO)
    print(f"torch {torch.__version__} on {torch.get_num_threads()} threads")
    for name in options.names or [*WORKLOADS, "callback", "habits", "budget", "scaling"]:
        print(f"\n{name}")
        if name in WORKLOADS:
            compare(WORKLOADS[name], options.repeats, options.networks)
        else:
            studies[name](options.repeats)


if __name__ == "__main__":
    main()
