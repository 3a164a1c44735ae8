"""Runs an estimator's members on encoded rows.

The members work in standardised units, for which float32 is enough. Their outputs are widened to
float64 before the target's own centre and spread come back, so large targets keep their digits.
"""

import copy
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from cheap_ensemble.perceptron import Standardized, perceptron_outputs
from cheap_ensemble.tabular._encoding import Encoded
from cheap_ensemble.tabular._recipe import Architecture

_NUMBERS_PER_CALL = 2**21
_NUMBERS_PER_BLOCK = 2**16
_FEWEST_ROWS = 64


def run_members(members: Sequence[Standardized], shape: Architecture, encoded: Encoded) -> Tensor:
    """The outputs in float64, shape (members, n, outputs), computed in the members' precision."""
    outputs = np.empty((len(members), len(encoded), shape.n_outputs))
    is_single = members[0].fill.dtype == torch.float32
    step = max(_NUMBERS_PER_CALL // max(shape.n_inputs, outputs[:, 0].size), _FEWEST_ROWS)
    for start in range(0, len(encoded), step):
        rows = slice(start, start + step)
        x = torch.from_numpy(encoded.inputs(rows, np.float32 if is_single else np.float64))
        part = perceptron_outputs(members, x) if is_single else None
        outputs[:, rows] = (_in_blocks(members, shape, x) if part is None else part).numpy()
    if len(overflows := np.flatnonzero(~np.isfinite(outputs).all(axis=(0, 2)))):
        doubles = [copy.deepcopy(member).double() for member in members]
        x = torch.from_numpy(encoded.inputs(overflows, np.float64))
        outputs[:, overflows] = _in_blocks(doubles, shape, x).numpy()
        _check_finite(outputs)
    return torch.from_numpy(outputs)


def _in_blocks(members: Sequence[Standardized], shape: Architecture, x: Tensor) -> Tensor:
    """The members' own `forward`, on blocks of rows that fit the cache."""
    widest = max(shape.n_inputs, *shape.hidden, shape.n_outputs)
    step = max(_NUMBERS_PER_BLOCK // widest // _FEWEST_ROWS, 1) * _FEWEST_ROWS
    outputs = x.new_empty(len(members), len(x), shape.n_outputs)
    with torch.no_grad(), torch.autocast("cpu", enabled=False):
        for block, parts in zip(x.split(step), outputs.split(step, dim=1), strict=True):
            if x.dtype == torch.float32:
                # A product's order of summation depends on its size, and so would a row's digits.
                block = torch.cat([block, block.new_zeros(step - len(block), shape.n_inputs)])
            for member, part in zip(members, parts, strict=True):
                part[:] = member(block)[: len(part)]
    return outputs


def _check_finite(outputs: np.ndarray) -> None:
    if len(faults := np.argwhere(~np.isfinite(outputs))):
        member, row, _ = faults[0]
        raise ValueError(
            f"member {member} gave NaN or an infinite value for row {row}: it has diverged, or "
            "that row is far outside its training data"
        )
