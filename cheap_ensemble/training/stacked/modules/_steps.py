"""The training and validation steps of some members, in the order of Lightning's own loop."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from typing import Any

import torch
from lightning.fabric.utilities import move_data_to_device
from lightning.pytorch.plugins.precision import DoublePrecision
from lightning.pytorch.utilities.data import extract_batch_size
from torch import Tensor, nn
from torch._functorch.pyfunctorch import temporarily_clear_interpreter_stack
from torch.utils._pytree import tree_map, tree_map_only
from torchmetrics import Metric

from cheap_ensemble._torch import BATCH_HOOKS, all_finite
from cheap_ensemble.training.job import python_random_state
from cheap_ensemble.training.stacked.modules._errors import NotStackable, place_of
from cheap_ensemble.training.stacked.modules._foreign_calls import ForeignCalls
from cheap_ensemble.training.stacked.modules._layers import ChannelsLast
from cheap_ensemble.training.stacked.modules._logs import EpochLog, LogCall
from cheap_ensemble.training.stacked.modules._member import StackMember
from cheap_ensemble.training.stacked.modules._metrics import MetricQueue
from cheap_ensemble.training.stacked.modules._operations import BatchedOperations
from cheap_ensemble.training.stacked.modules._optimizer import JointOptimizer
from cheap_ensemble.training.stacked.modules._precision import forward_context
from cheap_ensemble.training.stacked.modules._state import StackedState
from cheap_ensemble.training.stacked.modules._trainer import SharedTrainer
from cheap_ensemble.training.stacked.modules._values import (
    PerMember,
    batched,
    combine,
    member_by_member,
    stacked,
    vmap_scope,
)


class Steps:
    """Several members take a step together, under vmap. One alone takes it as it is written."""

    def __init__(
        self,
        members: Sequence[StackMember],
        precision: str,
        randomness: str = "different",
        is_reference: bool = False,
    ) -> None:
        """A reference runs with nothing made faster."""
        self.members, self.first, self.size = members, members[0], len(members)
        self._precision, self._randomness = precision, randomness
        self._progress, self._device = self.first.progress, self.first.device
        objects = [member.step_objects() for member in members]
        self._state = StackedState(objects) if self.size > 1 else None
        self._metrics, self._operations = MetricQueue(self.size), BatchedOperations(self.size)
        self._foreign_calls = ForeignCalls(objects[0] if self._state else (), self.size)
        is_gathered = any(each is self.first.trainer.datamodule for each in objects[0])
        self._trainer = SharedTrainer([member.trainer for member in members], is_gathered)
        self._batch_hooks = [self.first.batch_hook(hook) for hook in BATCH_HOOKS]
        self._optimizer: JointOptimizer | None = None
        self._optimizer_signature: list[Any] | None = None
        self._has_cpu_convolutions = (
            not is_reference
            and self._device.type == "cpu"
            and any(isinstance(layer, nn.Conv2d) for layer in self.first.module.modules())
        )
        self._is_ready = False
        self.log = EpochLog(self.size, self._device)
        self.batch_size: Any = None
        self._batch: Any = None

    @property
    def trace(self) -> int:
        """Stands for the torch functions that the last step called, in their order."""
        return hash(tuple(self._operations.trace))

    def gather(self) -> None:
        """Get ready for steps. Until `scatter`, the first member stands for all."""
        if self._is_ready:
            return
        self._is_ready = True
        if self._state is not None:
            self._state.gather()
            self._metrics.intercept(self._state.metrics)
            self.first.attach(self._trainer)

    def scatter(self) -> None:
        """Make every member an ordinary module again, for code that runs on each."""
        if not self._is_ready:
            return
        self._is_ready = False
        if self._optimizer is not None and self._optimizer_signature is None:
            self._optimizer_signature = self._optimizer.signature()
        if self._state is not None:
            self.first.attach(self.first.trainer)
            self._metrics.release()
            self._state.scatter()
            self._state.share_gradients()

    def close(self) -> None:
        self.scatter()
        if self._state is not None:
            self._state.release()
        self._optimizer = None

    def modules(self) -> list[Any]:
        """The modules that now hold the members' state."""
        return [self.first.module] if self._is_ready else [m.module for m in self.members]

    def weights_are_finite(self) -> list[bool]:
        if self._state is None:
            return [all(all_finite(p) for p in self.first.module.parameters() if p.requires_grad)]
        stacks = [link.stack for link in self._state.links.values() if link.stack.requires_grad]
        # A sum is NaN or infinite if any term is, and is far quicker than a mask.
        sums = [s.detach().reshape(self.size, -1).sum(1) for s in stacks if s.numel()]
        return torch.stack(sums).isfinite().all(0).tolist() if sums else [True] * self.size

    def train(self, batch: Any, index: int, *, updates: bool = True) -> Tensor:
        """Each member's loss. Tensors in `batch` have the members on their first axis."""
        self.gather()
        first, progress = self.first, self._progress
        optimizer = self._joint_optimizer() if updates else None
        accumulate = first.job.recipe.accumulate_grad_batches
        with self._running():
            batch = self._transferred(batch, is_stacked=True)
            if first.call("on_train_batch_start", batch, index) == -1:
                raise NotStackable("on_train_batch_start ends the epoch")
            with forward_context(self._precision, self._device):
                output = first.run_step("training_step", batch, index)
            loss = _loss_in(output)
            if loss is None:
                raise NotStackable("training_step returned no scalar loss")
            share = loss / accumulate if accumulate > 1 else loss
            if index % accumulate == 0:
                self._call_with_optimizer("on_before_zero_grad")
                if optimizer is not None:
                    optimizer.zero_grad()
            self._backward(share)
            if (index + 1) % accumulate == 0 or index + 1 == progress.n_batches:
                self._update(optimizer, index)
            if first.listeners("on_train_batch_end"):
                others = dict(output) if isinstance(output, Mapping) else {}
                first.call("on_train_batch_end", others | {"loss": share.detach()}, batch, index)
            return stacked(loss.detach(), self.size)

    @torch.no_grad()
    def validate(self, batch: Any, index: int, *, is_stacked: bool) -> Tensor | None:
        """The loss that each member's step returned, if it returned one."""
        self.gather()
        with self._running():
            if not is_stacked:  # a step that changes its batch in place must not change the data
                batch = _on_tensors(torch.clone, batch)
            batch = self._transferred(batch, is_stacked)
            self.first.call("on_validation_batch_start", batch, index)
            with forward_context(self._precision, self._device):
                output = self.first.run_step("validation_step", batch, index)
            self.first.call("on_validation_batch_end", output, batch, index)
            loss = _loss_in(output)
            if loss is not None:
                self._size_of_batch()
            return None if loss is None else stacked(loss, self.size)

    @contextmanager
    def _running(self) -> Iterator[None]:
        self.first.log_in_step, self.batch_size = self._add_to_log, None
        try:
            if self._state is None:
                with ChannelsLast() if self._has_cpu_convolutions else nullcontext():
                    yield
                return
            self._operations.trace.clear()
            before = python_random_state()
            with (
                vmap_scope(self.size, self._randomness),
                self._foreign_calls,
                self._operations,
            ):
                yield
            if python_random_state() != before:
                raise NotStackable(
                    "the step draws from random or numpy.random, once for all members"
                    + place_of(self.first.module.training_step)
                )
        finally:
            self.first.log_in_step = self._batch = None

    def _transferred(self, batch: Any, is_stacked: bool) -> Any:
        before, transfer, after = self._batch_hooks
        if is_stacked and self._state is not None:
            batch = _on_tensors(batched, batch)
        if self._precision == "64-true":
            batch = _on_leaves(batch, self.size, _DOUBLE.convert_input)
        batch = before(batch, 0) if before else batch
        if transfer:
            batch = transfer(batch, self._device, 0)
        elif self._device.type != "cpu":
            batch = _on_leaves(
                batch, self.size, lambda leaf: move_data_to_device(leaf, self._device)
            )
        self._batch = after(batch, 0) if after else batch
        return self._batch

    def _backward(self, loss: Tensor) -> None:
        if self._precision == "16-mixed":
            scales = torch.tensor([member.loss_scale.scale for member in self.members]).to(
                loss.device
            )
            loss = loss * (scales[0] if self._state is None else batched(stacked(scales, 1)[0]))
        self.first.call("on_before_backward", loss)
        with _outside_the_step():
            losses = stacked(loss, self.size)
            losses.backward(torch.ones_like(losses))
        self.first.call("on_after_backward")

    def _update(self, optimizer: JointOptimizer | None, index: int) -> None:
        stepping = None
        if optimizer is not None and self._precision == "16-mixed":
            with _outside_the_step():
                stepping = optimizer.unscale()
        self._call_with_optimizer("on_before_optimizer_step")
        self._progress.step += 1
        if optimizer is not None:
            with _outside_the_step():
                optimizer.step(stepping)
                self._step_schedulers("step", index + 1)
                if index + 1 == self._progress.n_batches:
                    self._step_schedulers("epoch", self._progress.epoch + 1)

    def _step_schedulers(self, interval: str, count: int) -> None:
        if any(config.interval == interval for config in self.first.trainer.lr_scheduler_configs):
            for member in self.members:
                member.step_schedulers(interval, count, on_plateau=False)

    def _call_with_optimizer(self, hook: str) -> None:
        if self.first.listeners(hook):
            self.first.call(hook, combine([member.optimizer for member in self.members]))

    def _joint_optimizer(self) -> JointOptimizer:
        links = None if self._state is None else self._state.links
        known, self._optimizer_signature = self._optimizer_signature, None
        if self._optimizer is None or (
            known is not None
            and not (known == self._optimizer.signature() and self._optimizer.fits(links))
        ):
            self._optimizer = JointOptimizer(self.members, links)
        return self._optimizer

    def _size_of_batch(self) -> Any:
        if self.batch_size is None:
            self.batch_size = extract_batch_size(self._batch)
        return self.batch_size

    def _add_to_log(self, hook: str, call: LogCall) -> None:
        metrics: Sequence[Any] = ()
        if isinstance(metric := call.value, Metric) and self._state is None:
            metrics, call = [metric], call._replace(value=metric._forward_cache)
        elif isinstance(metric, Metric):
            if id(metric) not in self._metrics.members_of:
                raise NotStackable(
                    f"the step logs {call.name!r}, a metric that is not the module's"
                )
            metrics = self._metrics.members_of[id(metric)]
            call = call._replace(value=self._metrics.last_values.get(id(metric)))
        elif call.on_epoch and call.batch_size is None:
            call = call._replace(batch_size=self._size_of_batch())
        with _outside_the_step():
            self.log.add(hook, call, metrics)


_DOUBLE = DoublePrecision()


@contextmanager
def _outside_the_step() -> Iterator[None]:
    with torch._C.DisableTorchFunction(), temporarily_clear_interpreter_stack():
        yield


def _on_tensors(convert: Callable[[Tensor], Tensor], batch: Any) -> Any:
    """The usual list of tensors is not worth a walk through a pytree in every step."""
    if type(batch) is list and all(type(part) is Tensor for part in batch):
        return [convert(part) for part in batch]
    return tree_map_only(Tensor, convert, batch)


def _on_leaves(batch: Any, size: int, convert: Any) -> Any:
    def on_leaf(leaf: Any) -> Any:
        return (
            member_by_member(size, convert, leaf) if isinstance(leaf, PerMember) else convert(leaf)
        )

    return tree_map(on_leaf, batch)


def _loss_in(output: Any) -> Tensor | None:
    """A metric's value may be the loss, and is computed now."""
    if isinstance(output, Mapping):
        output = output.get("loss", output.get("val_loss"))
    if isinstance(output, PerMember):
        output = combine(output.member_values)
    is_loss = isinstance(output, Tensor) and output.numel() == 1
    return (output.reshape(()) if output.ndim else output) if is_loss else None
