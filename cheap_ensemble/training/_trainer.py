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
from cheap_ensemble.head import CheapEnsemble, column_names, in_trained_order
from cheap_ensemble.plan import MemberCounts
from cheap_ensemble.stats import Resampling
from cheap_ensemble.training._results import (
    announce_budget,
    continuing,
    members_of,
    note_inputs,
    try_output,
)
from cheap_ensemble.training._run import ENGINES, open_run
from cheap_ensemble.training.data import MakeLoader, is_arrays
from cheap_ensemble.training.job import Loss, ModelFactory, OptimizerFactory, Recipe, idle_trainer
from cheap_ensemble.training.preflight import FitOptions, read_job, run_preflight
from cheap_ensemble.training.resume import check_same_job
from cheap_ensemble.training.stacked import PerceptronStacking
from cheap_ensemble.training.workers import Placement

# Functions cannot be saved with an ensemble, but `extend` need not ask for them in this process.
_FIT_OPTIONS: WeakKeyDictionary[CheapEnsemble, FitOptions] = WeakKeyDictionary()


class EnsembleTrainer:
    """Trains an ensemble: some networks on the data, and some on each of several resamples of it.

    Args:
        n_members: How many networks train on all the rows (R0 in the paper). Their mean is the
            point prediction. None means 5.
        n_resamples: How many resampled copies of the data to train on (B in the paper). More gives
            narrower, steadier intervals. None means 5.
        members_per_resample: How many networks train on each copy (R). None means `n_members`.
        budget: The total cost in fits of one network, at least 2. It picks the three counts and
            trains on subsamples.
        resampling: A scheme from `cheap_ensemble.stats`. None means the ordinary bootstrap.
        seed: Decides every member's rows, weights and batch order.
        shared_start: For fine-tuning: all members start from the same weights, those of one call
            of `make_model`. The intervals then leave out the uncertainty of the pretraining.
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
        accelerator: The kind of device, as in Lightning.
        devices: The devices that share out the members. They exchange no gradients.
        precision: As in Lightning.
        gradient_clip_val: As in Lightning, for each member alone.
        gradient_clip_algorithm: "norm" or "value".
        accumulate_grad_batches: How many batches make one optimiser step.
        callbacks: Lightning callbacks. Each member gets its own copies.
        logger: Lightning loggers. Each member logs under its own name.

    Raises:
        ValueError: If an argument is out of range, or `budget` is given with a count.
        TypeError: If an argument is of the wrong kind.

    Examples:
        >>> import torch
        >>> import cheap_ensemble as ce
        >>> X = torch.randn(200, 3)
        >>> y = X.sum(1) + torch.randn(200)
        >>> trainer = ce.EnsembleTrainer(n_members=2, n_resamples=4, progress=False)
        >>> ensemble = trainer.fit(lambda: torch.nn.Linear(3, 1), (X, y))
        >>> ensemble.predict(X[:5])
        Prediction(shape=(5, 1), n_members=2, n_resamples=4, members_per_resample=2,
                   link='identity')
    """

    def __init__(
        self,
        n_members: int | None = None,
        n_resamples: int | None = None,
        *,
        members_per_resample: int | None = None,
        budget: float | None = None,
        resampling: Resampling | None = None,
        seed: int = 0,
        shared_start: bool = False,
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
        self._counts = MemberCounts.from_arguments(
            n_members, n_resamples, members_per_resample, resampling, seed, budget
        )
        check_choice("shared_start", shared_start, (False, True))
        check_choice("engine", engine, ENGINES)
        clipping = gradient_clip_algorithm or "norm"
        check_choice("gradient_clip_algorithm", clipping, ("norm", "value"))
        clip: object = 0 if gradient_clip_val is None else gradient_clip_val
        if not isinstance(clip, Real) or not float(clip) >= 0:
            raise ValueError(f"gradient_clip_val must be a number of at least 0, got {clip!r}")
        check_ray(ray)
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
        self._precision, self._logger, self._shared_start = precision, logger, shared_start

    def fit(
        self,
        make_model: ModelFactory,
        data: Any,
        val_data: Any = None,
        *,
        batch_size: int | None = None,
        loss: Loss | None = None,
        optimizer: OptimizerFactory | None = None,
        make_loader: MakeLoader | None = None,
        n_rows: int | None = None,
    ) -> CheapEnsemble:
        """Train every member.

        Args:
            make_model: Returns a fresh LightningModule or plain nn.Module on each call.
            data: (X, y), or (X1, X2, y) for several inputs; a map-style Dataset; a DataLoader; or a
                LightningDataModule. With `make_loader` and `n_rows` it may be None.
            val_data: Arrays, a Dataset or a DataLoader. It is never resampled.
            batch_size: None means the DataLoader's own, or 32.
            loss: For a plain module, `loss(output, target)`. None means mean squared error.
            optimizer: For a plain module, a function from parameters to anything that
                `configure_optimizers` may return. None means Adam at 1e-3.
            make_loader: A function from a resample's row numbers, a sorted NumPy array that may
                hold repeats, to a training loader of those rows. It is for samplers that members
                cannot follow, and for rows that are not a loader's items.
            n_rows: How many rows `make_loader` numbers. None means the length of the data set.

        Returns:
            The ensemble, on the CPU and in eval mode.

        Raises:
            ValueError: Before training, for data or a model that cannot give a sound ensemble.
            TypeError: Before training, for an argument of the wrong kind.
            StackingError: If `engine="stacked"` could give other members than "sequential".
            DivergenceError: If a member's training breaks down.
        """
        options = FitOptions(val_data, batch_size, loss, optimizer, make_loader, n_rows)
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
        make_loader: MakeLoader | None = None,
        n_rows: int | None = None,
    ) -> CheapEnsemble:
        """Return an ensemble with `n_resamples` resamples in all, training only the new ones.

        The data, model and settings must be those of the first fit. What is left out is taken from
        that fit; for a loaded ensemble, pass `val_data`, `loss` and `optimizer` again.

        Args:
            ensemble: From `fit`, from `CheapBootstrapCallback`, or either of those loaded.
            make_model: As in `fit`.
            data: As in `fit`.
            val_data: As in `fit`.
            n_resamples: How many resamples the ensemble is to have in all.
            batch_size: As in `fit`.
            loss: As in `fit`.
            optimizer: As in `fit`.
            make_loader: As in `fit`.
            n_rows: As in `fit`.

        Returns:
            A new ensemble, which shares its earlier members with `ensemble`.

        Raises:
            ValueError: If the data, model or settings are not those of the first fit.
        """
        if not isinstance(ensemble, CheapEnsemble):
            raise TypeError(f"ensemble must be a CheapEnsemble, got {type(ensemble).__name__}")
        if not (settings := ensemble._record.settings):
            raise ValueError(
                "ensemble was not trained by EnsembleTrainer, so it has no plan to extend"
            )
        check_count("n_resamples", n_resamples, minimum=len(ensemble.resamples))
        earlier = _FIT_OPTIONS.get(ensemble, FitOptions(None, None, None, None))
        batches_itself = isinstance(data, DataLoader) or is_lightning(data, "LightningDataModule")
        if not (batches_itself or make_loader or earlier.make_loader):
            earlier = earlier._replace(batch_size=settings["batch_size"])
        given = FitOptions(val_data, batch_size, loss, optimizer, make_loader, n_rows)
        options = FitOptions._make(
            e if g is None else g for g, e in zip(given, earlier, strict=True)
        )
        counts = replace(self._counts, n_resamples=n_resamples)
        return continuing(ensemble, self._train(make_model, data, options, counts, ensemble))

    def _train(
        self,
        make_model: ModelFactory,
        data: Any,
        options: FitOptions,
        counts: MemberCounts,
        start: CheapEnsemble | None,
    ) -> CheapEnsemble:
        columns = column_names(data[:-1]) if is_arrays(data) else None
        options = options._replace(val_data=in_trained_order(options.val_data, columns))
        with global_state_restored(), ExitStack() as resources:
            placement = Placement(self._accelerator, self._devices, self._ray)
            resources.enter_context(placement)
            precision = placement.precision(self._precision)
            recipe = replace(self._recipe, precision=precision, loggers=self._loggers())
            for logger in recipe.loggers:
                _ = logger.version  # fixes the number, before a member's folder would advance it
            seed_globals(counts.seed % 2**32)  # a datamodule may split its rows at random
            job, checks = read_job(make_model, data, options, recipe, counts, self._shared_start)
            if job.datamodule is not None:
                resources.callback(job.datamodule.teardown, "fit")
            device = None if self._engine == "sequential" else placement.device
            findings = run_preflight(job, data=checks, describe=True, stack_on=device)
            if start is not None:
                problem = "extend needs the data, model and settings of the first fit"
                check_same_job(start._record.settings or {}, findings.settings or {}, problem)
            run = resources.enter_context(open_run(findings, self._engine, self._run_dir))
            # A recognised perceptron returns one tensor, and holds nothing beside its weights.
            is_perceptron = isinstance(findings.stacking, PerceptronStacking)
            if start is not None:
                run.keep(members_of(start, job.plan).values())
            elif not is_perceptron:
                try_output(run.job)
            if start is None and self._progress:
                announce_budget(counts)
            run.train(job.plan.members(), placement.workers, self._progress)
            ensemble = run.ensemble()
            ensemble._record = replace(ensemble._record, columns=columns)
            note_inputs(ensemble, run.job, tries_reloading=not is_perceptron)
        if run.engine_used == "sequential":
            gc.collect()  # finished Trainers sit in reference cycles
        _FIT_OPTIONS[ensemble] = options
        return ensemble

    def __repr__(self) -> str:
        return f"EnsembleTrainer({self._counts}, max_epochs={self._recipe.max_epochs})"

    def _loggers(self) -> tuple[Logger, ...]:
        """As Lightning reads its `logger` argument."""
        if not self._logger:
            return ()
        return tuple(idle_trainer(self._logger, accelerator="cpu", devices=1).loggers)


def check_ray(ray: object) -> None:
    if not isinstance(ray, bool | str):
        raise TypeError(f"ray must be True, False or a cluster's address, got {ray!r}")


def _check_callbacks(callbacks: object) -> tuple[L.Callback, ...]:
    listed: tuple[Any, ...] = (
        tuple(callbacks) if isinstance(callbacks, list | tuple) else (callbacks,)
    )
    for callback in listed:
        if callback is not None and not is_lightning(callback, "Callback"):
            raise TypeError(f"callbacks must be Lightning callbacks, got {callback!r}")
    return tuple(callback for callback in listed if callback is not None)
