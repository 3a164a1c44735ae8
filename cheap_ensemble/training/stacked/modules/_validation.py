"""One round of validation for the members of a stack."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from itertools import islice
from typing import Any

import torch

from cheap_ensemble.training.data import quickest_batches
from cheap_ensemble.training.stacked.modules._batches import batch_of_member, stack_batches
from cheap_ensemble.training.stacked.modules._comparison import ComparisonSchedule, compare_step
from cheap_ensemble.training.stacked.modules._loggers import write_to_loggers
from cheap_ensemble.training.stacked.modules._logs import EpochLog, LogCall
from cheap_ensemble.training.stacked.modules._member import StackMember
from cheap_ensemble.training.stacked.modules._steps import Steps
from cheap_ensemble.training.stacked.modules._values import agreed, batched


def validation_batches(members: Sequence[StackMember]) -> Iterator[tuple[Any, bool]]:
    """Each batch, and whether it holds every member's own, as when a module loads them itself."""
    loaders = [member.trainer.val_dataloaders for member in members]
    count = agreed([member.trainer.num_val_batches[0] for member in members])
    limit = None if count == float("inf") else count
    if all(loader is loaders[0] for loader in loaders):
        return ((batch, False) for batch in islice(quickest_batches(loaders[0]), limit))
    steps = islice(zip(*map(quickest_batches, loaders), strict=True), limit)
    return ((stack_batches(step), True) for step in steps)


@contextmanager
def evaluating(steps: Steps, call_each: Callable[[str], None]) -> Iterator[None]:
    """As Lightning does, give every layer its mode back, unless a hook says otherwise."""
    first = steps.first
    modes = [layer.training for layer in first.module.modules()]
    first.progress.stage = "validate"
    if first.listeners("on_validation_model_eval"):
        call_each("on_validation_model_eval")
    else:
        for module in steps.modules():
            module.eval()
    with torch.no_grad():
        yield
    if first.listeners("on_validation_model_train"):
        call_each("on_validation_model_train")
    else:
        for module in steps.modules():
            for layer, mode in zip(module.modules(), modes, strict=False):
                vars(layer)["training"] = mode
    first.progress.stage = "train"


def run_validation(steps: Steps, schedule: ComparisonSchedule) -> list[float | None]:
    """The steps' log is left in `steps.log`. Returns each member's mean of the losses returned."""
    steps.log, returned = (EpochLog(steps.size, steps.first.device) for _ in range(2))
    for index, (batch, is_stacked) in enumerate(validation_batches(steps.members)):
        loss = steps.validate(batch, index, is_stacked=is_stacked)
        if loss is not None:
            value = batched(loss) if steps.size > 1 else loss[0]
            returned.add("", LogCall("", value, on_epoch=True, batch_size=steps.batch_size))
        write_to_loggers(steps.members, steps.log.latest, index, with_epoch=False)
        if steps.size > 1 and schedule.is_due(steps.trace, is_last=False):
            steps.scatter()
            pair = [batch_of_member(batch, place) if is_stacked else batch for place in range(2)]
            compare_step(steps.members[:2], pair, index)
    means: list[float | None] = [float(v) for entry in returned.totals() for v in entry.column()]
    return means or [None] * steps.size
