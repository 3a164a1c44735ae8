"""Each stacked perceptron's own learning curve, and its own decision to stop."""

import copy
from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

import torch
from lightning.pytorch.callbacks import EarlyStopping
from numpy.typing import NDArray

from cheap_ensemble.plan import Member
from cheap_ensemble.training.job import LearningCurve, Recipe, StackingError


class MemberStopping:
    """Holds each member's curve and its own copies of the EarlyStopping callbacks."""

    def __init__(self, recipe: Recipe, members: Sequence[Member]) -> None:
        self.rules = [c for c in recipe.callbacks if isinstance(c, EarlyStopping)]
        self.curves = {member: LearningCurve(recipe.patience) for member in members}
        self._copies = {member: copy.deepcopy(self.rules) for member in members}

    def record_training(
        self, members: Sequence[Member], losses: NDArray, finite: Sequence[bool]
    ) -> None:
        """`losses` has the shape (members, batches)."""
        outcomes = zip(members, losses[:, 0].tolist(), losses.mean(1).tolist(), finite, strict=True)
        for member, first, mean, is_finite in outcomes:
            curve = self.curves[member]
            curve.first_loss = first if curve.first_loss is None else curve.first_loss
            curve.end_epoch(member, mean, is_finite)

    def record_validation(self, members: Sequence[Member], losses: NDArray | None) -> list[int]:
        """The positions of the members that are at their best so far."""
        values = [None] * len(members) if losses is None else losses.tolist()
        return [
            position
            for position, (member, loss) in enumerate(zip(members, values, strict=True))
            if self.curves[member].validated(member, loss)
        ]

    def apply_rules(
        self, members: Sequence[Member], training: NDArray, validation: NDArray | None
    ) -> None:
        for number, rule in enumerate(self.rules):
            early = rule._check_on_train_epoch_end is False  # before the training loss is final
            logged = {"train_loss": None if early else training, "val_loss": validation}
            if (values := logged.get(rule.monitor)) is None:
                raise StackingError(
                    f"EarlyStopping monitors {rule.monitor!r}, which is no logged mean"
                )
            for member, value in zip(members, torch.from_numpy(values), strict=True):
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
