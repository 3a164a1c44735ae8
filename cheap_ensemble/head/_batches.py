"""Whatever users pass to `predict`, as a stream of batches of tensors."""

import copy
import math
from collections.abc import Callable, Iterable, Iterator, Mapping, MutableMapping, Sized
from dataclasses import fields, is_dataclass
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils import data

from cheap_ensemble._checks import check_count
from cheap_ensemble._torch import as_tensor
from cheap_ensemble._warn import warn
from cheap_ensemble.head._diagnostics import IntervalWarning

# Numbers in a default batch. A token or pixel swells far more inside a network than a feature.
_TABLE_BATCH_NUMBERS = 2**18
_OTHER_BATCH_NUMBERS = 2**14
_BATCH_ROWS = (32, 16384)
_DATASET_BATCH_ROWS = 256
_MAX_DEPTH = 6
_SHUFFLERS = (data.RandomSampler, data.SubsetRandomSampler, data.WeightedRandomSampler)


class Batches(NamedTuple):
    stream: Iterable[Any]
    expected_rows: int  # 0 if unknown
    from_loader: bool


def batches_of(inputs: Any, batch_size: int | None) -> Batches:
    if batch_size is not None:
        batch_size = check_count("batch_size", batch_size)
    if type(inputs) is data.TensorDataset:
        return _slices(inputs.tensors, batch_size)._replace(from_loader=True)
    if isinstance(inputs, data.Dataset):
        inputs = data.DataLoader(inputs, batch_size=batch_size or _DATASET_BATCH_ROWS)
    if isinstance(inputs, data.DataLoader):
        _warn_about_row_order(inputs)
        sized = inputs.batch_size is not None and isinstance(inputs.sampler, Sized)
        n_rows = len(inputs.sampler) if sized else 0  # type: ignore[arg-type]
        return Batches(_converted(inputs), n_rows, from_loader=True)
    if isinstance(inputs, Iterator):
        return Batches(_converted(inputs), 0, from_loader=True)
    if not isinstance(inputs, Mapping | list | tuple | Tensor) and holds_tensors(inputs):
        return Batches([inputs], 0, from_loader=True)  # an object, such as a graph, cannot be cut
    return _slices(_with_arrays_for_lists(inputs), batch_size)


def _converted(batches: Iterable[Any]) -> Iterator[Any]:
    # A generator, so that a loader does not start, and draw its seed, until it is read.
    yield from map(numbers_as_tensors, batches)


def _warn_about_row_order(loader: data.DataLoader) -> None:
    batcher = loader.batch_sampler
    faults = []
    if isinstance(getattr(batcher, "sampler", loader.sampler), _SHUFFLERS):
        faults.append("shuffles, so the predictions are not in the order of its rows")
    if getattr(batcher, "drop_last", False):
        faults.append("has drop_last=True, so its last rows may get no prediction")
    for fault in faults:
        message = f"the DataLoader {fault}; pass loader.dataset instead"
        warn(message, IntervalWarning)


def _is_array(value: Any) -> bool:
    return hasattr(value, "__array__") and len(getattr(value, "shape", ())) > 0


def map_leaves(function: Callable[[Any], Any], batch: Any) -> Any:
    """Apply `function` to all that nested tuples, lists and mappings hold, and keep their types."""
    if isinstance(batch, Tensor):  # first, since this runs for every member and batch
        return function(batch)
    if type(batch) is tuple:
        return tuple([map_leaves(function, value) for value in batch])
    if isinstance(batch, Mapping):
        items = {key: map_leaves(function, value) for key, value in batch.items()}
        if type(batch) is dict or not isinstance(batch, MutableMapping):
            return items
        return _mapping_like(batch, items)
    if not isinstance(batch, list | tuple) or isinstance(batch, torch.Size):
        return function(batch)
    values = [map_leaves(function, value) for value in batch]
    if hasattr(batch, "_make"):
        return batch._make(values)
    return values if isinstance(batch, list) else tuple(values)


def _mapping_like(batch: MutableMapping, items: dict[Any, Any]) -> Any:
    own = copy.copy(batch)
    # A shallow copy of a wrapper still holds the original's dict.
    for name, value in getattr(own, "__dict__", {}).items():
        if isinstance(value, dict):
            vars(own)[name] = own if value is batch else copy.copy(value)
    for key, value in items.items():
        own[key] = value
    return own


def map_arrays(function: Callable[[Any], Any], batch: Any) -> Any:
    """Apply `function` to every tensor, array or frame in nested tuples, lists and mappings."""
    return map_leaves(
        lambda leaf: function(leaf) if isinstance(leaf, Tensor) or _is_array(leaf) else leaf, batch
    )


def _tensors_in(node: Any, depth: int = 0) -> Iterator[Tensor]:
    if isinstance(node, Tensor):
        yield node
        return
    children: Iterable[Any] = ()
    if isinstance(node, Mapping):
        children = node.values()
    elif isinstance(node, list | tuple):
        children = node
    elif not isinstance(node, nn.Module | type | data.Dataset | ModuleType):
        if is_dataclass(node):
            children = (getattr(node, field.name, None) for field in fields(node))
        else:
            children = getattr(node, "__dict__", {}).values()
    for child in children if depth < _MAX_DEPTH else ():
        yield from _tensors_in(child, depth + 1)


def holds_tensors(thing: Any) -> bool:
    return next(_tensors_in(thing), None) is not None


def count_rows(batch: Any) -> int | None:
    """The length of the first tensor. None if that lies in a graph, whose rows are unknown."""
    for leaf in _leaves(batch):
        if isinstance(leaf, Tensor):
            if leaf.ndim:
                return leaf.shape[0]
        elif hasattr(leaf, "edge_index") or hasattr(leaf, "stores"):
            return None
        elif (first := next((t for t in _tensors_in(leaf) if t.ndim), None)) is not None:
            return first.shape[0]
    return None


def _leaves(batch: Any) -> Iterator[Any]:
    if isinstance(batch, Tensor) or not isinstance(batch, list | tuple | Mapping):
        yield batch
        return
    for part in batch if isinstance(batch, list | tuple) else batch.values():
        yield from _leaves(part)


def arrays_in(batch: Any) -> list[Any]:
    return [leaf for leaf in _leaves(batch) if _is_array(leaf)]


def _with_arrays_for_lists(inputs: Any) -> Any:
    if isinstance(inputs, Mapping):
        return {key: _with_arrays_for_lists(value) for key, value in inputs.items()}
    if isinstance(inputs, tuple) and arrays_in(inputs):
        return inputs
    if isinstance(inputs, list) and inputs and isinstance(inputs[0], Tensor):
        return inputs
    return np.asarray(inputs) if isinstance(inputs, list | tuple) else inputs


def _slices(inputs: Any, batch_size: int | None) -> Batches:
    arrays = arrays_in(inputs)
    if not arrays:
        raise TypeError(
            "X must be a tensor, array or data frame with one row a case, a tuple or dict of "
            f"those, a Dataset or a DataLoader, got {inputs!r:.60}"
        )
    lengths = [array.shape[0] for array in arrays]
    if len(set(lengths)) > 1:
        raise ValueError(
            f"the parts of X must have equal lengths, got {lengths}: to pass them uncut, as one "
            "batch, use iter([X])"
        )
    step = batch_size or _default_batch_size(arrays)

    def batch(start: int) -> Any:
        def cut(array: Any) -> Any:
            return getattr(array, "iloc", array)[start : start + step] if array.shape else array

        return as_tensors(map_arrays(cut, inputs))

    return Batches(map(batch, range(0, lengths[0], step)), lengths[0], from_loader=False)


def _default_batch_size(arrays: list[Any]) -> int:
    is_table = all(
        len(array.shape) <= 2 and "int" not in str(getattr(array, "dtype", "")) for array in arrays
    )
    width = sum(math.prod(array.shape[1:]) for array in arrays)
    numbers = _TABLE_BATCH_NUMBERS if is_table else _OTHER_BATCH_NUMBERS
    return int(np.clip(numbers // max(width, 1), *_BATCH_ROWS))


def as_tensors(batch: Any) -> Any:
    return map_arrays(lambda array: as_tensor("X", array), batch)


def numbers_as_tensors(batch: Any) -> Any:
    """A loader's batch may also hold names and dates, which stay as they are."""

    def convert(array: Any) -> Any:
        try:
            return as_tensor("X", array)
        except TypeError:
            return array

    return map_arrays(convert, batch)
