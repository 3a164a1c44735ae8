"""What users pass as data, read as rows that can be resampled."""

from collections.abc import Callable, Iterator, Sized
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import (
    BatchSampler,
    DataLoader,
    Dataset,
    IterableDataset,
    Subset,
    TensorDataset,
    default_collate,
)

from cheap_ensemble._torch import all_finite, as_tensor
from cheap_ensemble.stats import Rows
from cheap_ensemble.training.data._make_loader import LoaderFactory, MakeLoader
from cheap_ensemble.training.data._samplers import (
    MAKE_LOADER_ADVICE,
    Reordering,
    WeightedDraws,
    read_sampler,
)

DEFAULT_BATCH_SIZE = 32
_WORKER_OPTIONS = (
    "num_workers",
    "worker_init_fn",
    "prefetch_factor",
    "persistent_workers",
    "multiprocessing_context",
    "pin_memory",
    "timeout",
)


@dataclass(frozen=True)
class Source:
    """A map-style data set and the way it is batched."""

    dataset: Dataset[Any]
    indices: Rows
    """For each row, its index in the data set."""
    batch_size: int
    shuffle: bool = True
    drop_last: bool = False
    collate_fn: Callable[[list[Any]], Any] = default_collate
    worker_options: dict[str, Any] = field(default_factory=dict)
    shards: int = 1
    """The number of DDP processes whose batches are played one after the other."""
    sampler: WeightedDraws | Reordering | None = None
    """The rule for an epoch's rows, where it is not to visit each once, in order or shuffled."""
    make_loader: LoaderFactory | None = None
    """If set, it alone makes the batches, and `indices` are the row numbers that it is given."""

    def __len__(self) -> int:
        return len(self.indices)

    @property
    def tensors(self) -> tuple[Tensor, ...] | None:
        """The data set's tensors, where indexing them gives the batch that a DataLoader would."""
        if self.make_loader is not None:
            return None
        if type(self.dataset) is TensorDataset and self.collate_fn is default_collate:
            return self.dataset.tensors
        return None

    def with_tensors(self, *tensors: Tensor) -> "Source":
        return replace(self, dataset=TensorDataset(*tensors))


@dataclass(frozen=True)
class TensorBatches:
    """The batches of an in-memory source in order, without a DataLoader's cost per row."""

    source: Source

    def __len__(self) -> int:
        return -(-len(self.source) // self.source.batch_size)

    def __iter__(self) -> Iterator[list[Tensor]]:
        for indices in torch.from_numpy(self.source.indices).split(self.source.batch_size):
            yield [tensor[indices] for tensor in self.source.tensors or ()]


def quickest_batches(validation: Any) -> Any:
    """A DataLoader over tensors in order as TensorBatches, and anything else as it is."""
    with suppress(TypeError, ValueError):
        source = read_loader("val_data", validation)
        if source.tensors is not None and not (
            source.shuffle or source.drop_last or source.sampler
        ):
            return TensorBatches(source)
    return validation


def is_arrays(data: Any) -> bool:
    """Whether the data is (X, y), or (X1, X2, ..., y). A longer list is a data set of rows."""
    if isinstance(data, tuple) and len(data) > 2:
        return not any(isinstance(part, DataLoader | Dataset | tuple | dict) for part in data)
    return (
        isinstance(data, tuple | list)
        and len(data) == 2
        and not any(isinstance(part, DataLoader | Dataset) for part in data)
    )


def read_source(name: str, data: Any, batch_size: int | None) -> Source:
    """Read arrays such as (X, y), a Dataset or a DataLoader."""
    if isinstance(data, DataLoader):
        source = read_loader(name, data)
        if batch_size not in (None, source.batch_size):
            raise ValueError(
                f"batch_size={batch_size} contradicts {name}, a DataLoader with "
                f"batch_size={source.batch_size}: leave batch_size out"
            )
        return source
    if is_arrays(data):
        labels = [_part_name(position, len(data)) for position in range(len(data))]
        tensors = [_rows_of(f"{a} in {name}", part) for a, part in zip(labels, data, strict=True)]
        for label, X in zip(labels, tensors, strict=True):
            if len(X) != len(tensors[-1]):
                raise ValueError(
                    f"{label} and y in {name} must have the same length, "
                    f"got {len(X)} and {len(tensors[-1])} rows"
                )
        data = TensorDataset(*tensors)
    elif isinstance(data, Tensor | np.ndarray | tuple | str | dict) or not (
        hasattr(data, "__getitem__") and not hasattr(data, "columns")
    ):
        raise TypeError(
            f"{name} must be an (X, y) pair, a Dataset, a DataLoader or a LightningDataModule, "
            f"got {type(data).__name__}. A pair needs its own brackets: fit(make_model, (X, y))"
        )
    dataset, indices = _own_rows(name, data, None)
    return Source(dataset, indices, batch_size or DEFAULT_BATCH_SIZE)


def read_loader(name: str, loader: object) -> Source:
    """Read a DataLoader's recipe, or refuse one that a resample could not follow."""
    if not isinstance(loader, DataLoader):
        raise TypeError(
            f"{name} must be a single DataLoader, got {type(loader).__name__}. {MAKE_LOADER_ADVICE}"
        )
    _check_map_style(name, loader.dataset)
    # PyTorch Geometric's neighbour loaders may finish each batch in their iterator.
    finishes_batches = getattr(loader, "filter_per_worker", True) is False
    if type(loader).__iter__ is not DataLoader.__iter__ or finishes_batches:
        raise ValueError(
            f"{name} is a {type(loader).__name__} with its own __iter__, which members cannot "
            f"follow on a resample. {MAKE_LOADER_ADVICE}"
        )
    batches: Any = loader.batch_sampler
    if getattr(type(batches), "__iter__", None) is not BatchSampler.__iter__:
        found = "batch_size=None" if batches is None else f"batch_sampler={type(batches).__name__}"
        raise ValueError(
            f"{name} has {found}, which cannot be followed on a resample. {MAKE_LOADER_ADVICE}"
        )
    keys, shuffle, rule = read_sampler(name, batches.sampler, len(cast(Sized, loader.dataset)))
    source = Source(
        *_own_rows(name, loader.dataset, keys),
        batches.batch_size,
        shuffle,
        batches.drop_last,
        loader.collate_fn,
        {option: getattr(loader, option) for option in _WORKER_OPTIONS},
        sampler=rule,
    )
    n_visited = rule.n_draws if isinstance(rule, WeightedDraws) else len(source)
    if source.drop_last and n_visited < source.batch_size:
        raise ValueError(
            f"{name} has no batches: drop_last=True, batch_size={source.batch_size} "
            f"and {n_visited} rows"
        )
    return source


def read_make_loader(make_loader: MakeLoader, n_rows: int | None, data: Any) -> Source:
    """The rows that the user's function turns into loaders. `data` tells how many, if it can."""
    if n_rows is None:
        rows = data[0] if is_arrays(data) else getattr(data, "dataset", data)
        counted = isinstance(data, DataLoader | Dataset) or is_arrays(data)
        if not (counted and isinstance(rows, Sized) and len(rows) > 1):
            raise ValueError(
                "make_loader needs n_rows, the number of rows to resample, since the training "
                f"data is a {type(data).__name__} that does not tell it"
            )
        n_rows = len(data if isinstance(data, Dataset) else rows)  # type: ignore[arg-type]
    factory, indices = LoaderFactory(make_loader), np.arange(n_rows, dtype=np.int64)
    loader = factory(indices, 0)
    dataset: Any = getattr(loader, "dataset", None)
    while type(dataset) is Subset:
        dataset = dataset.dataset
    batch_size = getattr(loader, "batch_size", None) or -(-n_rows // len(loader))
    collate_fn = getattr(loader, "collate_fn", default_collate)
    return Source(dataset, indices, batch_size, collate_fn=collate_fn, make_loader=factory)


def check_finite(name: str, source: Source, masks: Callable[[int, Rows], bool]) -> None:
    """Refuse NaN and infinite values in data that is in memory. Lazy data is not read.

    `masks(position, indices)` says whether training copes with one tensor's NaN in those rows.
    """
    tensors = source.tensors or ()
    for position, tensor in enumerate(tensors):
        if not tensor.is_floating_point() or all_finite(tensor):
            continue
        missing = source.indices[_rows_with(tensor.isnan(), source)]
        bad = tensor.isinf() if len(missing) and masks(position, missing) else ~tensor.isfinite()
        if len(bad_rows := _rows_with(bad, source)):
            index = source.indices[bad_rows[0]]
            value = tensor[index][bad[index]].flatten()[0].item()
            hint = ". NaN is taken only where the loss and its gradients stay finite"
            raise ValueError(
                f"{_part_name(position, len(tensors))} in {name} must hold no NaN or infinite "
                f"values as {tensor.dtype}, got {value} in row {bad_rows[0]} "
                f"({len(bad_rows)} of {len(source)} rows affected){hint if np.isnan(value) else ''}"
            )


def _rows_with(flags: Tensor, source: Source) -> Rows:
    return np.flatnonzero(flags.reshape(len(flags), -1).any(1).cpu().numpy()[source.indices])


def _part_name(position: int, n_parts: int) -> str:
    return "Xy"[position] if n_parts == 2 else f"tensor {position}"


def _rows_of(name: str, values: Any) -> Tensor:
    values = as_tensor(name, values)
    if values.ndim == 0:
        raise ValueError(f"{name} must have one row per example, got the scalar {values.item()}")
    return values.detach()


def _check_map_style(name: str, dataset: object) -> None:
    if isinstance(dataset, IterableDataset) or not isinstance(dataset, Sized):
        raise TypeError(
            f"{name} must be map-style, with __len__ and __getitem__, since a resample is a list "
            f"of rows; got {type(dataset).__name__}, an IterableDataset or without a length. "
            f"{MAKE_LOADER_ADVICE}"
        )


def _own_rows(name: str, dataset: Any, chosen: Rows | None) -> tuple[Dataset[Any], Rows]:
    _check_map_style(name, dataset)
    indices = np.arange(len(dataset), dtype=np.int64) if chosen is None else chosen
    if len(indices) == 0:
        raise ValueError(f"{name} is empty: it has 0 rows")
    while type(dataset) is Subset:
        dataset, indices = dataset.dataset, np.asarray(dataset.indices, dtype=np.int64)[indices]
    return dataset, np.where(indices < 0, indices + len(dataset), indices)
