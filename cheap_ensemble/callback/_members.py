"""Training the other members of a host's job, when its fit ends and again for `extend`."""

import tempfile
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from dataclasses import dataclass, replace
from importlib import import_module
from pathlib import Path
from typing import Any

import torch
from torch import nn

from cheap_ensemble._extras import needs_extra
from cheap_ensemble._torch import global_state_restored
from cheap_ensemble.callback._ranks import train_on_all_ranks
from cheap_ensemble.head import CheapEnsemble
from cheap_ensemble.plan import Member
from cheap_ensemble.training import (
    DatasetSettings,
    FileGuard,
    Job,
    LocalWorkers,
    Placement,
    Run,
    Trained,
    Workers,
    dataset_settings_restored,
    describe_if_possible,
    open_run,
    run_preflight,
    serialise,
)


@dataclass(frozen=True)
class TrainingOptions:
    """The callback's arguments that say how and where members train."""

    engine: str
    run_dir: str | Path | None
    devices: Any
    ray: bool | str

    @property
    def leaves_the_hosts_device(self) -> bool:
        return self.devices is not None or bool(self.ray)


@dataclass(frozen=True)
class MemberTraining:
    job: Job
    options: TrainingOptions
    dataset_settings: DatasetSettings
    """As the host found them."""
    device: torch.device
    rank: int
    world_size: int
    progress: bool

    def check(self, host: nn.Module) -> None:
        """Raise now what would otherwise be raised after the host's fit."""
        options = self.options
        with self._guarded_job() as job, self._open_run(job, options.engine == "stacked", host):
            if options.ray:
                with needs_extra("ray"):
                    import_module("ray")
            elif options.devices is not None:
                Placement(self.device.type, options.devices, False)
            if options.ray or options.devices not in (None, 1, "auto"):
                serialise(job)

    def train(self, finished: dict[Member, Trained], fit_seconds: float | None) -> CheapEnsemble:
        """The whole ensemble, of which `finished` are there already."""
        with self._guarded_job() as job, dataset_settings_restored(job.source.dataset):
            self.dataset_settings.restore()

            def train(members: list[Member]) -> Run:
                with ExitStack() as resources:
                    stacks = self.options.engine != "sequential"
                    run = resources.enter_context(self._open_run(job, stacks))
                    run.keep(finished.values())
                    workers = self._workers(resources)
                    run.train(members, workers, self.progress and self.rank == 0, fit_seconds)
                return run

            missing = [member for member in job.plan.members() if member not in finished]
            run = train_on_all_ranks(train, missing, self.rank, self.world_size)
            run.settings = run.settings or describe_if_possible(job)
            return run.ensemble()

    @contextmanager
    def _guarded_job(self) -> Iterator[Job]:
        with global_state_restored(), tempfile.TemporaryDirectory() as scratch:
            guard = FileGuard.sparing(scratch, self.options.run_dir)
            recipe = replace(self.job.recipe, scratch_dir=scratch, file_guard=guard)
            yield replace(self.job, recipe=recipe)

    def _workers(self, resources: ExitStack) -> Workers:
        options = self.options
        if options.leaves_the_hosts_device:
            devices = "auto" if options.devices is None else options.devices
            placement = Placement(self.device.type, devices, options.ray)
            return resources.enter_context(placement).workers
        return LocalWorkers(self.device, may_start_processes=self.world_size == 1)

    def _open_run(
        self, job: Job, stacks: bool, host: nn.Module | None = None
    ) -> AbstractContextManager[Run]:
        engine, folder = self.options.engine, self.options.run_dir
        device = self.device if stacks else None
        findings = run_preflight(job, host=host, describe=folder is not None, stack_on=device)
        if folder is None or findings.settings is None:
            return open_run(findings, engine, None)
        findings.settings["world_size"] = self.world_size
        share = f"process-{self.rank}" if self.world_size > 1 else ""
        return open_run(findings, engine, Path(folder, share))
