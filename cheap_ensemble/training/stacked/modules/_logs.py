"""What `self.log` records, reduced as Lightning reduces it, and computed only when it is read."""

from collections.abc import Callable, Iterator, MutableMapping, Sequence
from dataclasses import dataclass, field
from functools import cache, partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from cheap_ensemble.training.stacked.modules._values import PerMember, is_batched, stacked

Column = Callable[[], Sequence[Tensor]]
"""Gives one value for each member."""


class LogCall(NamedTuple):
    """The arguments of `LightningModule.log` that matter in one process."""

    name: str
    value: Any
    prog_bar: bool = False
    logger: bool | None = None
    on_step: bool | None = None
    on_epoch: bool | None = None
    reduce_fx: Any = "mean"
    enable_graph: bool = False
    sync_dist: bool = False
    sync_dist_group: Any = None
    add_dataloader_idx: bool = True
    batch_size: Any = None
    metric_attribute: str | None = None
    rank_zero_only: bool = False


class LoggedValues(MutableMapping[str, Tensor]):
    """A member's `trainer.callback_metrics`."""

    def __init__(self) -> None:
        self._readers: dict[str, Callable[[], Tensor]] = {}

    def set_later(self, name: str, column: Column, position: int) -> None:
        self._readers[name] = lambda: column()[position]

    def __getitem__(self, name: str) -> Tensor:
        return self._readers[name]()

    def __setitem__(self, name: str, value: Tensor) -> None:
        self._readers[name] = lambda: value

    def __delitem__(self, name: str) -> None:
        del self._readers[name]

    def __contains__(self, name: object) -> bool:
        return name in self._readers

    def __iter__(self) -> Iterator[str]:
        return iter(self._readers)

    def __len__(self) -> int:
        return len(self._readers)

    def copy(self, memo: Any = None) -> "LoggedValues":
        copied = LoggedValues()
        copied._readers = dict(self._readers)
        return copied

    __copy__ = __deepcopy__ = copy

    def __repr__(self) -> str:
        return repr(dict(self))


@dataclass
class _Series:
    """One name's values in one epoch. For a torchmetrics object, `metrics` has each member's."""

    call: LogCall
    values: list[Any] = field(default_factory=list)
    batch_sizes: list[Any] = field(default_factory=list)
    metrics: Sequence[Any] = ()


class Entry(NamedTuple):
    names: tuple[str, ...]
    """The logged name, and then the name that loggers get, if that differs."""
    column: Column
    to_logger: bool


class EpochLog:
    """What some members log in one epoch of training or of validation."""

    def __init__(self, size: int, device: torch.device) -> None:
        self._size, self._device = size, device
        self._series: dict[tuple[str, str], _Series] = {}

    def add(self, hook: str, call: LogCall, metrics: Sequence[Any] = ()) -> None:
        """`call` has its defaults filled in. For a metric, its value is that of the last batch."""
        series = self._series.setdefault((hook, call.name), _Series(call, metrics=metrics))
        value = call.value
        if isinstance(value, Tensor):
            value = stacked(value, self._size).detach().reshape(self._size).clone()
        if metrics or not call.on_epoch:
            series.values.clear()
        series.values.append(value)
        series.batch_sizes.append(call.batch_size)

    @property
    def has_metrics(self) -> bool:
        return any(series.metrics for series in self._series.values())

    def tensors(self) -> dict[str, Tensor]:
        """The last value of each name that was logged as a tensor."""
        last = {name: series.values[-1] for (_, name), series in self._series.items()}
        return {name: value for name, value in last.items() if isinstance(value, Tensor)}

    def latest(self) -> list[Entry]:
        return [
            self._entry(series, "step", partial(self._unbound, series.values[-1]))
            for series in self._series.values()
            if series.call.on_step and series.values[-1] is not None
        ]

    def totals(self) -> list[Entry]:
        return [
            self._entry(series, "epoch", partial(self._total, series))
            for series in self._series.values()
            if series.call.on_epoch
        ]

    def close(self, totals: list[Entry]) -> None:
        """Lightning resets the metrics that were logged as objects, so their values are due now."""
        epochs = [series for series in self._series.values() if series.call.on_epoch]
        for series, entry in zip(epochs, totals, strict=False):
            if series.metrics:
                entry.column()

    def reset_metrics(self) -> None:
        for metric in {id(m): m for s in self._series.values() for m in s.metrics}.values():
            metric.reset()

    def _entry(self, series: _Series, suffix: str, column: Column) -> Entry:
        call = series.call
        forked = (f"{call.name}_{suffix}",) if call.on_step and call.on_epoch else ()
        return Entry((call.name, *forked), cache(column), call.logger is not False)

    def _unbound(self, value: Any) -> Sequence[Tensor]:
        return self._as_tensor(value).unbind()

    def _total(self, series: _Series) -> Sequence[Tensor]:
        if series.metrics:
            return [metric.compute().detach() for metric in series.metrics]
        values = torch.stack([self._as_tensor(value) for value in series.values])
        reduction = getattr(series.call.reduce_fx, "__name__", series.call.reduce_fx).lower()
        if reduction not in ("mean", "avg"):
            return getattr(values, {"sum": "sum", "max": "amax", "min": "amin"}[reduction])(
                0
            ).unbind()
        if len(values) == 1:
            return values[0].unbind()
        sizes = torch.stack([self._as_tensor(size) for size in series.batch_sizes]).to(values)
        return ((values * sizes).sum(0) / sizes.sum(0)).unbind()

    def _as_tensor(self, value: Any) -> Tensor:
        if isinstance(value, PerMember):
            value = torch.stack(
                [torch.as_tensor(v).detach().reshape(()) for v in value.member_values]
            )
        elif isinstance(value, Tensor) and is_batched(value):
            value = stacked(value, self._size).reshape(self._size)
        tensor = torch.as_tensor(value, device=self._device).expand(self._size)
        return tensor if tensor.dtype == torch.float64 else tensor.float()
