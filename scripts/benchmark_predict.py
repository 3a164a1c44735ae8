"""Time `predict` for 30 small networks against a batched loop over them, and measure its memory.

python scripts/benchmark_predict.py [--rows 1000000] [--repeats 3]
"""

import argparse
import statistics
import time
import warnings
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor, nn
from torch.profiler import ProfilerActivity, profile

from cheap_ensemble.head import CheapEnsemble, IntervalWarning

FEATURES, HIDDEN, GROUP_SIZE, N_RESAMPLES = 13, 50, 5, 5
LOOP_BATCHES = (1024, 8192, 16384, 65536)


def plain_network() -> nn.Module:
    return nn.Sequential(nn.Linear(FEATURES, HIDDEN), nn.ReLU(), nn.Linear(HIDDEN, 1))


class OwnClass(nn.Module):
    """The same network behind a `forward` that does more, which `predict` cannot stack."""

    def __init__(self) -> None:
        super().__init__()
        self.network = plain_network()

    def forward(self, x: Tensor) -> Tensor:
        return self.network(x).neg_()


@torch.no_grad()
def batched_loop(members: list[nn.Module], X: Tensor, batch_size: int) -> Tensor:
    outputs = torch.empty(len(members), len(X), 1)
    for start in range(0, len(X), batch_size):
        batch = X[start : start + batch_size]
        for index, member in enumerate(members):
            outputs[index, start : start + batch_size] = member(batch)
    return outputs


def median_seconds(contenders: dict[str, Callable[[], object]], repeats: int) -> dict[str, float]:
    seconds: dict[str, list[float]] = {name: [] for name in contenders}
    for _ in range(repeats):
        for name, run in contenders.items():
            start = time.perf_counter()
            run()
            seconds[name].append(time.perf_counter() - start)
    return {name: statistics.median(times) for name, times in seconds.items()}


def working_megabytes(ensemble: CheapEnsemble, X: Tensor) -> float:
    """The peak of torch's allocations during `predict`, less the outputs that it returns."""
    with profile(activities=[ProfilerActivity.CPU], profile_memory=True) as recording:
        prediction = ensemble.predict(X)
    assert recording.profiler is not None and recording.profiler.kineto_results is not None
    events = [e for e in recording.profiler.kineto_results.events() if e.name() == "[memory]"]
    changes = [event.nbytes() for event in sorted(events, key=lambda event: event.start_ns())]
    peak = int(torch.tensor(changes).cumsum(0).max())
    return (peak - prediction.original.nbytes - prediction.resamples.nbytes) / 1e6


def report(make_model: Callable[[], nn.Module], X: Tensor, repeats: int) -> None:
    groups = [[make_model() for _ in range(GROUP_SIZE)] for _ in range(1 + N_RESAMPLES)]
    members = [member for group in groups for member in group]
    ensemble = CheapEnsemble.from_members(groups[0], groups[1:]).eval()
    warm_up = X[: len(X) // 10]
    expected = batched_loop(members, warm_up, LOOP_BATCHES[0])[GROUP_SIZE:]
    torch.testing.assert_close(ensemble.predict(warm_up).resamples.flatten(0, 1), expected)

    contenders: dict[str, Callable[[], object]] = {"predict": partial(ensemble.predict, X)}
    for size in LOOP_BATCHES:
        contenders[f"loop, batches of {size}"] = partial(batched_loop, members, X, size)
    seconds = median_seconds(contenders, repeats)
    print(f"{make_model.__name__}: {len(members)} members, {len(X)} rows")
    for name, value in seconds.items():
        print(f"  {name:24}{value:6.2f} s{value / seconds['predict']:6.2f}x")
    for rows in (warm_up, X):
        print(f"  working memory at {len(rows)} rows: {working_megabytes(ensemble, rows):.1f} MB")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=1_000_000)
    parser.add_argument("--repeats", type=int, default=3)
    arguments = parser.parse_args()
    if arguments.rows < 10 or arguments.repeats < 1:
        parser.error("--rows must be at least 10 and --repeats at least 1")
    # The networks are untrained, so seed noise does dominate.
    warnings.simplefilter("ignore", IntervalWarning)
    torch.manual_seed(0)
    X = torch.randn(arguments.rows, FEATURES)
    print(f"torch {torch.__version__}, {torch.get_num_threads()} threads")
    for make_model in (plain_network, OwnClass):
        report(make_model, X, arguments.repeats)


if __name__ == "__main__":
    main()
