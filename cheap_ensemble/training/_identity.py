"""What makes two jobs the same job, so that resuming and extending never mix two of them."""

import hashlib
import math
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import lightning as L
import numpy as np
import torch
from lightning.pytorch.callbacks import EarlyStopping, ProgressBar
from torch import Tensor
from torch.utils._pytree import tree_leaves
from torch.utils.data import DataLoader

from cheap_ensemble.plan import Member
from cheap_ensemble.training._batches import Schedule, fetch
from cheap_ensemble.training._data import Source, TensorBatches, read_loader
from cheap_ensemble.training._factory import with_layers
from cheap_ensemble.training._guest import seed_globals
from cheap_ensemble.training._job import Job, users_model
from cheap_ensemble.training._optimizers import read_optimizers
from cheap_ensemble.training._stand_in import StandIn
from cheap_ensemble.training._tree import as_bytes
from cheap_ensemble.training._watch import returned_loss

_LAZY_ROWS_SAMPLED = 8
_RECIPE = (
    *("max_epochs", "max_steps", "patience", "precision"),
    *("gradient_clip_val", "gradient_clip_algorithm", "accumulate_grad_batches"),
)
_STOPPING = ("monitor", "patience", "min_delta", "mode", "stopping_threshold")
# These change an optimiser's speed, not its result.
_IMPLEMENTATION = {"params", "param_names", "foreach", "fused", "capturable", "differentiable"}


def describe_job(job: Job) -> dict[str, Any]:
    """JSON settings. The number of resamples is left out: a larger one continues the same job."""
    plan, source = job.plan, job.source
    return {
        "seed": plan.seed,
        "n_members": plan.n_members,
        "members_per_resample": plan.members_per_resample,
        "resampling": plan.resampling.describe(),
        "data": _describe_rows(source),
        "val_data": _describe_validation(job.validation),
        "batch_size": source.batch_size,
        "shuffle": source.shuffle,
        "drop_last": source.drop_last,
        **{name: getattr(job.recipe, name) for name in _RECIPE},
        "callbacks": [
            _describe_callback(c) for c in job.recipe.callbacks if not isinstance(c, ProgressBar)
        ],
        **_describe_model(job),
    }


def check_same_job(earlier: Mapping[str, Any], now: Mapping[str, Any], problem: str) -> None:
    now = _flatten(now)
    differences = [
        f"{name} was {_brief(value)} and is now {_brief(now[name])}"
        for name, value in _flatten(earlier).items()
        if name in now and not _same(value, now[name])
    ]
    if differences:
        raise ValueError(f"{problem}: {'; '.join(differences)}")


def _flatten(settings: Mapping[str, Any]) -> dict[str, Any]:
    """Optimiser options count one by one, so that one added by a later torch changes nothing."""
    flat = dict(settings)
    for number, group in enumerate(flat.pop("optimizer options", None) or ()):
        flat |= {f"the optimizer's {name} in group {number}": v for name, v in group.items()}
    return flat


def _same(earlier: Any, now: Any) -> bool:
    if isinstance(earlier, dict) and isinstance(now, dict) and "about" in earlier:
        # Computed values, which other hardware rounds differently.
        pairs = zip(earlier["about"], now["about"], strict=False)
        return all(math.isclose(a, b, rel_tol=1e-4, abs_tol=1e-6) for a, b in pairs)
    return bool(earlier == now)


def _brief(value: Any) -> str:
    text = str(value["about"] if isinstance(value, dict) and "about" in value else value)
    return text if len(text) <= 120 else f"{text[:120]}..."


def _describe_model(job: Job) -> dict[str, Any]:
    """By behaviour, not by source: a reformatted or moved factory is the same factory."""
    member = Member(0, 0)
    module = with_layers(job, job.build(member))
    model = users_model(module)
    weights = [p.detach() for p in model.parameters() if not torch.nn.parameter.is_lazy(p)]
    layers = [
        f"{type(part).__name__}({getattr(part, 'p', '')})".removesuffix("()")
        for part in model.modules()
        if type(part).__module__.startswith("torch.nn")
    ]
    shapes = [(*weight.shape, weight.requires_grad) for weight in weights]
    described: dict[str, Any] = {
        "model": f"{sum(w.numel() for w in weights)} parameters, layers {_digest(layers, shapes)}",
        "model's initial weights": _about(sum(w.flatten()[:64].abs().sum() for w in weights)),
        "model's hyperparameters": _plain_values(getattr(model, "hparams", {})),
    }
    if job.objective is not None:
        loss = job.objective[0]
        described["loss"] = getattr(loss, "__name__", type(loss).__name__)
    schedule = Schedule(job.plan, job.source, [member])
    stand_in = StandIn(module, job, len(schedule))
    # What needs a real Trainer, or a GPU, cannot be described, and is left out of the comparison.
    with suppress(Exception):
        optimizers, schedules = read_optimizers(module.configure_optimizers())
        kinds = [*optimizers, *(scheduled.scheduler for scheduled in schedules)]
        described["optimizer"] = [type(kind).__name__ for kind in kinds]
        groups = [group for optimizer in optimizers for group in optimizer.param_groups]
        groups += [{**s.scheduler.state_dict(), **s._asdict()} for s in schedules]
        described["optimizer options"] = [_plain_values(group) for group in groups]
    if job.source.tensors is not None:
        with suppress(Exception), torch.no_grad():
            module.eval()
            rows = job.source.indices[: min(job.source.batch_size, _LAZY_ROWS_SAMPLED)]
            loss_value = returned_loss(stand_in.step(fetch(job.source, (rows, 0)), 0))
            described["model's first loss"] = _about(loss_value)
    return described


def _about(value: Any) -> dict[str, list[float]]:
    return {"about": [float(value)] if math.isfinite(value) else []}


def _plain_values(options: Mapping[str, Any]) -> dict[str, str]:
    def is_plain(value: Any) -> bool:
        if isinstance(value, list | tuple):
            return all(map(is_plain, value))
        if isinstance(value, dict):
            return all(map(is_plain, value.values()))
        return isinstance(value, int | float | str | None)

    return {
        str(name): repr(value)
        for name, value in options.items()
        if name not in _IMPLEMENTATION and is_plain(value)
    }


def _describe_callback(callback: L.Callback) -> str:
    name = type(callback).__name__
    if isinstance(callback, EarlyStopping):
        return f"{name}({', '.join(f'{key}={getattr(callback, key)}' for key in _STOPPING)})"
    return name


def _describe_validation(validation: Any) -> Any:
    if isinstance(validation, TensorBatches):
        return _describe_rows(validation.source)
    if isinstance(validation, DataLoader):
        with suppress(TypeError, ValueError):
            return _describe_rows(read_loader("val_data", validation))
    if isinstance(validation, list | tuple):
        return [_describe_validation(loader) for loader in validation]
    return None if validation is None else type(validation).__name__


def _describe_rows(source: Source) -> str:
    """Data in memory is hashed whole. Of lazy data a few rows are, with its per-row tables."""
    if source.tensors is not None:
        blocks = np.split(source.indices, range(2**16, len(source), 2**16))
        parts = (tensor[block] for tensor in source.tensors for block in blocks)
        return f"{len(source)} rows, hash {_digest(parts)}"
    picks = np.linspace(0, len(source) - 1, min(_LAZY_ROWS_SAMPLED, len(source))).astype(int)
    samples = set()
    for _ in range(2):
        seed_globals(0)
        samples.add(
            _digest(tree_leaves([source.dataset[i] for i in source.indices[picks].tolist()]))
        )
    # A data set with a generator of its own gives other values each time.
    sample = samples if len(samples) == 1 else ()
    n_rows = len(source.dataset)  # type: ignore[arg-type]
    tables = [
        value
        for value in getattr(source.dataset, "__dict__", {}).values()
        if type(value) in (Tensor, np.ndarray) and value.shape[:1] == (n_rows,)
    ]
    return f"{len(source)} rows, hash {_digest(sample, tables, [source.indices])}"


def _digest(*collections: Any) -> str:
    digest = hashlib.sha256()
    for collection in collections:
        for item in collection:
            if isinstance(item, Tensor):
                digest.update(as_bytes(item.to_dense()))
            elif isinstance(item, np.ndarray) and item.dtype != object:
                digest.update(np.ascontiguousarray(item).view(np.uint8).data)
            elif isinstance(item, str | int | float | tuple | np.generic):
                digest.update(str(item).encode())
    return digest.hexdigest()[:16]
