"""Tensors from what users pass, and small questions about them."""

from typing import Any

import numpy as np
import torch
from torch import Tensor


def as_tensor(name: str, values: Any) -> Tensor:
    if isinstance(values, Tensor):
        return values
    array = np.asarray(values)
    if np.ma.is_masked(values):
        array = values.astype(np.float64).filled(np.nan)
    if array.dtype.kind not in "biufc":
        array = _objects_as_floats(name, values)
    # The copy is writable, has positive strides and the machine's byte order, as torch needs.
    return torch.from_numpy(np.array(array, dtype=array.dtype.newbyteorder("="), order="C"))


def _objects_as_floats(name: str, values: Any) -> np.ndarray:
    """A frame that mixes booleans or nullable columns with numbers gives an array of objects."""
    if hasattr(values, "iloc") and hasattr(values, "columns"):
        other = [str(c) for c, dtype in values.dtypes.items() if dtype.kind not in "biuf"]
        if other:
            raise TypeError(f"{name} must hold numbers only, and the columns {other} do not")
        return values.to_numpy(dtype=np.float64, na_value=np.nan)
    array = np.asarray(values)
    if array.dtype.kind != "O" or any(isinstance(item, str | bytes) for item in array.flat):
        raise TypeError(f"{name} must hold numbers only, got values of type {array.dtype}")
    try:
        return array.astype(np.float64)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must hold numbers only: {error}") from None


def all_finite(tensor: Tensor) -> bool:
    # A sum is far quicker than a mask, and only an overflow makes it raise a false alarm.
    return bool(tensor.sum().isfinite()) or bool(tensor.isfinite().all())


def at_least_single(dtype: torch.dtype) -> torch.dtype:
    """Half precision is too coarse for the small differences between members."""
    return torch.promote_types(dtype, torch.float32)


def cpu_copy(tensor: Tensor) -> Tensor:
    return tensor.detach().to("cpu", copy=True, memory_format=torch.contiguous_format)


def as_bytes(tensor: Tensor) -> memoryview:
    flat = tensor.detach().cpu().contiguous().reshape(-1)
    return (flat.view(torch.uint8) if len(flat) else torch.empty(0, dtype=torch.uint8)).numpy().data


def storage_address(tensor: Tensor) -> int:
    """The address of a tensor's storage, or 0 if it has none."""
    try:
        return tensor.untyped_storage().data_ptr()
    except (RuntimeError, ValueError, NotImplementedError):
        return 0


def is_out_of_memory(error: BaseException) -> bool:
    return isinstance(error, torch.OutOfMemoryError | MemoryError) or (
        isinstance(error, RuntimeError)
        and any(sign in str(error) for sign in ("out of memory", "can't allocate memory"))
    )
