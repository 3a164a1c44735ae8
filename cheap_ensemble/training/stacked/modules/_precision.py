"""Lightning's precisions, and the float64 in which a step is checked."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.overrides import TorchFunctionMode

_AUTOCAST = {"bf16-mixed": torch.bfloat16, "16-mixed": torch.float16}
NARROW_FLOATS = (torch.float32, torch.float16, torch.bfloat16)
_DROPOUTS = (
    *(F.dropout, F.dropout1d, F.dropout2d, F.dropout3d, torch.dropout),
    *(F.alpha_dropout, F.feature_alpha_dropout),
)


def forward_context(precision: str, device: torch.device) -> AbstractContextManager[Any]:
    if precision in _AUTOCAST:
        return torch.autocast(device.type, _AUTOCAST[precision])
    return default_dtype(torch.float64 if precision == "64-true" else None)


@contextmanager
def default_dtype(dtype: torch.dtype | None) -> Iterator[None]:
    before = torch.get_default_dtype()
    torch.set_default_dtype(dtype or before)
    try:
        yield
    finally:
        torch.set_default_dtype(before)


def widened(value: Any) -> Any:
    if isinstance(value, Tensor):
        return value.double() if value.dtype in NARROW_FLOATS else value
    if type(value) in (list, tuple):
        return type(value)(map(widened, value))
    return torch.float64 if type(value) is torch.dtype and value in NARROW_FLOATS else value


class ExactOperations(TorchFunctionMode):
    """Keeps code that names float32 in float64, and leaves out dropout.

    Dropout's masks follow the layout in memory, so they would differ even from one seed.
    """

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func in _DROPOUTS:
            return args[0]
        if func in (Tensor.float, Tensor.half, Tensor.bfloat16):
            return args[0].double()
        if getattr(func, "__name__", "") == "__set__":
            return func(*args)
        args, kwargs = widened(args), {k: widened(v) for k, v in (kwargs or {}).items()}
        if func is F.scaled_dot_product_attention:
            args, kwargs = args[:4] + (0.0,) * (len(args) > 4) + args[5:], kwargs
            kwargs.pop("dropout_p", None)
        return func(*args, **kwargs)
