"""Building a member with the user's factory, and giving it a stored state."""

from collections.abc import Callable, Collection
from typing import Any, NamedTuple

import torch
from torch import nn

from cheap_ensemble._torch import (
    overrides,
    shared_parameters,
    trainer_attached,
    without_compilation,
)
from cheap_ensemble.store._state import ArchitectureError, ModuleState, restore


class Built(NamedTuple):
    member: nn.Module
    missing: list[str]  # attributes with an object that the factory did not make


class MemberBuilder:
    """`setup` often loads data as well, so it runs only once a member has turned out to need it.

    `unused` are attributes that no prediction depends on.
    """

    def __init__(
        self,
        make_model: Callable[[], nn.Module],
        datamodule: Any = None,
        unused: Collection[str] = (),
        with_setup: bool = False,
    ) -> None:
        self._make_model, self._datamodule, self._unused = make_model, datamodule, unused
        self.with_setup = with_setup
        self._earlier: nn.Module | None = None
        self._hook_error: Exception | None = None

    def build(self, state: ModuleState) -> Built:
        member = self._fresh()
        may_retry = self._earlier is None and not self.with_setup and overrides(member, "setup")
        try:
            built = self._restored(member, state)
        except ArchitectureError:
            if not may_retry:
                raise
        else:
            if not (may_retry and built.missing):
                self._earlier = member
                return built
        self.with_setup = True
        return self.build(state)

    def _fresh(self) -> nn.Module:
        member = without_compilation(self._make_model())
        if not isinstance(member, nn.Module):
            raise TypeError(f"make_model must return an nn.Module, got {type(member).__name__}")
        if member is self._earlier:
            raise ValueError("make_model must return a fresh model, and returned one twice")
        if not hasattr(member, "configure_model"):
            return member
        self.with_setup = self.with_setup or next(member.parameters(), None) is None
        hooks: Any = member
        with trainer_attached([member], None, self._datamodule):
            # A hook may fail for want of a running Trainer after it has done all that matters.
            for hook, arguments in ((hooks.setup, ("fit",)), (hooks.configure_model, ())):
                try:
                    if self.with_setup or not arguments:
                        hook(*arguments)
                except Exception as error:
                    self._hook_error = error
        return member

    def _restored(self, member: nn.Module, state: ModuleState) -> Built:
        pair = [member] if self._earlier is None else [self._earlier, member]
        shared = [(name, p, p.detach().clone()) for *_, name, p in shared_parameters(pair)]
        try:
            missing = restore(member, state)
        except ArchitectureError as error:
            if self._hook_error is None:
                raise
            raise ArchitectureError(
                f"{error}. Its setup or configure_model failed with {self._hook_error!r}: if it "
                "needs the data module, pass datamodule="
            ) from self._hook_error
        for name, parameter, before in shared:
            if not torch.equal(parameter, before):
                raise ValueError(
                    f"make_model must return a fresh model, and its models share {name!r}, "
                    "which differs among the saved members"
                )
        return Built(member, [name for name in missing if name not in self._unused])
