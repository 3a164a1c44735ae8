"""The public trainer."""

import gc
import os
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace
from numbers import Real
from typing import Any
from weakref import WeakKeyDictionary

import lightning as L
from lightning.pytorch.loggers import Logger
from torch.utils.data import DataLoader

from cheap_ensemble._checks import check_choice, check_count
from cheap_ensemble._torch import global_state_restored, is_lightning, seed_globals
from cheap_ensemble.head import CheapEnsemble
from cheap_ensemble.plan import Member, MemberCounts, Plan
from cheap_ensemble.stats import Resampling
from cheap_ensemble.training._run import ENGINES, open_run
from cheap_ensemble.training.job import (
    Loss,
    ModelFactory,
    OptimizerFactory,
    Recipe,
    Trained,
    idle_trainer,
)
from cheap_ensemble.training.preflight import FitOptions, read_job, run_preflight
from cheap_ensemble.training.resume import check_same_job
from cheap_ensemble.training.workers import open_workers

# Functions cannot be saved with an ensemble, but `extend` need not ask for them in this process.
_FIT_OPTIONS: WeakKeyDictionary[CheapEnsemble, FitOptions] = WeakKeyDictionary()


class EnsembleTrainer:
    """Trains R0 networks on the data and R on each of B resamples.

    Args:
        n_members: R0, the networks whose mean output is the point prediction.
        n_resamples: B.
        members_per_resample: R. None means R0.
        resampling: A scheme from `cheap_ensemble.stats`. None means the ordinary bootstrap.
        seed: Decides every member's rows, weights and batch order.
        max_epochs: For each member. None means 100, or no limit if `max_steps` is given.
        max_steps: Optimiser steps for each member. -1 means no limit.
        patience: Stop a member after this many epochs without a lower loss on `val_data`,
            and give it back its best weights.
        engine: "sequential" runs one Lightning fit per member. "stacked" trains many at once, and
            raises where that could give other members. "auto" stacks, or says why it does not.
        run_dir: Finished work is kept here, and the same call resumes from it.
        progress: Whether to show a progress bar.
        ray: True runs on Ray: the open connection, or else a local instance. A string is the
            address of a cluster.

    The other arguments are Lightning's, and apply to each member alone. Several `devices` share
    out the members, and exchange no gradients.
    """

    def __init__(
        self,
        n_members: int = 5,
        n_resamples: int = 5,
        *,
        members_per_resample: int | None = None,
        resampling: Resampling | None = None,
        seed: int = 0,
        max_epochs: int | None = None,
        max_steps: int = -1,
        patience: int | None = None,
        engine: str = "auto",
        run_dir: str | os.PathLike[str] | None = None,
        progress: bool = True,
        ray: bool | str = False,
        accelerator: str = "auto",
        devices: Sequence[int] | str | int = "auto",
        precision: str | int | None = None,
        gradient_clip_val: float | None = None,
        gradient_clip_algorithm: str | None = None,
        accumulate_grad_batches: int = 1,
        callbacks: Sequence[L.Callback] | L.Callback | None = None,
        logger: Logger | Sequence[Logger] | bool | None = None,
    ) -> None:
        self._counts = MemberCounts(n_members, n_resamples, members_per_resample, resampling, seed)
        check_choice("engine", engine, ENGINES)
        clipping = gradient_clip_algorithm or "norm"
        check_choice("gradient_clip_algorithm", clipping, ("norm", "value"))
        clip: object = 0 if gradient_clip_val is None else gradient_clip_val
        if not isinstance(clip, Real) or not float(clip) >= 0:
            raise ValueError(f"gradient_clip_val must be a number of at least 0, got {clip!r}")
        if not isinstance(ray, bool | str):
            raise TypeError(f"ray must be True, False or a cluster's address, got {ray!r}")
        if max_steps != -1:
            max_steps = check_count("max_steps", max_steps)
        if max_epochs is None:
            max_epochs = 100 if max_steps == -1 else -1
        elif max_epochs != -1 or (max_steps == -1 and patience is None):
            max_epochs = check_count("max_epochs", max_epochs)
        self._recipe = Recipe(
            max_epochs=max_epochs,
            max_steps=max_steps,
            patience=None if patience is None else check_count("patience", patience),
            gradient_clip_val=float(clip) or None,
            gradient_clip_algorithm=clipping,
            accumulate_grad_batches=check_count("accumulate_grad_batches", accumulate_grad_batches),
            callbacks=_check_callbacks(callbacks),
        )
        self._engine, self._run_dir, self._progress, self._ray = engine, run_dir, progress, ray
        self._accelerator, self._devices = accelerator, devices
        self._precision, self._logger = precision, logger

    def fit(
        self,
        make_model: ModelFactory,
        data: Any,
        val_data: Any = None,
        *,
        batch_size: int | None = None,
        loss: Loss | None = None,
        optimizer: OptimizerFactory | None = None,
    ) -> CheapEnsemble:
        """Train every member, and return the ensemble on the CPU in eval mode.

        Args:
            make_model: Returns a fresh LightningModule or plain nn.Module on each call.
            data: An (X, y) pair, a map-style Dataset, a DataLoader or a LightningDataModule.
            val_data: A pair, a Dataset or a DataLoader. It is never resampled.
            batch_size: None means the DataLoader's own, or 32.
            loss: For a plain module, `loss(output, target)`. None means mean squared error.
            optimizer: For a plain module, a function from parameters to anything that
                `configure_optimizers` may return. None means Adam at 1e-3.
        """
        options = FitOptions(val_data, batch_size, loss, optimizer)
        return self._train(make_model, data, options, self._counts, None)

    def extend(
        self,
        ensemble: CheapEnsemble,
        make_model: ModelFactory,
        data: Any,
        val_data: Any = None,
        *,
        n_resamples: int,
        batch_size: int | None = None,
        loss: Loss | None = None,
        optimizer: OptimizerFactory | None = None,
    ) -> CheapEnsemble:
        """Return an ensemble with `n_resamples` resamples in all, training only the new ones.

        The data, model and settings must be those of the first fit. What is left out is taken from
        that fit; for a loaded ensemble, pass `val_data`, `loss` and `optimizer` again.
        The two ensembles share the members that they have in common.
        """
        if not isinstance(ensemble, CheapEnsemble):
            raise TypeError(f"ensemble must be a CheapEnsemble, got {type(ensemble).__name__}")
        if not (settings := ensemble._record.settings):
            raise ValueError(
                "ensemble was not trained by EnsembleTrainer, so it has no plan to extend"
            )
        check_count("n_resamples", n_resamples, minimum=len(ensemble.resamples))
        earlier = _FIT_OPTIONS.get(ensemble, FitOptions(None, None, None, None))
        if not (isinstance(data, DataLoader) or is_lightning(data, "LightningDataModule")):
            earlier = earlier._replace(batch_size=settings["batch_size"])
        given = FitOptions(val_data, batch_size, loss, optimizer)
        options = FitOptions._make(
            e if g is None else g for g, e in zip(given, earlier, strict=True)
        )
        counts = replace(self._counts, n_resamples=n_resamples)
        extended = self._train(make_model, data, options, counts, ensemble)
        extended.link = ensemble.link
        weight = next(ensemble.parameters())
        return extended.to(weight.device)

    def _train(
        self,
        make_model: ModelFactory,
        data: Any,
        options: FitOptions,
        counts: MemberCounts,
        start: CheapEnsemble | None,
    ) -> CheapEnsemble:
        with global_state_restored(), ExitStack() as resources:
            lightning = self._lightning()
            recipe = replace(
                self._recipe,
                precision=str(lightning.precision),
                loggers=tuple(lightning.loggers),
            )
            for logger in recipe.loggers:
                _ = logger.version  # fixes the number, before a member's folder would advance it
            seed_globals(counts.seed % 2**32)  # a datamodule may split its rows at random
            job, checks = read_job(make_model, data, options, recipe, counts)
            if job.datamodule is not None:
                resources.callback(job.datamodule.teardown, "fit")
            device = None if self._engine == "sequential" else lightning.strategy.root_device
            findings = run_preflight(job, data=checks, describe=True, stack_on=device)
            if start is not None:
                problem = "extend needs the data, model and settings of the first fit"
                check_same_job(start._record.settings or {}, findings.settings or {}, problem)
            run = resources.enter_context(open_run(findings, self._engine, self._run_dir))
            if start is not None:
                run.trained, run.engine_used = _members_of(start, job.plan), start.engine
            with open_workers(lightning, self._ray, self._accelerator, self._devices) as workers:
                run.train(job.plan.members(), workers, self._progress)
            ensemble = run.ensemble()
        if run.engine_used == "sequential":
            gc.collect()  # finished Trainers sit in reference cycles
        _FIT_OPTIONS[ensemble] = options
        return ensemble

    def _lightning(self) -> L.Trainer:
        """Lightning itself reads the arguments that are its."""
        return idle_trainer(
            accelerator="cpu" if self._ray else self._accelerator,
            devices=1 if self._ray else self._devices,
            precision=self._precision,
            logger=self._logger or False,
        )


def _check_callbacks(callbacks: object) -> tuple[L.Callback, ...]:
    listed: tuple[Any, ...] = (
        tuple(callbacks) if isinstance(callbacks, list | tuple) else (callbacks,)
    )
    for callback in listed:
        if callback is not None and not is_lightning(callback, "Callback"):
            raise TypeError(f"callbacks must be Lightning callbacks, got {callback!r}")
    return tuple(callback for callback in listed if callback is not None)


def _members_of(ensemble: CheapEnsemble, plan: Plan) -> dict[Member, Trained]:
    entries = zip(plan.members(), ensemble._members(), ensemble._record.curves, strict=False)
    return {entry[0]: Trained(*entry) for entry in entries}
