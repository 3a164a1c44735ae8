"""Noticing a host whose weights were loaded or set after it was built."""

import zlib
from pathlib import Path
from typing import Any

import numpy as np
import torch
from scipy.stats import ks_2samp
from torch import Tensor, nn
from torch.nn.parameter import is_lazy

from cheap_ensemble._torch import is_lightning
from cheap_ensemble._warn import warn
from cheap_ensemble.callback._differences import plain_name

_MOST_VALUES_COMPARED = 4096
# Small enough that a model with thousands of tensors draws no false alarm.
_UNLIKE_P_VALUE, _ALIKE_P_VALUE = 1e-10, 1e-3


def loaded_tensor(host: nn.Module, first: nn.Module, second: nn.Module) -> str | None:
    """The name of a tensor that the host cannot have got as the two fresh models got theirs."""
    ones, others = _tensors(first), _tensors(second)
    for name, value in _tensors(host).items():
        one, other = ones.get(name), others.get(name)
        if one is None or other is None or not value.shape == one.shape == other.shape:
            continue
        if torch.equal(one, other):
            if not torch.allclose(value.to(one), one, rtol=1e-2, equal_nan=True):
                return name
        elif _was_written_to(value, one, other) or _is_distributed_otherwise(value, one, other):
            return name
    return None


def warn_of_another_runs_checkpoint(trainer: Any, shared_start: bool) -> None:
    """Members repeat a resumed run from its start, which is right only if it was this run."""
    if trainer.ckpt_path is None or not trainer.global_step:
        return
    folders = [getattr(c, "dirpath", None) for c in trainer.checkpoint_callbacks]
    is_from_elsewhere = _without_version(Path(trainer.ckpt_path).parent) not in [
        _without_version(Path(folder)) for folder in folders if folder
    ]
    if (shared_start and is_from_elsewhere) or not _steps_fit_the_epochs(trainer):
        warn(
            f"ckpt_path={str(trainer.ckpt_path)!r} may be from another run. The members do not "
            "start from it, and train for all the epochs, which is right only if it resumes this "
            "run. To fine-tune a checkpoint, load its weights into the model, leave out ckpt_path "
            "and pass shared_start=True"
        )


def _without_version(folder: Path) -> list[str]:
    """A logger gives a resumed run the next version."""
    return [part for part in folder.resolve().parts if not part.startswith("version_")]


def _steps_fit_the_epochs(trainer: Any) -> bool:
    """Whether this run's data would have taken the checkpoint's steps in its epochs."""
    varies = any(
        is_lightning(c, "callbacks.GradientAccumulationScheduler") for c in trainer.callbacks
    )
    if varies or not trainer.lightning_module.automatic_optimization:
        return True
    per_epoch = -(-trainer.num_training_batches // trainer.accumulate_grad_batches)
    if not 0 < per_epoch < float("inf"):
        return True
    return bool(abs(trainer.global_step / per_epoch - trainer.current_epoch) <= 1)


def fingerprint(model: nn.Module) -> int:
    return zlib.crc32(b"".join(_sample(tensor).tobytes() for tensor in _tensors(model).values()))


def _tensors(model: nn.Module) -> dict[str, Tensor]:
    return {
        plain_name(name): value
        for name, value in model.state_dict(keep_vars=True).items()
        if isinstance(value, Tensor) and _has_plain_values(value)
    }


def _has_plain_values(tensor: Tensor) -> bool:
    is_special = is_lazy(tensor) or tensor.is_meta or tensor.is_quantized
    return not is_special and tensor.layout is torch.strided


def _was_written_to(value: Tensor, one: Tensor, other: Tensor) -> bool:
    """torch counts writes in place, as by `load_state_dict`. Unpickling makes one."""
    return not value.is_inference() and value._version > max(one._version, other._version, 1)


def _is_distributed_otherwise(value: Tensor, one: Tensor, other: Tensor) -> bool:
    """For what the count misses: assigned weights, and a model that was copied or unpickled."""
    if not value.is_floating_point() or value.numel() < 2:
        return False
    own, first, second = map(_sample, (value, one, other))
    if ks_2samp(own, np.concatenate([first, second]), method="asymp").pvalue >= _UNLIKE_P_VALUE:
        # A few large weights among many unchanged ones hardly move the distribution.
        typical = np.abs(np.concatenate([first, second])).max()
        return len(own) >= 16 and bool(np.abs(own).max() > 5 * typical)
    return bool(ks_2samp(first, second, method="asymp").pvalue > _ALIKE_P_VALUE)


def _sample(tensor: Tensor) -> np.ndarray:
    flat = tensor.detach().reshape(-1)
    sample = flat[:: -(-len(flat) // _MOST_VALUES_COMPARED) or 1].cpu()
    return sample.real.double().numpy()
