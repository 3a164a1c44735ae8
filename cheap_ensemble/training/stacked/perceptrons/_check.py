"""Whether a job may train on the perceptron path."""

import logging
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader, IterableDataset, SequentialSampler

from cheap_ensemble._torch import BATCH_HOOKS, is_out_of_memory, overrides
from cheap_ensemble.perceptron import HEIGHTS, recognise_network
from cheap_ensemble.training.data import TensorBatches, quickest_batches
from cheap_ensemble.training.job import (
    Job,
    StackingError,
    Supervised,
    attributes,
    draws_rows_at_random,
    first_difference,
    python_random_state,
    shared_state,
)
from cheap_ensemble.training.stacked.perceptrons._alike import read_alike
from cheap_ensemble.training.stacked.perceptrons._comparison import compare
from cheap_ensemble.training.stacked.perceptrons._sizing import PerceptronStacking

# Beyond this many weights in a layer, which no longer fit the cache, BLAS is faster.
_LARGEST_IN_KERNEL = 2**18

_log = logging.getLogger("cheap_ensemble")


def check_perceptron(
    job: Job, modules: Sequence[nn.Module], batches: Sequence[Any], device: torch.device
) -> PerceptronStacking | None:
    """How to stack the job, or None. `modules` are trial members, with a batch each."""
    try:
        return _check(job, modules, batches[0], device)
    except Exception as reason:  # a true fault comes up again on the engine that takes the job
        if not is_out_of_memory(reason):
            _log.debug("cheap_ensemble: not trained as a plain perceptron, because %s.", reason)
        return None


def _check(
    job: Job, modules: Sequence[Any], batch: Any, device: torch.device
) -> PerceptronStacking | None:
    module, recipe = modules[0], job.recipe
    if type(module) is not Supervised or recipe.accumulate_grad_batches > 1:
        return None
    dtypes = {parameter.dtype for parameter in module.parameters()}
    is_exact = dtypes in ({torch.float32}, {torch.float64})
    if recipe.precision not in ("32-true", "64-true") or not is_exact:
        return None
    validation = quickest_batches(job.validation)
    is_fixed = isinstance(validation, TensorBatches | None)
    if isinstance(validation, list | tuple | dict) or (
        job.datamodule is not None and _has_batch_hooks(job)
    ):
        return None
    if recipe.can_stop_early and not is_fixed and _loads_at_random(validation):
        return None
    if not isinstance(batch, list | tuple) or len(batch) != 2:
        return None
    x, y = batch
    if type(x) is not Tensor or not x.is_floating_point():
        return None
    before = _python_state(module)
    values = [parameter.detach().clone() for parameter in module.parameters()]
    tensors = read_alike(modules).tensors[0]
    network = recognise_network(module.network, module.loss, x[:2].to(next(module.parameters())))
    if network is None:
        return None
    itemsize = 8 if recipe.precision == "64-true" else dtypes.pop().itemsize
    on_cpu = device.type == "cpu" and all(t.is_cpu for t in job.source.tensors or batch)
    largest = max(tensor.numel() for tensor in tensors.values())
    uses_kernel = on_cpu and itemsize == 4 and largest <= _LARGEST_IN_KERNEL
    compare(module, network, tensors, batch, uses_kernel)
    if (name := first_difference(before, _python_state(module))) is not None:
        raise StackingError(f"its step or optimiser factory changes {name}")
    if not all(map(torch.equal, values, module.parameters())):
        raise StackingError("the optimiser factory changes weights")
    weights = itemsize * sum(tensor.numel() for tensor in tensors.values())
    width = network.widths[0] + 2 * sum(network.widths[1:])
    width += 2 * tensors[HEIGHTS].numel() if network.has_curves else 0
    in_memory = job.source.tensors is not None and is_fixed and job.source.sampler is None
    state = 4 * weights + x.nbytes + y.nbytes
    return PerceptronStacking(network, state, len(x) * width * itemsize, in_memory, uses_kernel)


def _python_state(module: nn.Module) -> dict[str, Any]:
    generators = python_random_state(), torch.get_rng_state().numpy().tobytes()
    return attributes(module) | shared_state(module) | {"a random generator": generators}


def _has_batch_hooks(job: Job) -> bool:
    return any(overrides(job.datamodule, hook) for hook in BATCH_HOOKS)


def _loads_at_random(validation: Any) -> bool:
    """Members must not stop on one shared draw of random validation data."""
    if type(validation) is not DataLoader or validation.batch_size is None:
        return True
    if isinstance(validation.dataset, IterableDataset):
        return False
    if validation.drop_last and not isinstance(validation.sampler, SequentialSampler):
        return True
    return draws_rows_at_random(validation)
