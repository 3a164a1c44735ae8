"""The callback itself: what happens at each point of the host's run."""

import copy
import os
import tempfile
import warnings
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import replace
from pathlib import Path
from typing import Any

import lightning as L
import torch
from torch import nn

from cheap_ensemble._checks import check_choice
from cheap_ensemble._torch import (
    all_finite,
    check_is_factory,
    global_state_restored,
    is_lightning,
    lightning_classes,
    without_compilation,
)
from cheap_ensemble.callback import _host
from cheap_ensemble.callback._predicting import PredictionHooks
from cheap_ensemble.callback._ranks import EnsembleFile, train_on_all_ranks
from cheap_ensemble.callback._rebuild import HostFactory, from_hyperparameters
from cheap_ensemble.callback._widths import mean_widths
from cheap_ensemble.head import CheapEnsemble, Prediction, check_link
from cheap_ensemble.plan import Member, MemberCounts
from cheap_ensemble.stats import Resampling
from cheap_ensemble.store import MANIFEST, capture, restore
from cheap_ensemble.training import (
    ENGINES,
    DivergenceError,
    HostOnly,
    Job,
    LearningCurve,
    LocalWorkers,
    Run,
    Trained,
    build_complete,
    dataset_settings,
    dataset_settings_restored,
    open_run,
    run_preflight,
    set_dataset_settings,
)

_HOST = Member(0, 0)


class CheapBootstrapCallback(PredictionHooks, HostOnly, *lightning_classes("Callback")):  # type: ignore[misc]
    """When the host's fit ends, trains the other members with the host's data and recipe.

    The host is the first original member. The result is `ensemble`. After `Trainer.predict` on the
    host, `prediction` holds the ensemble's intervals for the same rows.

    Args:
        make_model: Builds a fresh model like the host. None rebuilds it from what
            `save_hyperparameters` kept.
        n_members: R0, the host included.
        n_resamples: B.
        members_per_resample: R. None means R0.
        resampling: A scheme from `cheap_ensemble.stats`. None means the ordinary bootstrap.
        seed: Decides the other members' rows, weights and batch order.
        engine: "auto", "stacked" or "sequential", as in `EnsembleTrainer`.
        link: "softmax", "sigmoid" or "probability" gives intervals for class probabilities.
        save_dir: A folder to save the ensemble to.
        run_dir: Finished members are kept here, and a rerun resumes from it.
        host_only: Class names of callbacks that only watch the host, and that members skip.
        progress: Whether to show a progress bar. None follows the host.
    """

    def __init__(
        self,
        make_model: Callable[[], L.LightningModule] | None = None,
        n_members: int = 5,
        n_resamples: int = 5,
        *,
        members_per_resample: int | None = None,
        resampling: Resampling | None = None,
        seed: int = 0,
        engine: str = "auto",
        link: str = "identity",
        save_dir: str | Path | None = None,
        run_dir: str | Path | None = None,
        host_only: list[str] | None = None,
        progress: bool | None = None,
    ) -> None:
        if make_model is not None:
            check_is_factory(make_model)
        check_choice("engine", engine, ENGINES)
        if isinstance(host_only, str) or not all(isinstance(n, str) for n in host_only or ()):
            raise TypeError(f"host_only must be a list of class names, got {host_only!r}")
        self._counts = MemberCounts(n_members, n_resamples, members_per_resample, resampling, seed)
        self._make_model, self._engine, self._link = make_model, engine, check_link(link)
        self._save_dir, self._run_dir, self._progress = save_dir, run_dir, progress
        self._host_only = list(host_only or ())
        self._ensemble_file = EnsembleFile()
        self._ensemble: CheapEnsemble | None = None
        self._job: Job | None = None
        self._batches: list[list[Prediction]] | None = None
        self.prediction: Prediction | list[Prediction] | None = None

    @property
    def ensemble(self) -> CheapEnsemble | None:
        """None until a fit has finished."""
        self._ensemble = self._ensemble_file.receive() or self._ensemble
        return self._ensemble

    def setup(self, trainer: L.Trainer, pl_module: L.LightningModule, stage: str) -> None:
        if stage != "fit":
            return
        self._ensemble = self._job = None
        _host.check_supported(trainer)
        if self._save_dir is not None:
            _check_writable(self._save_dir)
        with global_state_restored():
            # Read now: later, callbacks change limits, as weight averaging does max_epochs.
            callbacks = _host.member_callbacks(trainer, pl_module, self._host_only)
            self._recipe = _host.read_recipe(trainer, callbacks)
            self._factory = HostFactory(pl_module, self._make_model)

    def on_train_start(self, trainer: L.Trainer, pl_module: L.LightningModule) -> None:
        """The first hook that sees the training data. No step has run yet."""
        self._job = self._checked_job(trainer, pl_module)

    def on_fit_end(self, trainer: L.Trainer, pl_module: L.LightningModule) -> None:
        if trainer.interrupted or trainer.received_sigterm:
            return
        # A host resumed from its last checkpoint takes no step, and never starts training.
        job, self._job = self._job or self._checked_job(trainer, pl_module), None
        job = replace(job, validation=_host.read_validation_data(trainer))
        if not all(map(all_finite, pl_module.parameters())):
            raise DivergenceError(f"{_HOST}, the host, diverged: its weights are NaN or infinite")
        with global_state_restored(), tempfile.TemporaryDirectory() as scratch:
            job = replace(job, recipe=replace(job.recipe, scratch_dir=scratch))
            host = Trained(_HOST, _snapshot(pl_module, job), LearningCurve(None).finish(_HOST))
            shown = trainer.progress_bar_callback if self._progress is None else self._progress
            workers = LocalWorkers(trainer.strategy.root_device)

            def train(members: list[Member]) -> Run:
                with self._open_run(trainer, job, self._engine != "sequential") as run:
                    run.train(members, workers, bool(shown) and trainer.is_global_zero)
                return run

            with dataset_settings_restored(job.source.dataset):
                set_dataset_settings(
                    job.source.dataset, self._dataset_settings
                )  # as the host found them
                run = train_on_all_ranks(train, job.plan.members()[1:], trainer)
            run.trained[_HOST], run.settings = host, None
            self._ensemble = run.ensemble()
            self._ensemble.link = self._link
            if trainer.is_global_zero:
                self._publish(trainer, self._ensemble)
                self._log_widths(trainer, self._ensemble, job.validation)

    def teardown(self, trainer: L.Trainer, pl_module: L.LightningModule, stage: str) -> None:
        """The module's own on_fit_end runs after ours, and may have loaded its best weights."""
        if stage != "fit" or self._ensemble is None:
            return
        snapshot = self._ensemble.original[0]
        pairs = zip(snapshot.parameters(), pl_module.parameters(), strict=False)
        if not all(torch.equal(kept, now.cpu()) for kept, now in pairs):
            restore(snapshot, capture(pl_module))
            if trainer.is_global_zero:
                self._publish(trainer, self._ensemble)

    def _ensemble_to_predict(self, host: L.LightningModule) -> CheapEnsemble | None:
        if self.ensemble is None and self._save_dir and Path(self._save_dir, MANIFEST).exists():
            with global_state_restored():
                factory = self._make_model or from_hyperparameters(host)
                self._ensemble = CheapEnsemble.load(self._save_dir, factory)
        return self._ensemble

    def _checked_job(self, trainer: L.Trainer, host: L.LightningModule) -> Job:
        source = _host.read_training_data(trainer)
        if trainer.world_size > 1:
            _host.check_shardable(trainer, self._recipe.callbacks)
        self._dataset_settings = dataset_settings(source.dataset)
        validation = _host.read_validation_data(trainer)
        datamodule = trainer.datamodule  # type: ignore[attr-defined]
        plan = self._counts.plan(len(source))
        job = Job(self._factory, plan, source, self._recipe, validation, datamodule)
        with global_state_restored(), self._open_run(trainer, job, self._engine == "stacked", host):
            return job

    def _open_run(
        self, trainer: L.Trainer, job: Job, stacks: bool, host: nn.Module | None = None
    ) -> AbstractContextManager[Run]:
        device = trainer.strategy.root_device if stacks else None
        findings = run_preflight(
            job, host=host, describe=self._run_dir is not None, stack_on=device
        )
        if self._run_dir is None or findings.settings is None:
            return open_run(findings, self._engine, None)
        findings.settings["world_size"] = trainer.world_size
        share = f"process-{trainer.global_rank}" if trainer.world_size > 1 else ""
        return open_run(findings, self._engine, Path(self._run_dir, share))

    def _publish(self, trainer: L.Trainer, ensemble: CheapEnsemble) -> None:
        if is_lightning(trainer.strategy.launcher, "strategies.launchers._MultiProcessingLauncher"):
            self._ensemble_file.send(ensemble)
        if self._save_dir is not None and not trainer.fast_dev_run:  # type: ignore[attr-defined]
            ensemble.save(self._save_dir)

    def _log_widths(self, trainer: L.Trainer, ensemble: CheapEnsemble, validation: Any) -> None:
        if validation is None or not trainer.loggers:
            return
        try:
            widths = mean_widths(ensemble, trainer.lightning_module, validation)
        except Exception as error:  # hours of training must not be lost to a log entry
            warnings.warn(f"Interval widths were not logged: {error}", stacklevel=2)
            return
        for logger in trainer.loggers:
            logger.log_metrics(widths, step=trainer.global_step)


def _snapshot(host: L.LightningModule, job: Job) -> nn.Module:
    """A copy, so that moving the ensemble or training the host on leaves the other alone."""
    try:
        return without_compilation(copy.deepcopy(host)).cpu()
    except Exception:  # it holds a tensor from a graph, or an open file
        fresh = build_complete(job, _HOST)
        restore(fresh, capture(host))
        return fresh


def _check_writable(folder: str | Path) -> None:
    path = Path(folder).resolve()
    existing = next(place for place in (path, *path.parents) if place.exists())
    if not existing.is_dir() or not os.access(existing, os.W_OK):
        raise ValueError(
            f"save_dir={str(folder)!r} cannot be written: {existing} is no open folder"
        )
