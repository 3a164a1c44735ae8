"""Sends each member's logged values to its own loggers."""

from collections.abc import Callable, Sequence
from typing import Any

from cheap_ensemble._torch import is_lightning
from cheap_ensemble.training.stacked.modules._logs import Entry
from cheap_ensemble.training.stacked.modules._member import StackMember


def write_to_loggers(
    members: Sequence[StackMember],
    entries: Callable[[], Sequence[Entry]],
    step: int,
    *,
    with_epoch: bool = True,
    stage: str | None = None,
) -> None:
    """With `stage`, the row also holds what each member's own hooks have logged in that stage."""
    if not any(map(_records, members[0].trainer.loggers)):
        return
    shared = entries()
    for position, member in enumerate(members):
        own = [(entry, 0) for entry in member.logs[stage].totals()] if stage else []
        placed = [(entry, position) for entry in shared] + own
        row: dict[str, Any] = {e.names[-1]: float(e.column()[p]) for e, p in placed if e.to_logger}
        if not row:
            continue
        if with_epoch and "step" not in row:
            row.setdefault("epoch", member.progress.epoch)
        own_step = int(row.pop("step", step))
        for logger in member.trainer.loggers:
            logger.log_metrics(metrics=dict(row), step=own_step)


def _records(logger: Any) -> bool:
    return not is_lightning(logger, "loggers.logger.DummyLogger")
