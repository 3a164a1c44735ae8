"""The training loop of one stack. It keeps the order of events of Lightning's own loop."""

import threading
from collections.abc import Sequence
from typing import Any

import torch
from lightning.pytorch.utilities.data import extract_batch_size
from torch import Tensor

from cheap_ensemble._torch import seed_globals
from cheap_ensemble.plan import Member, Stream
from cheap_ensemble.training.data import Schedule, quickest_batches
from cheap_ensemble.training.job import Job, Tick, Trained, TrainerStub, users_model
from cheap_ensemble.training.resume import Checkpoint
from cheap_ensemble.training.stacked._batching import StackedBatches
from cheap_ensemble.training.stacked._optimizer import StackedOptimizer
from cheap_ensemble.training.stacked._perceptron_steps import DistinctRows, PerceptronSteps
from cheap_ensemble.training.stacked._sizing import Stacking
from cheap_ensemble.training.stacked._stack import Stack
from cheap_ensemble.training.stacked._stopping import EpochMetrics, StoppingRules
from cheap_ensemble.training.stacked._vmapped import VmappedSteps, precision_plugin
from cheap_ensemble.training.stacked.perceptrons import PerceptronStacking, train_perceptrons

# Stacks may train on several threads, and building members uses the global generators.
_BUILDING = threading.Lock()


def train_stack(
    job: Job,
    stacking: Stacking | PerceptronStacking,
    members: Sequence[Member],
    device: torch.device,
    checkpoint: Checkpoint,
    tick: Tick,
) -> list[Trained]:
    if isinstance(stacking, PerceptronStacking):
        return train_perceptrons(job, stacking, members, device, checkpoint, tick)
    with _BUILDING:
        run = _StackRun(job, stacking, members, device)
    if (saved := checkpoint.load()) is not None:
        run.load_state_dict(saved)
        tick(run.epoch * len(members))
    while not run.done():
        run.run_epoch()
        tick(len(members))
        if not run.done():
            checkpoint.save_if_due(run.state_dict)
    return run.results()


class _StackRun:
    def __init__(
        self, job: Job, stacking: Stacking, members: Sequence[Member], device: torch.device
    ) -> None:
        self.job, self.members, self.active = job, list(members), list(members)
        self.epoch = self.step = 0
        convert = precision_plugin(job.recipe.precision, device).convert_module
        self.modules = [convert(job.build(member)) for member in members]
        schedule = Schedule(job.plan, job.source, members)
        self.sizes = schedule.sizes

        perceptron = stacking.perceptron
        transposed = [layer.weight for layer in perceptron.layers] if perceptron else []
        self.stack = Stack(self.modules, device, transposed)
        template = job.build(members[0])
        convert(template).to(device)
        self.stub = TrainerStub(template, job, len(schedule))
        self.optimizer = StackedOptimizer(template, self.stack, job.recipe)
        self.steps = (
            PerceptronSteps(perceptron, self.stack, stacking.tile_size(device))
            if perceptron
            else VmappedSteps(job, template, self.stack, self.stub)
        )
        self.batches = (
            DistinctRows(schedule, device, next(template.parameters()).dtype)
            if perceptron and schedule.is_full_batch and job.source.tensors is not None
            else StackedBatches(schedule, device)
        )
        self.is_random = not stacking.thread_safe
        self.validates = stacking.validates
        self.validation = quickest_batches(job.validation)
        self.stopping = StoppingRules(job.recipe, members)
        self.kept: dict[str, Tensor] = {}
        """For all members, stopped ones too: the weights that they will end with."""

    def done(self) -> bool:
        recipe = self.job.recipe
        return not self.active or self.epoch == recipe.max_epochs or self.step == recipe.max_steps

    def run_epoch(self) -> None:
        if self.is_random:
            seed_globals(self.job.plan.seed_for(Stream.NOISE, self.members[0], self.epoch))
        self.stub.current_epoch = self.epoch
        training, validation = EpochMetrics(), EpochMetrics()
        with self.steps.watching():
            whole = self._train(training)
            if whole and self.validates:
                for index, batch in enumerate(self.validation):
                    validation.add(self.steps.validate(batch, index), extract_batch_size(batch))
        if whole and self.validates:
            self._keep(self.stopping.record_validation(self.active, validation))
        self.epoch += 1
        if whole and self.stopping.rules:
            self.stopping.apply_rules(self.active, training.logged(), validation.logged())
        curves = [self.stopping.curves[member] for member in self.active]
        if any(curve.stopped_early for curve in curves):
            self._finish([p for p, curve in enumerate(curves) if curve.stopped_early])
            self._narrow([p for p, curve in enumerate(curves) if not curve.stopped_early])

    def results(self) -> list[Trained]:
        if self.kept:
            self._finish(list(range(len(self.active))))
        trained = []
        for position, (member, module) in enumerate(zip(self.members, self.modules, strict=True)):
            self.stack.unpack(self.kept or self.stack.tensors, position, module)
            curve = self.stopping.curves[member].finish(member)
            trained.append(Trained(member, users_model(module), curve))
        return trained

    def state_dict(self) -> dict[str, Any]:
        return {
            "progress": (self.epoch, self.step, [self.members.index(m) for m in self.active]),
            "tensors": self.stack.tensors,
            "kept": self.kept,
            "optimizer": self.optimizer.state_dict(),
            "referee": self.stopping.state_dict(),  # the key is fixed by format 1
        }

    def load_state_dict(self, saved: dict[str, Any]) -> None:
        self.epoch, self.step, positions = saved["progress"]
        self.stub.global_step = self.step
        self._narrow(positions)
        for name, tensor in self.stack.tensors.items():
            tensor.detach().copy_(saved["tensors"][name])
        self.kept = {name: tensor.to(self.stack.device) for name, tensor in saved["kept"].items()}
        self.optimizer.load_state_dict(saved["optimizer"])
        self.stopping.load_state_dict(saved["referee"])

    def _train(self, metrics: EpochMetrics) -> bool:
        """Train for an epoch, and say whether max_steps let it reach its last batch."""
        recipe, n_batches = self.job.recipe, len(self.sizes)
        losses: list[Tensor] = []
        for count, batch in enumerate(self.batches.epoch(self.active, self.epoch), 1):
            result = self.steps.train(batch, count - 1)
            assert result.loss is not None
            losses.append(result.loss)
            if self.stopping.rules:
                metrics.add(result, self.sizes[count - 1])
            if count % recipe.accumulate_grad_batches == 0 or count == n_batches:
                self.optimizer.step()
                self.steps.zero_grad()
                self.stub.global_step = self.step = self.step + 1
                self.optimizer.advance_schedulers("step", count)
                if self.step == recipe.max_steps:
                    break
        whole = len(losses) == n_batches
        if whole:
            self.optimizer.advance_schedulers("epoch", self.epoch + 1)
        means = torch.stack(losses).float().mean(0).tolist()
        outcomes = zip(self.active, losses[0].tolist(), means, self.stack.finite(), strict=True)
        for member, first, mean, finite in outcomes:
            curve = self.stopping.curves[member]
            curve.first_loss = first if curve.first_loss is None else curve.first_loss
            curve.end_epoch(member, mean, finite)
        return whole

    def _finish(self, positions: list[int]) -> None:
        """Members end with their last weights, unless patience has kept their best."""
        if self.job.recipe.patience is None:
            self._keep(positions)

    def _keep(self, positions: list[int]) -> None:
        if not positions:
            return
        places = [self.members.index(self.active[position]) for position in positions]
        for name, tensor in self.stack.tensors.items():
            if name not in self.kept:
                self.kept[name] = tensor.detach().clone()
            self.kept[name][places] = tensor.detach()[positions]

    def _narrow(self, positions: list[int]) -> None:
        self.active = [self.active[position] for position in positions]
        if positions:
            self.stack.keep(positions)
            self.optimizer.keep(positions)
