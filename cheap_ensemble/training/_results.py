"""What the trainer and the callback both do around a run: starting from an ensemble, and notes."""

import sys
from contextlib import suppress
from dataclasses import replace

from cheap_ensemble.head import CheapEnsemble, OutputOptions, warn_about_output
from cheap_ensemble.plan import Member, MemberCounts, Plan
from cheap_ensemble.training.job import Job, Trained, build_complete, users_model
from cheap_ensemble.training.preflight import trial_batch


def announce_budget(counts: MemberCounts) -> None:
    if choice := counts.budget_choice():
        print(f"cheap_ensemble: {choice}", file=sys.stderr)


def try_output(job: Job) -> None:
    """Warn before training if `predict` will have to be told which part of the output to use."""
    model = users_model(build_complete(job, Member(0, 0)))
    warn_about_output(model, trial_batch(job), OutputOptions(), job.datamodule)


def note_inputs(ensemble: CheapEnsemble, job: Job, tries_reloading: bool = True) -> None:
    """Record which parts of a batch training passed to the model, for predicting on a loader."""
    with suppress(Exception):  # the members are trained, and must not be lost to this
        make_model = job.make_model if tries_reloading else None
        ensemble._note_inputs(trial_batch(job), job.datamodule, make_model)


def members_of(ensemble: CheapEnsemble, plan: Plan) -> dict[Member, Trained]:
    entries = zip(plan.members(), ensemble._members(), ensemble._record.curves, strict=False)
    return {entry[0]: Trained(*entry) for entry in entries}


def continuing(start: CheapEnsemble, extended: CheapEnsemble) -> CheapEnsemble:
    """The extended ensemble, with the options and the device of the one that it grew from."""
    OutputOptions.of(start).apply_to(extended)
    extended.confidence_level = start.confidence_level
    new = extended._record
    engine = new.engine or start.engine
    extended._record = replace(
        start._record, engine=engine, settings=new.settings, curves=new.curves
    )
    return extended.to(next(start.parameters()).device)
