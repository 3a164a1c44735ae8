"""One step on throwaway members, stacked and alone, to show that stacking changes nothing."""

from collections.abc import Sequence
from typing import Any

import lightning as L
import torch
from lightning.fabric.utilities import move_data_to_device
from lightning.pytorch.utilities.model_helpers import is_overridden
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves, tree_map_only
from torchmetrics import Metric

from cheap_ensemble._torch import seed_globals
from cheap_ensemble.plan import Member
from cheap_ensemble.training.data import Schedule, TensorBatches, fetch, quickest_batches
from cheap_ensemble.training.job import (
    Job,
    LenientTrainerStub,
    StackingError,
    TrainerStub,
    attributes,
    returned_loss,
    shared_state,
    summary,
)
from cheap_ensemble.training.preflight._obstacles import check_no_obstacles
from cheap_ensemble.training.preflight._perceptron import recognise
from cheap_ensemble.training.stacked import (
    Perceptron,
    Stack,
    Stacking,
    VmappedSteps,
    failures_as_stacking_errors,
    named_tensors,
    precision_plugin,
    python_random_unused,
    python_state_unchanged,
    stack_batches,
    stackable_optimizer,
)

_TRIAL_MEMBERS = (Member(0, 0), Member(0, 1))
# A wrong batching rule is off by far more. Rounding that flips a ReLU must stay below it.
_TOLERANCE = {"bf16-mixed": 0.2, "32-true": 0.02, "64-true": 1e-6}


def check_stacking(job: Job, device: torch.device) -> Stacking:
    """Raise StackingError, with the reason, unless the job may be stacked."""
    modules = [job.build(member) for member in _TRIAL_MEMBERS]
    check_no_obstacles(job, modules[0])
    schedule = Schedule(job.plan, job.source, _TRIAL_MEMBERS)
    requests = schedule.requests(_TRIAL_MEMBERS, epoch=0)
    batches = [fetch(job.source, next(requests)) for _ in _TRIAL_MEMBERS]
    plugin = precision_plugin(job.recipe.precision, device)
    with failures_as_stacking_errors():
        for module in modules:
            plugin.convert_module(module)
        stubs = [TrainerStub(module.to(device), job, len(schedule)) for module in modules]
        _compare_optimizers(modules)
        batches = [move_data_to_device(batch, device) for batch in batches]
        with python_state_unchanged(modules[0]), python_random_unused():
            perceptron = recognise(job, modules[0], batches[0])
        stack = Stack(modules, device)
        weights = sum(tensor[0].nbytes for tensor in stack.tensors.values())
        inputs = sum(t.nbytes for t in tree_leaves(batches[0]) if isinstance(t, Tensor))
        state = 4 * weights + inputs
        if perceptron is not None:
            activations = _perceptron_activations(perceptron, stack, schedule.sizes[0])
            return Stacking(
                state, activations, job.validation is not None, perceptron, _all_in_memory(job)
            )

        steps = [_step_alone(job, *trio) for trio in zip(modules, stubs, batches, strict=True)]
        template = job.build(_TRIAL_MEMBERS[0])
        plugin.convert_module(template).to(device)
        _switch_off_dropout(template)
        stacked = VmappedSteps(job, template, stack, TrainerStub(template, job, len(schedule)))
        stacked.randomness = "same"
        seed_globals(0)
        with _NoPaddedEmbedding():
            losses = stacked.train(stack_batches(batches, device), 0).loss
    assert losses is not None
    for position, (module, (loss, _)) in enumerate(zip(modules, steps, strict=True)):
        _compare_step(module, loss, stack, losses[position], position, job)
    validates = _check_validation(job, modules[0], stacked, len(schedule))
    return Stacking(state, 2 * steps[0][1], validates)


def _check_validation(
    job: Job, module: L.LightningModule, stacked: VmappedSteps, n_batches: int
) -> bool:
    """Whether the stack validates. It may skip a step that only feeds unread metrics."""
    if job.validation is None or not is_overridden("validation_step", module):
        return False
    batch = next(iter(job.validation), None)
    if batch is None:
        return False
    try:
        with stacked.watching():
            stacked.validate(batch, 0)
    except StackingError as reason:
        if job.recipe.can_stop_early or not _validation_is_inert(job, module, batch, n_batches):
            raise StackingError(f"in validation, {reason}") from reason.__cause__
        return False
    return True


def _validation_is_inert(job: Job, module: L.LightningModule, batch: Any, n_batches: int) -> bool:
    metrics = tuple(f"{n}." for n, part in module.named_modules() if isinstance(part, Metric))

    def state() -> dict[str, Any]:
        tensors = {name: summary(tensor.data) for name, tensor in named_tensors(module)}
        everything = attributes(module) | shared_state(module) | tensors
        return {name: value for name, value in everything.items() if not name.startswith(metrics)}

    stub = LenientTrainerStub(module.eval(), job, n_batches)
    stub.training, stub.validating = False, True
    plugin, before = precision_plugin(job.recipe.precision, module.device), state()
    with failures_as_stacking_errors(), torch.no_grad(), plugin.forward_context():
        stub.step(plugin.convert_input(move_data_to_device(batch, module.device)), 0)
    return state() == before and not stub.was_asked


class _NoPaddedEmbedding(TorchFunctionMode):
    """vmap gets padding_idx wrong, and one batch without padding would not show it."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func is nn.functional.embedding and (kwargs or {}).get("padding_idx") is not None:
            raise StackingError("torch.vmap cannot batch F.embedding with a padding_idx")
        return func(*args, **(kwargs or {}))


def _all_in_memory(job: Job) -> bool:
    return job.source.tensors is not None and isinstance(
        quickest_batches(job.validation), TensorBatches | None
    )


def _perceptron_activations(perceptron: Perceptron, stack: Stack, n_rows: int) -> int:
    weights = [stack.tensors[layer.weight] for layer in perceptron.layers]
    widths = weights[0].shape[2] + 2 * sum(weight.shape[1] for weight in weights)
    return n_rows * widths * weights[0].element_size()


def _compare_optimizers(modules: Sequence[L.LightningModule]) -> None:
    settings = []
    for module in modules:
        before = _versions(module)
        optimizer, schedules = stackable_optimizer(module)
        if _versions(module) != before:
            raise StackingError("configure_optimizers freezes or changes weights")
        states = [scheduled.scheduler.state_dict() for scheduled in schedules]
        settings.append(summary([optimizer.state_dict()["param_groups"], states]))
    if settings[0] != settings[1]:
        raise StackingError("the optimiser's settings differ between members")


def _versions(module: nn.Module) -> list[Any]:
    return [(id(t), t.requires_grad, summary(t.data)) for _, t in named_tensors(module)]


def _switch_off_dropout(module: nn.Module) -> None:
    """Its masks follow memory layout, so they would differ even from one seed."""
    for part in module.modules():
        if isinstance(part, nn.modules.dropout._DropoutNd):
            part.p = 0.0
        elif isinstance(part, nn.MultiheadAttention):
            part.dropout = 0.0


def _step_alone(
    job: Job, module: L.LightningModule, stub: TrainerStub, batch: Any
) -> tuple[Tensor, int]:
    """The loss of an ordinary step, and the bytes of activations that it saved for backward."""
    plugin = precision_plugin(job.recipe.precision, module.device)
    saved: dict[int, int] = {}

    def measure(tensor: Tensor) -> Tensor:
        saved[tensor.data_ptr()] = tensor.nbytes
        return tensor.detach()

    _switch_off_dropout(module)
    batch = plugin.convert_input(tree_map_only(Tensor, torch.clone, batch))
    seed_globals(0)
    with (
        python_state_unchanged(module),
        python_random_unused(),
        torch.autograd.graph.saved_tensors_hooks(measure, lambda tensor: tensor),
        plugin.forward_context(),
    ):
        loss = returned_loss(stub.step(batch, 0))
    if loss is None:
        raise StackingError("training_step returned no scalar loss")
    (loss / job.recipe.accumulate_grad_batches).backward()
    for parameter in module.parameters():
        saved.pop(parameter.data_ptr(), None)
    return loss.detach(), sum(saved.values())


def _compare_step(
    module: nn.Module, loss: Tensor, stack: Stack, stacked_loss: Tensor, position: int, job: Job
) -> None:
    tolerance = _TOLERANCE[job.recipe.precision]
    gradients = [p.grad for p in module.parameters() if p.grad is not None]
    # A gradient that is zero in theory, as for a bias before BatchNorm, is all rounding.
    floor = 0.01 * float(torch.nn.utils.get_total_norm(gradients))
    pairs = [("the loss", loss, stacked_loss, 1e-3)]
    for name, alone in named_tensors(module):
        stacked = stack.tensors[stack.slots[name]]
        pairs.append((name, alone, stacked[position], 1e-3))
        if alone.is_leaf and (alone.grad is None) != (stacked.grad is None):
            raise StackingError(f"{name} gets a gradient on only one of the engines")
        if stacked.grad is not None and alone.grad is not None:
            pairs.append((f"the gradient of {name}", alone.grad, stacked.grad[position], floor))
    for what, expected, found, least in pairs:
        expected, found = (t.detach().cpu().double().nan_to_num(0, 0, 0) for t in (expected, found))
        if expected.shape != found.shape or (
            (expected - found).norm() > tolerance * (expected.norm() + least)
        ):
            raise StackingError(f"{what} comes out differently under torch.vmap")
