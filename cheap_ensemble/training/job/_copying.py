"""Copies of a model that no longer reach the original."""

import copy
from contextlib import suppress
from types import CellType, FunctionType
from typing import Any

from torch import nn

from cheap_ensemble._torch import without_compilation


def copy_of_model(model: nn.Module) -> nn.Module:
    """A deep copy, whose lambdas and hooks refer to its own parts. `deepcopy` leaves functions."""
    memo: dict[int, Any] = {}
    own = without_compilation(copy.deepcopy(model, memo))
    for part in own.modules():
        attributes = vars(part)
        for holder in (attributes, *(v for v in attributes.values() if isinstance(v, dict))):
            for name, value in list(holder.items()):
                if isinstance(value, FunctionType):
                    holder[name] = _with_copied_closure(value, memo)
    return own


def _with_copied_closure(function: FunctionType, memo: dict[int, Any]) -> FunctionType:
    cells = function.__closure__ or ()
    own_cells = tuple(_copied_cell(cell, memo) for cell in cells)
    if all(own is cell for own, cell in zip(own_cells, cells, strict=True)):
        return function
    own = FunctionType(
        function.__code__, function.__globals__, function.__name__, function.__defaults__, own_cells
    )
    own.__kwdefaults__ = function.__kwdefaults__
    vars(own).update(vars(function))
    return own


def _copied_cell(cell: CellType, memo: dict[int, Any]) -> CellType:
    with suppress(ValueError):  # not assigned yet
        if id(cell.cell_contents) in memo:
            return CellType(memo[id(cell.cell_contents)])
    return cell
