"""Which learning-rate schedules have to be sped up for members whose runs a budget shortens."""

import math
import warnings
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

from torch.optim.lr_scheduler import LRScheduler, ReduceLROnPlateau

from cheap_ensemble._torch import assign_items, attributes_assigned_by, functions_reached, names_in
from cheap_ensemble._warn import warn
from cheap_ensemble.plan import Member
from cheap_ensemble.training.job import (
    Job,
    LenientTrainerStub,
    Scheduled,
    build_complete,
    read_optimizers,
)
from cheap_ensemble.training.preflight._faster_schedulers import (
    BUILDING_HOOKS,
    Counting,
    FasterSchedulers,
    Length,
    Place,
    called_with_length,
)

_MOST_STEPS_COMPARED = 100_000
_STEPS_COMPARED_WITHOUT_END = 1000
_RATE_HOOKS = ("configure_optimizers", "optimizer_step", "lr_scheduler_step")
_STEP_HOOKS = (
    *("training_step", "on_train_batch_start", "on_train_batch_end"),
    "on_before_optimizer_step",
)


def with_schedulers_for_budget(job: Job, trial: Any) -> Job:
    """Speed up the schedulers that count steps, but for those that follow the shorter run."""
    if job.plan.budget is None:
        return job
    steps = Length.of(job).estimated_stepping_batches
    n_steps = min(steps, _MOST_STEPS_COMPARED) if steps < math.inf else _STEPS_COMPARED_WITHOUT_END
    _warn_of_rates_by_global_step(trial)
    shown: Length | None = Length.of(job)
    try:
        if not (in_full := _dry_run(job, 0, shown, int(n_steps))):
            return job
        if _length_serves_other_code(job, trial):
            shown = None
        in_short = _dry_run(job, 1, shown, int(n_steps))
    except Exception:  # configure_optimizers needs a real Trainer, and so can ask it the length
        return job
    fixed = {place: run.counting for place, run in in_full.items() if run == in_short.get(place)}
    if not fixed:
        return job
    callbacks: Any = (FasterSchedulers(fixed, job, shown), *job.recipe.callbacks)
    return replace(job, recipe=replace(job.recipe, callbacks=callbacks))


def _length_serves_other_code(job: Job, trial: Any) -> bool:
    """Code that counts the member's own steps needs the member's own length to divide them by."""
    kinds = [type(trial), *map(type, job.recipe.callbacks)]
    building = functions_reached(kinds[:1], BUILDING_HOOKS)
    if "global_step" in names_in(*building):
        return True
    hooks = {n for kind in kinds for n in dir(kind) if n.startswith("on_") or n.endswith("_step")}
    others = [f for f in functions_reached(kinds, {*hooks, "forward"}) if f not in building]
    full, short = (vars(_configured(job, group, None)[0]) for group in (0, 1))
    return any(
        isinstance(full.get(name), int | float) and full[name] != short.get(name)
        for name in names_in(*others)
    )


def _configured(job: Job, group: int, shown: Length | None) -> tuple[Any, list[Scheduled]]:
    """A trial member of the group, with a stub for its trainer, and its schedulers."""
    own_job = job.for_group(group)
    in_setup = (own_job, Member(group, 0)) if shown is None else (job, Member(0, 0))
    module = build_complete(*in_setup)
    LenientTrainerStub(module, own_job, own_job.batches_per_epoch(group))
    return module, read_optimizers(called_with_length(shown, module, "configure_optimizers"))[1]


def _warn_of_rates_by_global_step(module: Any) -> None:
    kind = type(module)
    lengths = set(Length._fields)
    asking = [f for f in functions_reached([kind], BUILDING_HOOKS) if names_in(f) & lengths]
    lengths |= attributes_assigned_by(*asking)
    for hook in (*_RATE_HOOKS, *_STEP_HOOKS):
        functions = functions_reached([kind], [hook], skipped=["forward"])
        names = names_in(*functions)
        sets_rates = hook in _RATE_HOOKS or ("param_groups" in names and assign_items(*functions))
        if sets_rates and "global_step" in names and not names & lengths:
            warn(
                f"{hook} reads global_step, and under a budget the members take fewer steps, so "
                "they may end before their learning-rate schedule does. Use a torch scheduler "
                "that counts its own steps, or divide by trainer.estimated_stepping_batches"
            )


class _DryRun(NamedTuple):
    counting: Counting
    rates: list[float]


def _dry_run(job: Job, group: int, shown: Length | None, n_steps: int) -> dict[Place, _DryRun]:
    """The first learning rates in a run of the group, for each scheduler that may count steps."""
    module, schedules = _configured(job, group, shown)
    is_automatic = module.automatic_optimization
    found: list[tuple[Place, Any, int | None]] = [
        (position, scheduler, frequency if is_automatic else None)
        for position, (scheduler, interval, frequency) in enumerate(schedules)
        if interval == "step" or not is_automatic
    ]
    found += [
        (name, value, None)
        for name, value in vars(module).items()
        if isinstance(value, LRScheduler) and all(value is not s.scheduler for s in schedules)
    ]
    runs = {
        place: _run_of(scheduler, frequency, n_steps - 1)
        for place, scheduler, frequency in found
        if _only_sets_rates(scheduler) and (frequency or hasattr(scheduler, "last_epoch"))
    }
    # It took some number from the Trainer's insides, such as the length of the member's loader.
    return {} if module._trainer.gave_a_number else runs


def _only_sets_rates(scheduler: Any) -> bool:
    """A home-made one may step its optimiser as well."""
    if isinstance(scheduler, LRScheduler):
        return not isinstance(scheduler, ReduceLROnPlateau)
    return "step" not in names_in(*functions_reached([type(scheduler)], ["step"]))


def _run_of(scheduler: Any, frequency: int | None, n_steps: int) -> _DryRun:
    rates = []
    # OneCycleLR raises at its end, which comes early if it counts epochs.
    with warnings.catch_warnings(action="ignore"), suppress(ValueError):
        for _ in range(n_steps):
            scheduler.step()
            rates.append(sum(float(group["lr"]) for group in scheduler.optimizer.param_groups))
    return _DryRun(Counting(frequency, getattr(scheduler, "last_epoch", 0) > 0), rates)
