"""The start of a fit on two throwaway members, to see whether and how a job can be stacked."""

from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import replace
from itertools import islice
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_leaves, tree_map_only
from torch.utils.data import DataLoader, IterableDataset, RandomSampler, SubsetRandomSampler

from cheap_ensemble._torch import is_out_of_memory
from cheap_ensemble.plan import Member
from cheap_ensemble.training.data import dataset_settings_restored
from cheap_ensemble.training.job import Job, StackingError, draws_rows_at_random, shared_state
from cheap_ensemble.training.stacked.modules._batches import batch_of_member, stack_batches
from cheap_ensemble.training.stacked.modules._comparison import compare_step
from cheap_ensemble.training.stacked.modules._errors import (
    NotStackable,
    failures_as_stacking_errors,
)
from cheap_ensemble.training.stacked.modules._holders import walk
from cheap_ensemble.training.stacked.modules._loop import StackFit
from cheap_ensemble.training.stacked.modules._member import StackMember
from cheap_ensemble.training.stacked.modules._obstacles import (
    obstacles_in_job,
    obstacles_in_optimizers,
)
from cheap_ensemble.training.stacked.modules._shared import check_shared_state_unchanged
from cheap_ensemble.training.stacked.modules._sizing import ModuleStacking
from cheap_ensemble.training.stacked.modules._state_copy import state_copied
from cheap_ensemble.training.stacked.modules._steps import Steps
from cheap_ensemble.training.stacked.modules._validation import evaluating, validation_batches


def check_modules(job: Job, members: Sequence[Member], device: torch.device) -> ModuleStacking:
    """Raises StackingError with every obstacle that could be found."""
    obstacles, stacking = list(obstacles_in_job(job)), None
    with (
        _noting(obstacles),
        dataset_settings_restored(job.source.dataset),
        closing(StackFit(job, members, device, is_trial=True)) as fit,
    ):
        first = fit.members[0]
        obstacles += first.obstacles()
        fit.start()
        if first.module.automatic_optimization:
            obstacles += obstacles_in_optimizers(first.trainer.optimizers, first.module)
            obstacles += _obstacles_in_randomness(job, fit)
            if not obstacles or not any(map(nn.parameter.is_lazy, first.module.parameters())):
                stacking = _try_steps(fit, device)
    if obstacles or stacking is None:
        raise StackingError("; ".join(dict.fromkeys(obstacles)))
    return stacking


@contextmanager
def _noting(obstacles: list[str]) -> Iterator[None]:
    """Only the text is kept: a traceback would hold on to the trial members' memory."""
    try:
        with failures_as_stacking_errors():
            yield
    except StackingError as error:
        obstacles.append(str(error))
    except Exception as error:
        if not is_out_of_memory(error):
            raise
        obstacles.append("the check of a stacked step ran out of memory")


def _try_steps(fit: StackFit, device: torch.device) -> ModuleStacking:
    members, first = fit.members, fit.members[0]
    users_code = [first.module, *first.callbacks]
    shared = shared_state(*users_code)
    fit.start_epoch()
    own = [next(fit.batches.epoch([member.member], 0)) for member in members]
    stacking = ModuleStacking(_bytes_of_a_step(first, own[0]))
    if stacking.trains_alone(device):
        return stacking  # each member will run its own code, as it is written
    shapes = [[t.shape for _, t, items in walk(batch, "", set()) if items is None] for batch in own]
    if shapes[0] != shapes[1]:  # also inside an object, such as a batch of graphs
        raise NotStackable("the members' batches differ in shape")
    _bytes_of_a_step(members[1], own[1])  # what cannot be copied has then moved on in both
    compare_step(members, own, 0)
    fit.steps.train(stack_batches(own), 0)
    fit.steps.scatter()
    check_shared_state_unchanged(shared, users_code)
    if not first.trainer.enable_validation:
        return stacking
    failures: list[str] = []
    with _noting(failures), evaluating(fit.steps, fit.call_each):
        fit.call_each("on_validation_start")
        fit.call_each("on_validation_epoch_start")
        for batch, is_stacked in islice(validation_batches(members), 1):
            pair = [batch_of_member(batch, place) if is_stacked else batch for place in range(2)]
            compare_step(members, pair, 0)
            fit.steps.validate(batch, 0, is_stacked=is_stacked)
            fit.steps.scatter()
    return replace(stacking, batches_validation=not failures)


def _bytes_of_a_step(member: StackMember, batch: Any) -> int:
    saved: dict[int, int] = {}

    def measure(tensor: Tensor) -> Tensor:
        if tensor.layout is torch.strided:
            saved[tensor.data_ptr()] = tensor.nbytes
        return tensor.detach()

    module = member.module
    with state_copied([member], in_float64=False):
        with torch.autograd.graph.saved_tensors_hooks(measure, lambda tensor: tensor):
            copied = tree_map_only(Tensor, torch.clone, batch)
            Steps([member], member.job.recipe.precision).train(copied, 0, updates=False)
        for parameter in module.parameters():
            saved.pop(parameter.data_ptr(), None)
    plain = (v for layer in module.modules() for v in vars(layer).values() if isinstance(v, Tensor))
    state = {id(t): t for t in (*module.parameters(), *module.buffers(), *plain)}.values()
    weights, inputs = (
        sum(t.nbytes for t in tensors if isinstance(t, Tensor) and t.layout is torch.strided)
        for tensors in (state, tree_leaves(batch))
    )
    return 4 * weights + inputs + 2 * sum(saved.values())


def _obstacles_in_randomness(job: Job, fit: StackFit) -> Iterator[str]:
    first = fit.members[0]
    if first.drew_optimizer_settings:
        yield "the optimiser's settings are drawn at random"
    hooks = ("on_validation_batch_end", "on_validation_epoch_end", "on_validation_end")
    is_read = (
        job.recipe.can_stop_early
        or any(map(first.listeners, (*hooks, "on_train_epoch_end")))
        or any(config.reduce_on_plateau for config in first.trainer.lr_scheduler_configs)
    )
    if is_read and _loads_at_random(job.validation):
        yield "members would act on one shared draw of the random validation data"


def _loads_at_random(validation: object) -> bool:
    if not isinstance(validation, DataLoader):
        return False
    if validation.drop_last and isinstance(validation.sampler, RandomSampler | SubsetRandomSampler):
        return True
    if validation.batch_size is None or isinstance(validation.dataset, IterableDataset):
        return False
    return draws_rows_at_random(validation)
