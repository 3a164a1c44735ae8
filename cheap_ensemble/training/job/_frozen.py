"""Holding a frozen backbone once, however many members have it."""

from collections import defaultdict

import torch
from torch import nn
from torch.nn.parameter import is_lazy


class SharedFrozen:
    """Gives trained members one parameter in place of each set of equal frozen ones.

    While a member trains it has its own, since a hook may unfreeze them or write to them.
    """

    def __init__(self) -> None:
        self._held: dict[str, list[nn.Parameter]] = defaultdict(list)

    def merge(self, model: nn.Module) -> None:
        self._merge(model, "")
        # `save_hyperparameters` keeps a second copy of a backbone that came as an argument.
        arguments = getattr(model, "_hparams_initial", None)
        for name, value in arguments.items() if isinstance(arguments, dict) else ():
            if isinstance(value, nn.Module):
                self._merge(value, f"{name}:")

    def _merge(self, model: nn.Module, prefix: str) -> None:
        for name, own in list(model.named_parameters(remove_duplicate=False)):
            trains = own.requires_grad and not prefix
            if trains or is_lazy(own) or own.layout is not torch.strided:
                continue
            known = self._held[prefix + name]
            held = next((held for held in known if _are_equal(held, own)), None)
            if held is None:
                known.append(own)
            elif held is not own:
                path, _, attribute = name.rpartition(".")
                model.get_submodule(path)._parameters[attribute] = held
                own.data = held.data  # frees the memory even if a list or an optimiser has `own`


def _are_equal(one: nn.Parameter, other: nn.Parameter) -> bool:
    alike = (type(one), one.dtype, one.device) == (type(other), other.dtype, other.device)
    return one is other or (
        alike and one.requires_grad == other.requires_grad and torch.equal(one, other)
    )
