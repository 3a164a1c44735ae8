"""The definition of a member: one real `Trainer.fit`."""

import copy
import os
import signal
from importlib import import_module
from typing import Any

import lightning as L
import torch

from cheap_ensemble._torch import (
    BATCH_HOOKS,
    is_lightning,
    lightning_package,
    overrides,
    seed_globals,
)
from cheap_ensemble.plan import Member, Stream
from cheap_ensemble.store import restore
from cheap_ensemble.training.data import MemberLoader, Schedule, dataset_settings_restored
from cheap_ensemble.training.job import (
    Job,
    Tick,
    Trained,
    own_callbacks,
    own_loggers,
    own_model_callbacks,
    own_root,
    users_model,
)
from cheap_ensemble.training.resume import Checkpoint
from cheap_ensemble.training.sequential._callbacks import (
    CurveRecorder,
    IncompleteCheckpoint,
    ResumeCallback,
)


def train_member(
    job: Job, member: Member, device: torch.device, checkpoint: Checkpoint, tick: Tick
) -> Trained:
    try:
        return _fit(job, member, device, checkpoint, tick)
    except IncompleteCheckpoint:
        checkpoint.discard()
        return _fit(job, member, device, checkpoint, tick)


def _fit(
    job: Job, member: Member, device: torch.device, checkpoint: Checkpoint, tick: Tick
) -> Trained:
    module = job.build(member)
    recorder = CurveRecorder(job, member, tick)
    callbacks = [recorder, ResumeCallback(checkpoint, recorder), *own_callbacks(job.recipe, member)]
    trainer = _make_trainer(lightning_package(module), job, member, device, callbacks)
    schedule = Schedule(job.plan, job.source, [member])
    loader = MemberLoader(schedule, member, lambda: trainer.current_epoch)
    seed = job.plan.seed_for(Stream.NOISE, member)
    seed_globals(seed)
    os.environ["PL_GLOBAL_SEED"] = str(seed)
    try:
        with (
            dataset_settings_restored(job.source.dataset),
            own_model_callbacks(job.recipe, member, module),
        ):
            trainer.fit(module, loader, job.validation)
    except SystemExit as exit:
        # Lightning turns Ctrl-C into exit code 1, and SIGTERM into the exit code of success.
        if isinstance(exit.__context__, KeyboardInterrupt):
            raise exit.__context__ from None
        if not is_lightning(exit, "utilities.exceptions.SIGTERMException"):
            raise
    if trainer.received_sigterm:
        raise SystemExit(128 + signal.SIGTERM)
    if recorder.best is not None:
        restore(module, recorder.best)
    # A Trainer sits in reference cycles, so its large parts would wait for the collector.
    for optimizer in trainer.optimizers:
        optimizer.state.clear()
    module.zero_grad()
    module.trainer = None
    return Trained(member, users_model(module).cpu(), recorder.curve.finish(member))


def _make_trainer(
    package: Any, job: Job, member: Member, device: torch.device, callbacks: list[L.Callback]
) -> L.Trainer:
    recipe = job.recipe
    clips = bool(recipe.gradient_clip_val)
    environments = import_module(f"{package.__name__}.plugins.environments")
    trainer = package.Trainer(
        accelerator=device.type,
        devices=1 if device.index is None else [device.index],
        precision=recipe.precision,
        max_epochs=recipe.max_epochs,
        max_steps=recipe.max_steps,
        gradient_clip_val=recipe.gradient_clip_val,
        gradient_clip_algorithm=recipe.gradient_clip_algorithm if clips else None,
        accumulate_grad_batches=recipe.accumulate_grad_batches,
        callbacks=callbacks,
        logger=own_loggers(recipe, member) or False,
        default_root_dir=own_root(recipe, member),
        enable_checkpointing=any(isinstance(c, package.callbacks.Checkpoint) for c in callbacks),
        enable_progress_bar=False,
        enable_model_summary=False,
        num_sanity_val_steps=0,
        # Or a SLURM or torchrun job's variables would make each member think that it has peers.
        plugins=[environments.LightningEnvironment()],
        **recipe.sequential_options,
    )
    if job.datamodule is not None:
        datamodule = _own_datamodule(package, job.datamodule)
        datamodule.trainer, trainer.datamodule = trainer, datamodule
    return trainer


def _own_datamodule(package: Any, users: Any) -> Any:
    """A copy that lends its batch hooks and attributes. Its data is set up already."""
    own = copy.copy(users)
    vars(own).update(dict.fromkeys(("prepare_data", "setup", "teardown"), _skip))
    if isinstance(own, package.LightningDataModule):
        return own
    # A Trainer takes no data module of the other package, as when it trains a plain network.
    adapter = package.LightningDataModule()
    vars(adapter).update({hook: getattr(own, hook) for hook in BATCH_HOOKS if overrides(own, hook)})
    vars(own).update(vars(adapter) | vars(own))
    adapter.__dict__ = vars(own)
    return adapter


def _skip(*args: Any, **kwargs: Any) -> None:
    pass
