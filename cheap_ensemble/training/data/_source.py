"""What users pass as data, read as rows that can be resampled."""

from collections.abc import Callable, Iterator, Sized
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import (
    BatchSampler,
    DataLoader,
    Dataset,
    DistributedSampler,
    IterableDataset,
    RandomSampler,
    SequentialSampler,
    Subset,
    SubsetRandomSampler,
    TensorDataset,
    default_collate,
)

from cheap_ensemble._torch import as_tensor
from cheap_ensemble.stats import Rows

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

    def __len__(self) -> int:
        return len(self.indices)

    @property
    def tensors(self) -> tuple[Tensor, ...] | None:
        """The data set's tensors, where indexing them gives the batch that a DataLoader would."""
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
        if source.tensors is not None and not source.shuffle and not source.drop_last:
            return TensorBatches(source)
    return validation


def is_pair(data: object) -> bool:
    return (
        isinstance(data, tuple | list)
        and len(data) == 2
        and not any(isinstance(part, DataLoader | Dataset) for part in data)
    )


def read_source(name: str, data: Any, batch_size: int | None) -> Source:
    """Read an (X, y) pair, a Dataset or a DataLoader."""
    if isinstance(data, DataLoader):
        source = read_loader(name, data)
        if batch_size not in (None, source.batch_size):
            raise ValueError(
                f"batch_size={batch_size} contradicts {name}, a DataLoader with "
                f"batch_size={source.batch_size}: leave batch_size out"
            )
        return source
    if is_pair(data):
        X, y = _rows_of(f"X in {name}", data[0]), _rows_of(f"y in {name}", data[1])
        if len(X) != len(y):
            raise ValueError(
                f"X and y in {name} must have the same length, got {len(X)} and {len(y)} rows"
            )
        data = TensorDataset(X, y)
    elif isinstance(data, Tensor | np.ndarray | tuple | str | dict) or not (
        hasattr(data, "__getitem__") and not hasattr(data, "columns")
    ):
        raise TypeError(
            f"{name} must be an (X, y) pair, a Dataset, a DataLoader or a LightningDataModule, "
            f"got {type(data).__name__}"
        )
    dataset, indices = _own_rows(name, data, None)
    return Source(dataset, indices, batch_size or DEFAULT_BATCH_SIZE)


def read_loader(name: str, loader: object) -> Source:
    """Read a DataLoader's recipe, or refuse one that a resample could not follow."""
    if not isinstance(loader, DataLoader):
        raise TypeError(f"{name} must be a single DataLoader, got {type(loader).__name__}")
    _check_map_style(name, loader.dataset)
    if type(loader).__iter__ is not DataLoader.__iter__:
        raise ValueError(
            f"{name} is a {type(loader).__name__} with its own __iter__, which members cannot "
            "follow on a resample: move that work into the data set or collate_fn"
        )
    batches = loader.batch_sampler
    if type(batches) is not BatchSampler:
        found = "batch_size=None" if batches is None else f"batch_sampler={type(batches).__name__}"
        raise ValueError(
            f"{name} has {found}, which cannot be honoured on a resample: use batch_size="
        )
    shuffle, chosen = _read_sampler(name, batches.sampler)
    dataset, indices = _own_rows(name, loader.dataset, chosen)
    options = {option: getattr(loader, option) for option in _WORKER_OPTIONS}
    source = Source(
        dataset, indices, batches.batch_size, shuffle, batches.drop_last, loader.collate_fn, options
    )
    if source.drop_last and len(source) < source.batch_size:
        raise ValueError(
            f"{name} has no batches: drop_last=True, batch_size={source.batch_size} "
            f"and {len(source)} rows"
        )
    return source


def check_finite(name: str, source: Source, missing_inputs_allowed: bool) -> None:
    """Refuse NaN and infinite values in data that is in memory. Lazy data is not read."""
    for position, tensor in enumerate(source.tensors or ()):
        if not tensor.is_floating_point():
            continue
        bad = tensor.isinf() if missing_inputs_allowed and position == 0 else ~tensor.isfinite()
        bad_rows = bad.reshape(len(bad), -1).any(1).cpu()[source.indices].nonzero()
        if len(bad_rows):
            row = int(bad_rows[0])
            index = source.indices[row]
            part = "Xy"[position] if len(source.tensors or ()) == 2 else f"tensor {position}"
            raise ValueError(
                f"{part} in {name} must hold no NaN or infinite values as {tensor.dtype}, got "
                f"{tensor[index][bad[index]].flatten()[0].item()} in row {row} "
                f"({len(bad_rows)} of {len(source)} rows affected)"
            )


def _rows_of(name: str, values: Any) -> Tensor:
    values = as_tensor(name, values)
    if values.ndim == 0:
        raise ValueError(f"{name} must have one row per example, got the scalar {values.item()}")
    return values.detach()


def _check_map_style(name: str, dataset: object) -> None:
    if isinstance(dataset, IterableDataset) or not isinstance(dataset, Sized):
        raise TypeError(
            f"{name} must be map-style, with __len__ and __getitem__, since a resample is a list "
            f"of rows; got {type(dataset).__name__}, an IterableDataset or without a length"
        )


def _own_rows(name: str, dataset: Any, chosen: Rows | None) -> tuple[Dataset[Any], Rows]:
    _check_map_style(name, dataset)
    indices = np.arange(len(dataset), dtype=np.int64) if chosen is None else chosen
    if len(indices) == 0:
        raise ValueError(f"{name} is empty: it has 0 rows")
    while type(dataset) is Subset:
        dataset, indices = dataset.dataset, np.asarray(dataset.indices, dtype=np.int64)[indices]
    return dataset, np.where(indices < 0, indices + len(dataset), indices)


def is_distributed_wrapper(sampler: object) -> bool:
    """Whether either Lightning package has wrapped the user's sampler to share it out for DDP."""
    return isinstance(sampler, DistributedSampler) and hasattr(sampler.dataset, "_sampler")


def _read_sampler(name: str, sampler: Any) -> tuple[bool, Rows]:
    """Whether the sampler shuffles, and the indices that it draws from."""
    kind = type(sampler)
    if is_distributed_wrapper(sampler):
        shuffle, indices = _read_sampler(name, sampler.dataset._sampler)
        return shuffle or sampler.shuffle, indices
    if kind in (list, tuple, range, np.ndarray):
        return False, np.array(sampler, dtype=np.int64)
    if kind is SubsetRandomSampler:
        return True, np.array(sampler.indices, dtype=np.int64)
    if kind is DistributedSampler:
        return sampler.shuffle, np.arange(len(sampler.dataset), dtype=np.int64)
    one_pass = kind is SequentialSampler or (
        kind is RandomSampler
        and not sampler.replacement
        and sampler.num_samples == len(sampler.data_source)
    )
    if one_pass:
        return kind is RandomSampler, np.arange(len(sampler), dtype=np.int64)
    raise ValueError(
        f"{name} has the sampler {kind.__name__}, which cannot be honoured on a resample. Use one "
        "that visits each row once an epoch: shuffle=True or False, or a SubsetRandomSampler"
    )
