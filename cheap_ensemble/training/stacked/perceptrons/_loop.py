"""The training loop of one stack of perceptrons, in the order of events of Lightning's own."""

import threading
from collections.abc import Sequence
from contextlib import closing, nullcontext
from typing import Any, cast

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from cheap_ensemble._torch import seed_globals
from cheap_ensemble.perceptron import BatchRun, Kernel, WeightStack, kernel_for
from cheap_ensemble.plan import Member, Stream
from cheap_ensemble.training.data import Schedule, fetch
from cheap_ensemble.training.job import Job, Supervised, Tick, Trained
from cheap_ensemble.training.resume import Checkpoint
from cheap_ensemble.training.stacked.perceptrons._alike import read_alike
from cheap_ensemble.training.stacked.perceptrons._batches import TrainingBatches, ValidationBatches
from cheap_ensemble.training.stacked.perceptrons._comparison import compare
from cheap_ensemble.training.stacked.perceptrons._optimizer import StackOptimizer
from cheap_ensemble.training.stacked.perceptrons._sizing import PerceptronStacking
from cheap_ensemble.training.stacked.perceptrons._stopping import MemberStopping
from cheap_ensemble.training.stacked.perceptrons._torch_passes import TorchPasses

# Stacks may train on several threads, and the user's code may use the global generators.
_USERS_CODE = threading.Lock()
# Work is counted in weights times rows. A comparison costs about as much as this many rows of a
# network with this many more weights, and is repeated after 30 times that work.
_COMPARISON_ROWS, _COMPARISON_WEIGHTS, _WORK_BETWEEN_COMPARISONS = 1000, 50_000, 30


def train_perceptrons(
    job: Job,
    stacking: PerceptronStacking,
    members: Sequence[Member],
    device: torch.device,
    checkpoint: Checkpoint,
    tick: Tick,
) -> list[Trained]:
    with _USERS_CODE:
        run = _PerceptronRun(job, stacking, members, device)
    with closing(run.kernel) if run.kernel else nullcontext():
        if (saved := checkpoint.load()) is not None:
            run.load_state_dict(saved)
            tick(run.epoch * len(members))
        while not run.done():
            run.run_epoch()
            tick(len(members))
            if not run.done():
                checkpoint.save_if_due(run.state_dict)
    return run.results()


class _PerceptronRun:
    def __init__(
        self,
        job: Job,
        stacking: PerceptronStacking,
        members: Sequence[Member],
        device: torch.device,
    ) -> None:
        self.job, self.members, self.active = job, list(members), list(members)
        self.network, self.in_memory = stacking.network, stacking.in_memory
        self.epoch = self.step = self.work_since_comparison = 0
        self.modules = [cast(Supervised, job.build(member)) for member in members]
        if job.recipe.precision == "64-true":
            for module in self.modules:
                module.double()
        self.held, optimizers = read_alike(self.modules)
        self.stack = stack = WeightStack(self.network, self.held, device)
        self.optimizer = StackOptimizer(*optimizers, stack, job.recipe)
        self.schedule = Schedule(job.plan, job.source, members)
        self.batches = TrainingBatches(self.network, stack.dtype, self.schedule)
        self.validation = None
        if job.validation is not None:
            self.validation = ValidationBatches(self.network, stack.dtype, job.validation)
        self.torch_passes = TorchPasses(stack, stacking.tile_size(device))
        # Between the steps of any other optimiser, the kernel is no faster than torch.
        uses_kernel = stacking.uses_kernel and self.optimizer.is_plain_adam
        self.kernel = kernel_for(stack) if uses_kernel else None
        if self.kernel:
            self.batches.leave_shuffling_to(self.kernel, members[0])
        self.stopping = MemberStopping(job.recipe, members)
        self.n_weights = sum(self.held[0][name].numel() for name in self.network.parameters)
        self.kept: dict[str, Tensor] = {}
        """For all members, stopped ones too: the weights that they will end with."""

    def done(self) -> bool:
        recipe = self.job.recipe
        return not self.active or self.epoch == recipe.max_epochs or self.step == recipe.max_steps

    def run_epoch(self) -> None:
        if not self.in_memory:
            seed_globals(self.job.plan.seed_for(Stream.NOISE, self.members[0], self.epoch))
        losses, finite = self._train()
        self.stopping.record_training(self.active, losses, finite)
        self.epoch += 1
        if losses.shape[1] == len(self.schedule):  # or max_steps has cut the epoch short
            self.optimizer.advance_schedulers("epoch", self.epoch)
            validation = None
            if self.validation is not None:
                validation = self._validate(self.validation)
                self._keep(self.stopping.record_validation(self.active, validation))
            if self.stopping.rules:
                training = _mean_over_rows(losses, self.schedule.sizes)
                self.stopping.apply_rules(self.active, training, validation)
        stopped = [self.stopping.curves[member].stopped_early for member in self.active]
        self._compare_if_due(is_last=self.done() or all(stopped))
        if any(stopped):
            self._finish([position for position, stop in enumerate(stopped) if stop])
            self._narrow([position for position, stop in enumerate(stopped) if not stop])

    def results(self) -> list[Trained]:
        if self.kept:
            self._finish(list(range(len(self.active))))
        self.stack.unpack(self.kept or self.stack.tensors, self.held)
        if not all(tensor.is_cpu for tensors in self.held for tensor in tensors.values()):
            for module in self.modules:
                module.network.cpu()
        return [
            Trained(member, module.network, self.stopping.curves[member].finish(member))
            for member, module in zip(self.members, self.modules, strict=True)
        ]

    def state_dict(self) -> dict[str, Any]:
        return {
            "progress": (self.epoch, self.step, [self.members.index(m) for m in self.active]),
            "tensors": self.stack.tensors,
            "kept": self.kept,
            "optimizer": self.optimizer.state_dict(self.step),
            "referee": self.stopping.state_dict(),  # the key is fixed by format 1
        }

    def load_state_dict(self, saved: dict[str, Any]) -> None:
        self.epoch, self.step, positions = saved["progress"]
        self._narrow(positions)
        for name, tensor in self.stack.tensors.items():
            tensor.copy_(saved["tensors"][name])
        self.kept = {name: tensor.to(self.stack.device) for name, tensor in saved["kept"].items()}
        self.optimizer.load_state_dict(saved["optimizer"])
        self.stopping.load_state_dict(saved["referee"])

    def _train(self) -> tuple[NDArray, list[bool]]:
        """Train for an epoch. Gives losses of shape (members, batches), and who is still finite."""
        first_step, max_steps = self.step, self.job.recipe.max_steps
        losses, finite = [], None
        for batches in self.batches.epoch(self.active, self.epoch):
            if max_steps >= 0:
                batches = batches._replace(sizes=batches.sizes[: max_steps - self.step])
            if self.kernel:
                run_losses, finite = self._train_in_kernel(self.kernel, batches, first_step)
                losses.append(run_losses)
            else:
                for batch in batches.one_by_one():
                    losses.append(self.torch_passes.set_gradients(batch))
                    self.optimizer.step()
                    self._count_step(first_step)
            if self.step == max_steps:
                break
        return torch.cat(losses, 1).cpu().numpy(), finite or self.torch_passes.all_finite()

    def _train_in_kernel(
        self, kernel: Kernel, batches: BatchRun, first_step: int
    ) -> tuple[Tensor, list[bool]]:
        settings = []
        for _ in batches.sizes:
            settings.append(self.optimizer.adam_settings(self.step + 1))
            self._count_step(first_step)
        return kernel.train(batches, settings, self.optimizer.names, self.optimizer.adam_moments)

    def _count_step(self, first_step: int) -> None:
        self.step += 1
        self.optimizer.advance_schedulers("step", self.step - first_step)

    def _validate(self, validation: ValidationBatches) -> NDArray | None:
        losses: list[Tensor] = []
        sizes: list[int] = []
        for batches in validation.epoch(len(self.active)):
            losses.append((self.kernel or self.torch_passes).losses(batches))
            sizes += batches.sizes
        return _mean_over_rows(torch.cat(losses, 1).cpu().numpy(), sizes) if sizes else None

    def _compare_if_due(self, is_last: bool) -> None:
        """One stack, the one with the plan's last member, also compares when it ends."""
        plan, schedule = self.job.plan, self.schedule
        self.work_since_comparison += len(self.active) * sum(schedule.sizes) * self.n_weights
        cost = _COMPARISON_ROWS * (self.n_weights + _COMPARISON_WEIGHTS)
        is_due = self.work_since_comparison >= _WORK_BETWEEN_COMPARISONS * cost
        if not is_due and not (is_last and plan.members()[-1] in self.members):
            return
        self.work_since_comparison = 0
        position = self.epoch % len(self.active)
        member = self.active[position]
        module = self.modules[self.members.index(member)]
        with _USERS_CODE:
            batch = self.batches.latest or fetch(
                schedule.source, next(schedule.requests([member], self.epoch - 1))
            )
            compare(module, self.network, self.stack.member(position), batch, bool(self.kernel))

    def _finish(self, positions: list[int]) -> None:
        """Members end with their last weights, unless patience has kept their best."""
        if self.job.recipe.patience is None:
            self._keep(positions)

    def _keep(self, positions: list[int]) -> None:
        if not positions:
            return
        places = [self.members.index(self.active[position]) for position in positions]
        for name in self.network.parameters:
            tensor = self.stack.tensors[name]
            if name not in self.kept:
                self.kept[name] = tensor.clone()
            self.kept[name][places] = tensor[positions]

    def _narrow(self, positions: list[int]) -> None:
        self.active = [self.active[position] for position in positions]
        if positions:
            self.stack.keep(positions)
            self.optimizer.keep(positions)
        if self.kernel:
            self.kernel.forget_tensors()


def _mean_over_rows(losses: NDArray, sizes: Sequence[int]) -> NDArray:
    return ((losses * np.array(sizes)).sum(1) / sum(sizes)).astype(losses.dtype)
