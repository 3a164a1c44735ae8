"""LSTM, GRU and plain recurrent layers for a stack, for which vmap has no rule."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor
from torch._functorch.pyfunctorch import temporarily_clear_interpreter_stack

from cheap_ensemble.training.stacked.modules._values import batched, stacked

State = tuple[Tensor, ...]
"""A cell's h, and c if it has one, each of shape (members, units, rows)."""
Cell = Callable[[Tensor, State, Tensor, Tensor | None], State]


def _lstm_cell(given: Tensor, state: State, weight: Tensor, bias: Tensor | None) -> State:
    gates = torch.baddbmm(given if bias is None else given + bias, weight, state[0])
    entry, keep, new, leave = gates.chunk(4, 1)
    c = torch.addcmul(keep.sigmoid() * state[1], entry.sigmoid(), new.tanh())
    return leave.sigmoid() * c.tanh(), c


def _gru_cell(given: Tensor, state: State, weight: Tensor, bias: Tensor | None) -> State:
    (h,) = state
    held = torch.bmm(weight, h) if bias is None else torch.baddbmm(bias, weight, h)
    sizes = [2 * h.shape[1], h.shape[1]]
    (given_gates, given_new), (held_gates, held_new) = given.split(sizes, 1), held.split(sizes, 1)
    reset, keep = (given_gates + held_gates).sigmoid().chunk(2, 1)
    new = torch.addcmul(given_new, reset, held_new).tanh()
    return (torch.addcmul(new, keep, h - new),)


def _plain_cell(
    activation: Any, given: Tensor, state: State, weight: Tensor, bias: Tensor | None
) -> State:
    return (activation(torch.baddbmm(given if bias is None else given + bias, weight, state[0])),)


def _recurrent(
    cell: Cell,
    size: int,
    input: Tensor,
    hx: Tensor | Sequence[Tensor],
    parameters: Sequence[Tensor],
    has_biases: bool,
    n_layers: int,
    dropout: float,
    training: bool,
    bidirectional: bool,
    batch_first: bool,
) -> tuple[Tensor, ...]:
    """Rows lie along the last axis, so that each gate is one block of memory."""
    directions, count = 1 + bidirectional, 4 if has_biases else 2
    if input.ndim != 3 or len(parameters) != count * directions * n_layers:
        raise NotImplementedError("packed sequences and projections")
    weights = [stacked(parameter, size) for parameter in parameters]
    starts = [stacked(part, size) for part in ([hx] if isinstance(hx, Tensor) else hx)]
    x = stacked(input, size)
    ends: list[State] = []
    with temporarily_clear_interpreter_stack():
        x = x.permute(0, 3, 2, 1) if batch_first else x.permute(0, 3, 1, 2)
        for layer in range(n_layers):
            x = F.dropout(x, dropout, training and layer > 0)
            outputs = []
            for direction in range(directions):
                place = layer * directions + direction
                state = tuple(start[:, place].mT for start in starts)
                own = weights[count * place : count * (place + 1)]
                output, state = _sequence(cell, x, state, own, backwards=direction == 1)
                outputs.append(output)
                ends.append(state)
            x = torch.cat(outputs, 1) if bidirectional else outputs[0]
        x = (x.permute(0, 3, 2, 1) if batch_first else x.permute(0, 2, 3, 1)).contiguous()
        last = [torch.stack([part.mT for part in parts], 1) for parts in zip(*ends, strict=True)]
    return tuple(map(batched, (x, *last)))


def _sequence(
    cell: Cell, x: Tensor, state: State, weights: Sequence[Tensor], backwards: bool
) -> tuple[Tensor, State]:
    """One layer in one direction, on x of shape (members, features, times, rows)."""
    input_weight, weight, *biases = weights
    flat, bias = x.flatten(2), None
    if not biases:
        given = torch.bmm(input_weight, flat)
    elif cell is _gru_cell:  # its reset gate scales the second bias
        given, bias = torch.baddbmm(biases[0][..., None], input_weight, flat), biases[1][..., None]
    else:
        given = torch.baddbmm((biases[0] + biases[1])[..., None], input_weight, flat)
    order = slice(None, None, -1 if backwards else 1)
    outputs = []
    for now in given.unflatten(2, x.shape[2:]).unbind(2)[order]:
        state = cell(now, state, weight, bias)
        outputs.append(state[0])
    return torch.stack(outputs[order], 2), state


RECURRENT_RULES: dict[Any, Callable[..., Any]] = {
    torch.lstm: partial(_recurrent, _lstm_cell),
    torch.gru: partial(_recurrent, _gru_cell),
    torch.rnn_tanh: partial(_recurrent, partial(_plain_cell, torch.tanh)),
    torch.rnn_relu: partial(_recurrent, partial(_plain_cell, torch.relu)),
}
