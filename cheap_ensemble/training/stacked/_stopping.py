"""Each stacked member's own metrics, and its own decision to stop."""

import copy
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

import torch
from lightning.pytorch.callbacks import EarlyStopping
from torch import Tensor

from cheap_ensemble._torch import at_least_single
from cheap_ensemble.plan import Member
from cheap_ensemble.training.job import LearningCurve, Recipe, StackingError, pick_validation_loss
from cheap_ensemble.training.stacked._vmapped import StepResult


class EpochMetrics:
    """Reduces what steps log over an epoch as Lightning does: a mean weighted by batch size."""

    def __init__(self) -> None:
        self._weighted: dict[str | None, list[tuple[Tensor, int]]] = defaultdict(list)
        self._latest: dict[str, Tensor] = {}

    def add(self, result: StepResult, batch_size: int) -> None:
        if result.loss is not None:
            self._weighted[None].append((result.loss, batch_size))
        for name, entry in result.logged.items():
            if not entry.on_epoch:
                self._latest[name] = entry.value
            elif entry.is_mean:
                for key in (name, f"{name}_epoch") if entry.on_step else (name,):
                    self._weighted[key].append((entry.value, entry.batch_size or batch_size))

    def returned(self) -> Tensor | None:
        return self._mean(None) if None in self._weighted else None

    def logged(self) -> dict[str, Tensor]:
        return self._latest | {name: self._mean(name) for name in self._weighted if name}

    def _mean(self, name: str | None) -> Tensor:
        values, sizes = zip(*self._weighted[name], strict=True)
        stacked = torch.stack(values)
        stacked = stacked.to(at_least_single(stacked.dtype))
        return stacked.new_tensor(sizes) @ stacked / sum(sizes)


class StoppingRules:
    """Holds each member's curve and its own copies of the EarlyStopping callbacks."""

    def __init__(self, recipe: Recipe, members: Sequence[Member]) -> None:
        self.rules = [c for c in recipe.callbacks if isinstance(c, EarlyStopping)]
        self.curves = {member: LearningCurve(recipe.patience) for member in members}
        self._copies = {member: copy.deepcopy(self.rules) for member in members}

    def record_validation(self, members: Sequence[Member], metrics: EpochMetrics) -> list[int]:
        """The positions of the members that are at their best so far."""
        losses = pick_validation_loss(metrics.logged(), metrics.returned())
        values = [None] * len(members) if losses is None else losses.tolist()
        return [
            position
            for position, (member, loss) in enumerate(zip(members, values, strict=True))
            if self.curves[member].validated(member, loss)
        ]

    def apply_rules(
        self, members: Sequence[Member], training: dict[str, Tensor], validation: dict[str, Tensor]
    ) -> None:
        for number, rule in enumerate(self.rules):
            early = rule._check_on_train_epoch_end is False  # before training metrics are final
            logged = validation if early else training | validation
            if rule.monitor not in logged:
                raise StackingError(
                    f"EarlyStopping monitors {rule.monitor!r}, which is no logged mean"
                )
            for member, value in zip(members, logged[rule.monitor].cpu(), strict=True):
                stop, _ = self._copies[member][number]._evaluate_stopping_criteria(value)
                self.curves[member].stopped_early |= stop

    def state_dict(self) -> list[Any]:
        return [
            (asdict(curve), [rule.state_dict() for rule in self._copies[member]])
            for member, curve in self.curves.items()
        ]

    def load_state_dict(self, states: list[Any]) -> None:
        for member, (curve, rules) in zip(list(self.curves), states, strict=True):
            self.curves[member] = LearningCurve(**curve)
            for rule, state in zip(self._copies[member], rules, strict=True):
                rule.load_state_dict(state)
