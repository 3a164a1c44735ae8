"""The callback itself: what happens at each point of the host's run."""

import copy
import os
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import lightning as L
import torch
from torch import nn

from cheap_ensemble._checks import check_choice, check_count
from cheap_ensemble._torch import (
    check_is_factory,
    global_state_restored,
    is_lightning,
    lightning_classes,
)
from cheap_ensemble._warn import warn
from cheap_ensemble.callback import _host
from cheap_ensemble.callback._best import keeper_like, ranking_checkpoint
from cheap_ensemble.callback._copies import Copyable
from cheap_ensemble.callback._first_member import HOST, first_member
from cheap_ensemble.callback._members import MemberTraining, TrainingOptions
from cheap_ensemble.callback._predicting import PredictionHooks
from cheap_ensemble.callback._ranks import EnsembleFile
from cheap_ensemble.callback._rebuild import HostFactory, copies_of
from cheap_ensemble.callback._warm_start import fingerprint, warn_of_another_runs_checkpoint
from cheap_ensemble.callback._watching import HostWatcher, WatchingHooks
from cheap_ensemble.callback._widths import mean_widths
from cheap_ensemble.callback._writers import (
    files_left_alone,
    leaving_no_trace,
    warn_of_unguarded_writes,
)
from cheap_ensemble.head import CheapEnsemble, OutputOptions, Prediction, warn_about_output
from cheap_ensemble.plan import MemberCounts
from cheap_ensemble.stats import Resampling
from cheap_ensemble.store import MANIFEST
from cheap_ensemble.training import (
    ENGINES,
    DatasetSettings,
    HostOnly,
    Job,
    LearningCurve,
    SharedFrozen,
    Trained,
    announce_budget,
    check_make_loader,
    check_ray,
    continuing,
    members_of,
    note_inputs,
    plan_for,
)


class _EitherCallback(*lightning_classes("Callback")):  # type: ignore[misc]
    """A callback to the Trainers of both Lightning packages."""


class CheapBootstrapCallback(Copyable, PredictionHooks, WatchingHooks, HostOnly, _EitherCallback):
    """Adds confidence intervals to a run of `lightning` or `pytorch_lightning`.

    The model that you fit is the *host*. When its fit ends, the callback trains the other networks
    of the ensemble, the *members*, with the host's data and settings. The host is the first member.

    Args:
        make_model: Builds a fresh model like the host. None rebuilds it from what
            `save_hyperparameters` kept.
        n_members: How many networks train on all the rows, the host included (R0 in the paper).
            Their mean is the point prediction. None means 5.
        n_resamples: How many resampled copies of the data to train on (B in the paper). More gives
            narrower, steadier intervals. None means 5.
        members_per_resample: How many networks train on each copy (R). None means `n_members`.
        budget: The total cost in fits of one network, the host's included, and at least 2. It picks
            the three counts and trains on subsamples. With 2 the point prediction is the host's.
        resampling: A scheme from `cheap_ensemble.stats`. None means the ordinary bootstrap.
        seed: Decides the other members' rows, weights and batch order.
        shared_start: For fine-tuning: all members start from the weights that the host starts
            from. The intervals then leave out the uncertainty of the pretraining.
        weights: "last" takes each network as its fit ends. "best" takes each one's own best epoch,
            by the monitor and mode of the run's ModelCheckpoint.
        make_loader: A function from a resample's row numbers, a sorted NumPy array that may hold
            repeats, to a training loader of those rows. It is for samplers that members cannot
            follow, and for rows that are not a loader's items, such as the nodes of one graph.
        n_rows: How many rows `make_loader` numbers. None means the length of the host's data set.
        engine: "auto", "stacked" or "sequential", as in `EnsembleTrainer`.
        devices: The devices that share out the other members, as in `EnsembleTrainer`. They are of
            the host's kind. None means the host's own.
        ray: True trains the other members on Ray, and a string on the cluster at that address.
        link: "softmax", "sigmoid" or "probability" gives intervals for class probabilities.
        output: The key, attribute or position of the part to give intervals for, where the model
            returns several things.
        variance: Likewise, the part that is the network's own estimate of the noise variance.
        class_axis: The axis of the output on which the classes lie, for `link="softmax"`.
        save_dir: A folder to save the ensemble to.
        run_dir: Finished members are kept here, and a rerun resumes from it.
        host_only: Class names of callbacks that only watch the host, and that members skip.
        progress: Whether to show a progress bar. None follows the host.

    Raises:
        ValueError: If an argument is out of range, or `budget` is given with a count. A run that
            members cannot follow is refused before the host's first step.
        TypeError: If an argument is of the wrong kind.

    Examples:
        >>> import lightning as L
        >>> import torch
        >>> import cheap_ensemble as ce
        >>> class Line(L.LightningModule):
        ...     def __init__(self):
        ...         super().__init__()
        ...         self.layer = torch.nn.Linear(2, 1)
        ...     def forward(self, x):
        ...         return self.layer(x)
        ...     def training_step(self, batch, batch_idx):
        ...         return torch.nn.functional.mse_loss(self(batch[0]), batch[1])
        ...     def configure_optimizers(self):
        ...         return torch.optim.SGD(self.parameters(), 0.1)
        >>> X = torch.randn(120, 2)
        >>> data = torch.utils.data.TensorDataset(X, X[:, :1] + torch.randn(120, 1))
        >>> callback = ce.CheapBootstrapCallback(budget=2)
        >>> trainer = L.Trainer(max_epochs=10, callbacks=[callback], barebones=True)
        >>> trainer.fit(Line(), torch.utils.data.DataLoader(data, batch_size=20))
        >>> low, high = callback.ensemble.predict(X[:5]).interval()
        >>> low.shape
        torch.Size([5, 1])
    """

    _PER_FIT = ("_reading", "_training", "_watcher", "_predict_run")
    _FUNCTIONS = ("_make_model", "_make_loader", "_output")
    _reading: _host.Reading | None = None
    _training: MemberTraining | None = None

    def __init__(
        self,
        make_model: Callable[[], nn.Module] | None = None,
        n_members: int | None = None,
        n_resamples: int | None = None,
        *,
        members_per_resample: int | None = None,
        budget: float | None = None,
        resampling: Resampling | None = None,
        seed: int = 0,
        shared_start: bool = False,
        weights: str = "last",
        make_loader: Callable[[Any], Any] | None = None,
        n_rows: int | None = None,
        engine: str = "auto",
        devices: list[int] | int | str | None = None,
        ray: bool | str = False,
        link: str = "identity",
        output: int | str | Callable[[Any], Any] | None = None,
        variance: int | str | Callable[[Any], Any] | None = None,
        class_axis: int | None = None,
        save_dir: str | Path | None = None,
        run_dir: str | Path | None = None,
        host_only: list[str] | None = None,
        progress: bool | None = None,
    ) -> None:
        if make_model is not None:
            check_is_factory(make_model)
        check_choice("engine", engine, ENGINES)
        check_choice("weights", weights, ("last", "best"))
        check_choice("shared_start", shared_start, (False, True))
        check_make_loader(make_loader, n_rows)
        check_ray(ray)
        if isinstance(host_only, str) or not all(isinstance(n, str) for n in host_only or ()):
            raise TypeError(f"host_only must be a list of class names, got {host_only!r}")
        self._counts = MemberCounts.from_arguments(
            n_members, n_resamples, members_per_resample, resampling, seed, budget
        )
        self._make_model, self._shared_start, self._weights = make_model, shared_start, weights
        self._make_loader, self._n_rows = make_loader, n_rows
        self._options = TrainingOptions(engine, run_dir, devices, ray)
        self._output = OutputOptions(link, output, variance, class_axis)
        self._save_dir, self._progress, self._host_only = save_dir, progress, list(host_only or ())
        self._ensemble_file = EnsembleFile()
        self._ensemble: CheapEnsemble | None = None
        self._prediction: Prediction | list[Prediction] | None = None
        self._fresh_weights: int | None = None

    @property
    def ensemble(self) -> CheapEnsemble | None:
        """The trained ensemble, on the CPU. None until a fit has finished."""
        self._ensemble = self._ensemble_file.receive() or self._ensemble
        if self._ensemble is None and self._running_copy is not None:
            return self._running_copy.ensemble
        return self._ensemble

    @property
    def prediction(self) -> Prediction | list[Prediction] | None:
        """After `Trainer.predict` on the host, the intervals for the same rows, for each loader."""
        if self._prediction is None and self._running_copy is not None:
            return self._running_copy.prediction
        return self._prediction

    @prediction.setter
    def prediction(self, prediction: Prediction | list[Prediction] | None) -> None:
        self._prediction = prediction

    def extend(self, n_resamples: int) -> CheapEnsemble:
        """Train more resamples with the data and settings of the last fit.

        Args:
            n_resamples: How many resamples the ensemble is to have in all.

        Returns:
            The new `ensemble`, which is saved to `save_dir` if there is one. It shares its earlier
            members with the old one.

        Raises:
            ValueError: If `n_resamples` is fewer than there are, or this process has run no fit.
        """
        if self._training is None and self._running_copy is not None:
            return self._running_copy.extend(n_resamples)
        if self._training is None or (start := self._ensemble) is None:
            raise ValueError(
                "extend needs a fit that this callback has finished in this process. Otherwise "
                "use EnsembleTrainer.extend, or rerun with the same run_dir and more resamples"
            )
        check_count("n_resamples", n_resamples, minimum=len(start.resamples))
        job = self._training.job
        plan = replace(self._counts, n_resamples=n_resamples).plan(job.plan.n_rows)
        training = replace(self._training, job=replace(job, plan=plan), rank=0, world_size=1)
        if self._training.world_size > 1:  # this process trains them all, and has no folder for it
            training = replace(training, options=replace(training.options, run_dir=None))
        extended = training.train(members_of(start, plan), None)
        self._ensemble = continuing(start, extended)
        if self._training.rank == 0:
            self._save(self._ensemble)
        return self._ensemble

    def __repr__(self) -> str:
        state = "no ensemble until a fit ends" if self.ensemble is None else "see its .ensemble"
        return f"<CheapBootstrapCallback({self._counts}): {state}>"

    def setup(self, trainer: L.Trainer, pl_module: L.LightningModule, stage: str) -> None:
        self._report_to_originals()
        if stage != "fit":
            return
        self._ensemble = self._training = self._watcher = None
        _host.check_supported(trainer, self._options)
        if self._save_dir is not None:
            _check_writable(self._save_dir)
        if self._keeps_best(trainer):
            ranking_checkpoint(trainer)
        with leaving_no_trace():
            # Read now: later, callbacks change limits, as weight averaging does max_epochs.
            callbacks = _host.member_callbacks(trainer, pl_module, self._host_only)
            # A Tuner's fit ends by loading the weights back, which is no warm start.
            weights = fingerprint(pl_module)
            factory = HostFactory(
                pl_module, self._make_model, self._shared_start, weights == self._fresh_weights
            )
            self._fresh_weights = weights if factory.starts_afresh else None
            self._reading = _host.Reading(factory, _host.read_recipe(trainer, callbacks))
            warn_of_unguarded_writes([pl_module, *callbacks])

    def on_train_start(self, trainer: L.Trainer, pl_module: L.LightningModule) -> None:
        """The first hook that sees the training data. No step has run yet."""
        self._training = self._checked_training(trainer, pl_module)
        if self._training.progress and trainer.is_global_zero:
            announce_budget(self._counts)
        self._watcher = HostWatcher(trainer, partial(self._try_output, pl_module))

    def on_exception(
        self, trainer: L.Trainer, pl_module: L.LightningModule, exception: BaseException
    ) -> None:
        super().on_exception(trainer, pl_module, exception)
        self._stop_watching()

    def on_fit_end(self, trainer: L.Trainer, pl_module: L.LightningModule) -> None:
        watcher = self._stop_watching()
        if trainer.interrupted or trainer.received_sigterm:
            return
        # A host resumed from its last checkpoint takes no step, and never starts training.
        training = self._training or self._checked_training(trainer, pl_module)
        job = replace(training.job, validation=_host.read_validation_data(trainer))
        self._training = training = replace(training, job=job)
        model = first_member(trainer, pl_module, job, self._keeps_best(trainer))
        curve = watcher.finished_curve(trainer) if watcher else LearningCurve(None).finish(HOST)
        seconds = watcher.seconds() if watcher and trainer.is_global_zero else None
        self._ensemble = training.train({HOST: Trained(HOST, model, curve)}, seconds)
        self._output.apply_to(self._ensemble)
        with leaving_no_trace():
            note_inputs(self._ensemble, job)
        if trainer.is_global_zero:
            with global_state_restored():
                self._publish(trainer, self._ensemble)
                self._log_widths(trainer, self._ensemble, job.validation)

    def teardown(self, trainer: L.Trainer, pl_module: L.LightningModule, stage: str) -> None:
        """The module's own on_fit_end runs after ours, and may have loaded its best weights."""
        ensemble, training = self._ensemble, self._training
        if stage != "fit" or ensemble is None or training is None or self._weights == "best":
            return
        pairs = zip(ensemble.original[0].parameters(), pl_module.parameters(), strict=False)
        if not all(torch.equal(kept, now.cpu()) for kept, now in pairs):
            ensemble.original[0] = first_member(trainer, pl_module, training.job, False).eval()
            frozen = SharedFrozen()
            for member in ensemble._members():
                frozen.merge(member)
            if trainer.is_global_zero:
                self._publish(trainer, ensemble)

    def _ensemble_to_predict(self, host: L.LightningModule) -> CheapEnsemble | None:
        if self.ensemble is None and self._save_dir and Path(self._save_dir, MANIFEST).exists():
            with global_state_restored():
                factory = self._make_model or copies_of(host)
                datamodule = getattr(host._trainer, "datamodule", None)
                self._ensemble = CheapEnsemble.load(self._save_dir, factory, datamodule=datamodule)
        return self._ensemble

    def _checked_training(self, trainer: Any, host: L.LightningModule) -> MemberTraining:
        assert self._reading is not None
        (factory, recipe), self._reading = self._reading, None
        warn_of_another_runs_checkpoint(trainer, self._shared_start)
        if trainer.world_size > 1:
            _host.check_shardable(trainer, recipe.callbacks)
        if self._keeps_best(trainer):
            keeper = keeper_like(ranking_checkpoint(trainer), trainer)
            recipe = replace(recipe, callbacks=(*recipe.callbacks, keeper))
        with global_state_restored():
            source = _host.read_training_data(trainer, self._make_loader, self._n_rows)
            plan, validation = plan_for(source, self._counts), _host.read_validation_data(trainer)
            job = Job(
                factory,
                plan,
                source,
                recipe,
                validation,
                copy.copy(trainer.datamodule),  # as the host finds it: its hooks may change it
                None,
                self._shared_start,
            )
            job = _host.without_idle_options(job, trainer)
        shown = trainer.progress_bar_callback if self._progress is None else self._progress
        training = MemberTraining(
            job,
            self._options,
            DatasetSettings(source.dataset),
            trainer.strategy.root_device,
            trainer.global_rank,
            trainer.world_size,
            bool(shown),
        )
        training.check(host)
        return training

    def _keeps_best(self, trainer: Any) -> bool:
        return self._weights == "best" and not trainer.fast_dev_run  # which saves no checkpoint

    def _try_output(self, host: L.LightningModule, batch: Any) -> None:
        datamodule = host.trainer.datamodule  # type: ignore[attr-defined]
        with files_left_alone():
            warn_about_output(host, batch, self._output, datamodule)

    def _publish(self, trainer: L.Trainer, ensemble: CheapEnsemble) -> None:
        if is_lightning(trainer.strategy.launcher, "strategies.launchers._MultiProcessingLauncher"):
            self._ensemble_file.send(ensemble)
        if not trainer.fast_dev_run:  # type: ignore[attr-defined]
            self._save(ensemble)

    def _save(self, ensemble: CheapEnsemble) -> None:
        try:
            if self._save_dir is not None:
                ensemble.save(self._save_dir)
        except (TypeError, ValueError) as error:  # the fit's result must not be lost to it
            warn(f"The ensemble was not saved to {self._save_dir}: {error}")

    def _log_widths(self, trainer: L.Trainer, ensemble: CheapEnsemble, validation: Any) -> None:
        if validation is None or not trainer.loggers:
            return
        try:
            widths = mean_widths(ensemble, trainer.lightning_module, validation)
        except Exception as error:  # hours of training must not be lost to a log entry
            warn(f"Interval widths were not logged: {error}")
            return
        for logger in trainer.loggers:
            logger.log_metrics(widths, step=trainer.global_step)


def _check_writable(folder: str | Path) -> None:
    path = Path(folder).resolve()
    existing = next(place for place in (path, *path.parents) if place.exists())
    if not existing.is_dir() or not os.access(existing, os.W_OK):
        raise ValueError(
            f"save_dir={str(folder)!r} cannot be written: {existing} is no open folder"
        )
