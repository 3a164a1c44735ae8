"""Batching rules for layers that vmap gets wrong, cannot batch, or runs slowly.

Each takes the number of members and then the function's own arguments. One that raises leaves the
call to be made member by member.
"""

import inspect
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor
from torch._functorch.pyfunctorch import temporarily_clear_interpreter_stack
from torch.overrides import TorchFunctionMode

from cheap_ensemble.training.job import StackingError
from cheap_ensemble.training.stacked.modules._values import batched, is_batched, stacked

_ATTENTION_SIGNATURE = inspect.signature(F.multi_head_attention_forward)
_ATTENTION_EXTRAS = (
    *("bias_k", "bias_v", "add_zero_attn", "key_padding_mask", "attn_mask", "is_causal"),
    *("use_separate_proj_weight", "static_k", "static_v"),
)


def _embedding(
    size: int,
    input: Tensor,
    weight: Tensor,
    padding_idx: int | None = None,
    max_norm: float | None = None,
    norm_type: float = 2.0,
    scale_grad_by_freq: bool = False,
    sparse: bool = False,
) -> Tensor:
    # vmap's own rule joins the members' tables into one: it honours padding_idx for the first
    # member alone, and an index past the end reads the next member's rows.
    if not is_batched(weight):
        return F.embedding(input, weight, padding_idx, max_norm, norm_type)
    if max_norm is not None or scale_grad_by_freq or sparse:
        raise StackingError("an embedding uses sparse, scale_grad_by_freq or max_norm")
    vectors = weight.index_select(0, input.reshape(-1)).view(*input.shape, -1)
    if padding_idx is None:
        return vectors
    return torch.where((input == padding_idx % len(weight))[..., None], vectors.detach(), vectors)


def _attention(
    size: int,
    query: Tensor,
    key: Tensor,
    value: Tensor,
    attn_mask: Tensor | None = None,
    *options: Any,
    **named_options: Any,
) -> Tensor:
    """Attention has no weights, so the members are simply more rows."""
    if query.ndim == 3:
        heads = (None if t is None else t.unsqueeze(-3) for t in (query, key, value, attn_mask))
        return _attention(size, *heads, *options, **named_options).squeeze(-3)  # type: ignore[arg-type]
    n_rows = len(query)

    def as_rows(tensor: Tensor) -> Tensor:
        tensor = tensor[(None,) * (query.ndim - tensor.ndim)]
        return stacked(tensor, size).expand(size, n_rows, *tensor.shape[1:]).flatten(0, 1)

    q, k, v = (as_rows(tensor) for tensor in (query, key, value))
    mask = None if attn_mask is None else as_rows(attn_mask)
    with temporarily_clear_interpreter_stack():  # its dropout is drawn once, for all rows
        output = F.scaled_dot_product_attention(q, k, v, mask, *options, **named_options)
    return batched(output.unflatten(0, (size, n_rows)))


def plain_self_attention(size: int, *args: Any, **kwargs: Any) -> tuple[Tensor, None] | None:
    """F.multi_head_attention_forward without its copies, or None for a call with more options."""
    given = _ATTENTION_SIGNATURE.bind(*args, **kwargs).arguments
    x, extras = given["query"], (given.get(name) for name in _ATTENTION_EXTRAS)
    is_plain = (
        x is given["key"] is given["value"] and x.ndim == 3 and not given.get("need_weights", True)
    )
    if not is_plain or any(extra is not None and extra is not False for extra in extras):
        return None
    x = _linear(size, x.transpose(0, 1), given["in_proj_weight"], given["in_proj_bias"])
    parts = [part.transpose(1, 2) for part in x.unflatten(2, (3, given["num_heads"], -1)).unbind(2)]
    dropout = given["dropout_p"] if given.get("training", True) else 0.0
    mixed = _attention(size, *parts, dropout_p=dropout).transpose(1, 2).flatten(2)
    return _linear(size, mixed, given["out_proj_weight"], given["out_proj_bias"]).transpose(
        0, 1
    ), None


def _linear(size: int, input: Tensor, weight: Tensor, bias: Tensor | None = None) -> Tensor:
    """One product with the bias in it, where vmap would make a second pass."""
    if bias is None or weight.ndim != 2 or not (is_batched(input) and is_batched(weight)):
        return F.linear(input, weight, bias)
    x, matrices, biases = (stacked(tensor, size) for tensor in (input, weight, bias))
    if x.ndim == 3:
        return batched(torch.baddbmm(biases.unsqueeze(1), x, matrices.mT))
    rows = x.reshape(size, -1, x.shape[-1])
    return batched(torch.baddbmm(biases[:, None], rows, matrices.mT).view(*x.shape[:-1], -1))


def _convolution(
    size: int,
    input: Tensor,
    weight: Tensor,
    bias: Tensor | None = None,
    stride: Any = 1,
    padding: Any = 0,
    dilation: Any = 1,
    groups: int = 1,
) -> Tensor:
    if not (_are_cpu_images(input) and is_batched(weight)):
        return F.conv2d(input, weight, bias, stride, padding, dilation, groups)
    weight = stacked(weight, size).flatten(0, 1)
    bias = None if bias is None else stacked(bias, size).flatten(0, 1)
    output = F.conv2d(
        _as_channels(input, size), weight, bias, stride, padding, dilation, groups * size
    )
    return _from_channels(output, size)


def _pooling(
    pool: Callable[..., Tensor], size: int, input: Tensor, *args: Any, **kwargs: Any
) -> Any:
    if not _are_cpu_images(input):
        return pool(input, *args, **kwargs)
    return _from_channels(pool(_as_channels(input, size), *args, **kwargs), size)


def _are_cpu_images(tensor: Tensor) -> bool:
    return is_batched(tensor) and tensor.ndim == 4 and tensor.is_cpu


def _as_channels(images: Tensor, size: int) -> Tensor:
    """All members' channels side by side and last in memory, where a CPU's vectors run along."""
    return stacked(images, size).permute(1, 3, 4, 0, 2).flatten(3).contiguous().permute(0, 3, 1, 2)


def _from_channels(images: Tensor, size: int) -> Tensor:
    return batched(images.unflatten(1, (size, -1)).transpose(0, 1))


def _view(size: int, tensor: Tensor, *args: Any, **kwargs: Any) -> Tensor:
    """Code that was written for the usual layout in memory may ask for a view that needs a copy."""
    try:
        return tensor.view(*args, **kwargs)
    except RuntimeError:
        return tensor.contiguous().view(*args, **kwargs)


class ChannelsLast(TorchFunctionMode):
    """The same layout for a member that trains alone."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func is F.conv2d and args and args[0].ndim == 4:
            args = (args[0].contiguous(memory_format=torch.channels_last), *args[1:])
        elif func is Tensor.view:
            return _view(1, *args, **(kwargs or {}))
        return func(*args, **(kwargs or {}))


LAYER_RULES: dict[Any, Callable[..., Any]] = {
    F.linear: _linear,
    F.embedding: _embedding,
    F.scaled_dot_product_attention: _attention,
    F.conv2d: _convolution,
    **{
        pool: partial(_pooling, pool)
        for pool in (F.max_pool2d, F.avg_pool2d, F.adaptive_avg_pool2d)
    },
    Tensor.view: _view,
}
