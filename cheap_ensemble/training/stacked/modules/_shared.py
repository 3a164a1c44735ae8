"""Members of a stack take turns, so they must not talk through anything that they share."""

from collections.abc import Callable, Sequence
from typing import Any

from cheap_ensemble.training.data import DatasetSettings, plain_settings
from cheap_ensemble.training.job import first_difference, shared_state, summary
from cheap_ensemble.training.stacked.modules._errors import NotStackable
from cheap_ensemble.training.stacked.modules._member import StackMember


def run_in_turn(members: Sequence[StackMember], run: Callable[[StackMember], Any]) -> None:
    """All members read one data set, so their hooks must all leave it the same."""
    dataset = members[0].job.source.dataset
    settings, before = DatasetSettings(dataset), _contents(dataset) if len(members) > 1 else None
    outcomes: list[Any] = []
    for member in members:
        settings.restore()
        with member.own_turn():
            run(member)
        now = plain_settings(dataset)
        # Its contents are slow to read. If the first member left them alone, the last one tells.
        is_read = before is not None and (
            not outcomes or member is members[-1] or outcomes[0][1] != before
        )
        outcomes.append((summary(now), _contents(dataset) if is_read else before))
    if outcomes.count(outcomes[0]) < len(outcomes):
        raise NotStackable("the members' hooks change the data set in different ways")


def _contents(dataset: object) -> Any:
    return summary(getattr(dataset, "__dict__", None), depth=3)


def check_shared_state_unchanged(before: dict[str, Any], owners: Sequence[Any]) -> None:
    try:
        changed = first_difference(before, shared_state(*owners))
    except RuntimeError:  # a batched tensor, which cannot be read, was kept
        changed = "a global or a class attribute"
    if changed is not None:
        raise NotStackable(f"the model keeps Python state in {changed}, which all members share")
