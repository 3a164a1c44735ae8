"""The user's own `training_step` and `validation_step`, run for all members at once by vmap."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any, NamedTuple

import lightning as L
import torch
from lightning.fabric.utilities import move_data_to_device
from lightning.pytorch.plugins.precision import DoublePrecision, MixedPrecision, Precision
from torch import Tensor, nn
from torch.func import functional_call, vmap
from torch.nn.attention import SDPBackend, sdpa_kernel
from torch.utils._pytree import tree_map, tree_map_only

from cheap_ensemble._torch import is_out_of_memory
from cheap_ensemble.training.job import (
    Job,
    Logged,
    StackingError,
    TrainerStub,
    attributes,
    first_difference,
    python_random_state,
    returned_loss,
    shared_state,
)
from cheap_ensemble.training.stacked._stack import Stack


class StepResult(NamedTuple):
    """Each tensor has one entry per member."""

    loss: Tensor | None
    logged: dict[str, Logged]


def precision_plugin(precision: str, device: torch.device) -> Precision:
    if precision == "bf16-mixed":
        return MixedPrecision("bf16-mixed", device.type)
    return DoublePrecision() if precision == "64-true" else Precision()


@contextmanager
def failures_as_stacking_errors() -> Iterator[None]:
    """A step that fails here goes to the sequential engine, which reports a true bug as such."""
    try:
        yield
    except StackingError:
        raise
    except Exception as error:
        if is_out_of_memory(error):
            raise
        text = " ".join(str(error).split())
        if "data-dependent control flow" in text or ".item()" in text:
            raise StackingError("the step branches on data or reads a tensor's value") from error
        raise StackingError(f"the step raised {type(error).__name__}: {text[:150]}") from error


@contextmanager
def python_state_unchanged(module: nn.Module) -> Iterator[None]:
    before = attributes(module) | shared_state(module)
    yield
    try:
        changed = first_difference(before, attributes(module) | shared_state(module))
    except RuntimeError:  # a batched tensor, which cannot be read, was kept
        changed = "a tensor"
    if changed is not None:
        raise StackingError(f"the step keeps Python state in {changed.removeprefix('network.')}")


@contextmanager
def python_random_unused() -> Iterator[None]:
    before = python_random_state()
    yield
    if python_random_state() != before:
        raise StackingError("the step draws from random or numpy.random, once for all members")


class VmappedSteps:
    def __init__(
        self, job: Job, template: L.LightningModule, stack: Stack, stub: TrainerStub
    ) -> None:
        self._stack, self._stub, self._template = stack, stub, template
        self._accumulate = job.recipe.accumulate_grad_batches
        self._precision = precision_plugin(job.recipe.precision, stack.device)
        self._runner = _Runner(template, stub)
        self.randomness = "different"
        for part in template.modules():
            if isinstance(part, nn.Embedding) and type(part).forward is nn.Embedding.forward:
                vars(part)["forward"] = partial(_embed, part)

    def watching(self) -> Any:
        return python_state_unchanged(self._template)

    def train(self, batch: Any, index: int) -> StepResult:
        """Add the batch's gradients to the stack's."""
        with failures_as_stacking_errors():
            result = self._run(batch, index, shared_batch=False)
            if result.loss is None:
                raise StackingError("training_step returned no scalar loss")
            (result.loss.sum() / self._accumulate).backward()
        return result._replace(loss=result.loss.detach())

    def zero_grad(self) -> None:
        for tensor in self._stack.tensors.values():
            tensor.grad = None

    def validate(self, batch: Any, index: int) -> StepResult:
        with failures_as_stacking_errors(), torch.no_grad(), self._validating():
            batch = move_data_to_device(batch, self._stack.device)
            return self._run(batch, index, shared_batch=True)

    def _run(self, batch: Any, index: int, shared_batch: bool) -> StepResult:
        def one_member(tensors: dict[str, Tensor], batch: Any) -> dict[str | None, Tensor]:
            if shared_batch:  # a step that changes its batch in place must not change the data
                batch = tree_map_only(Tensor, torch.clone, batch)
            slots = {f"module.{slot}": tensors[name] for slot, name in self._stack.slots.items()}
            given = dict(slots)
            output = functional_call(self._runner, slots, (batch, index), tie_weights=False)
            for slot, tensor in slots.items():
                if tensor is not given[slot]:
                    raise StackingError(f"the step keeps Python state in {slot.partition('.')[2]}")
            values: dict[str | None, Tensor] = {
                name: entry.value.reshape(()) for name, entry in self._stub.logged.items()
            }
            return values if (loss := returned_loss(output)) is None else values | {None: loss}

        batch = self._precision.convert_input(batch)
        axes = None if shared_batch else tree_map(lambda v: 0 if type(v) is Tensor else None, batch)
        with python_random_unused(), self._precision.forward_context():
            if self._stack.size == 1:  # vmap would only rule out torch's fastest kernels
                tensors = {name: tensor.squeeze(0) for name, tensor in self._stack.tensors.items()}
                own = batch if shared_batch else tree_map_only(Tensor, lambda t: t[0], batch)
                values = {name: value[None] for name, value in one_member(tensors, own).items()}
            else:
                with _batchable_attention():
                    run = vmap(one_member, (0, axes), randomness=self.randomness)
                    values = run(self._stack.tensors, batch)
        logged = self._stub.logged
        return StepResult(
            values.get(None), {n: entry._replace(value=values[n]) for n, entry in logged.items()}
        )

    @contextmanager
    def _validating(self) -> Iterator[None]:
        modes = [(part, part.training) for part in self._template.modules()]
        self._template.eval()
        self._stub.training, self._stub.validating = False, True
        try:
            yield
        finally:
            self._stub.training, self._stub.validating = True, False
            for part, training in modes:
                part.training = training


class _Runner(nn.Module):
    """functional_call calls `forward`, and a step is what must run."""

    def __init__(self, module: L.LightningModule, stub: TrainerStub) -> None:
        super().__init__()
        self.module, self.step = module, stub.step

    def forward(self, batch: Any, index: int) -> Any:
        return self.step(batch, index)


def _embed(layer: nn.Embedding, indices: Tensor) -> Tensor:
    # vmap's own rule joins the members' tables into one: it honours padding_idx for the first
    # member alone, and an index past the end reads the next member's rows.
    vectors = layer.weight.index_select(0, indices.reshape(-1)).view(*indices.shape, -1)
    if layer.padding_idx is None:
        return vectors
    return torch.where((indices == layer.padding_idx)[..., None], vectors.detach(), vectors)


@contextmanager
def _batchable_attention() -> Iterator[None]:
    """The fused attention kernels have no batching rules."""
    with ExitStack() as stack:
        stack.callback(
            torch.backends.mha.set_fastpath_enabled, torch.backends.mha.get_fastpath_enabled()
        )
        torch.backends.mha.set_fastpath_enabled(False)
        stack.enter_context(sdpa_kernel(SDPBackend.MATH))
        yield
