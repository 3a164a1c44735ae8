"""From the arguments that say where to train, to the workers there."""

from contextlib import ExitStack
from functools import cached_property
from typing import Any

import torch
from lightning.pytorch.accelerators import CUDAAccelerator, MPSAccelerator, XLAAccelerator
from lightning.pytorch.strategies import SingleDeviceStrategy

from cheap_ensemble._checks import check_choice
from cheap_ensemble.training.job import idle_trainer
from cheap_ensemble.training.workers._local import LocalWorkers
from cheap_ensemble.training.workers._processes import ProcessWorkers
from cheap_ensemble.training.workers._tasks import Workers


class Placement(ExitStack):
    """Reads `accelerator`, `devices` and `ray`. Ray starts when first needed, and stops on exit."""

    def __init__(self, accelerator: str, devices: Any, ray: bool | str) -> None:
        super().__init__()
        self._accelerator, self._asked_devices, self._ray = accelerator, devices, ray
        if ray:
            check_choice("accelerator", accelerator, ("auto", "cpu", "gpu", "cuda"))
            self._devices = [torch.device("cpu")]
        elif devices in ("auto", 1) and _means_cpu(accelerator):
            self._devices = [torch.device("cpu")]
        else:
            strategy = _DeviceListStrategy()
            idle_trainer(accelerator=accelerator, devices=devices, strategy=strategy)
            self._devices = strategy.parallel_devices

    @property
    def device(self) -> torch.device:
        """Where this process tries the model out."""
        return self._devices[0]

    def precision(self, asked: Any) -> str:
        """Lightning's name for the precision that the workers' devices will train in."""
        if asked is None:
            return "32-true"
        if self._ray and str(asked) in ("16", "16-mixed") and self._ray_uses_gpus():
            return "16-mixed"  # read for this process's CPU, it would turn into bf16-mixed
        accelerator = "cpu" if self._ray else self._accelerator
        return str(idle_trainer(accelerator=accelerator, devices=1, precision=asked).precision)

    @cached_property
    def workers(self) -> Workers:
        if self._ray:
            from cheap_ensemble.training.workers._ray import ray_workers

            address = self._ray if isinstance(self._ray, str) else None
            return self.enter_context(ray_workers(address, self._accelerator, self._asked_devices))
        if len(self._devices) > 1:
            return ProcessWorkers(self._devices)
        return LocalWorkers(self.device, may_start_processes=self._asked_devices == "auto")

    def _ray_uses_gpus(self) -> bool:
        if self._accelerator == "auto":
            return self.workers.uses_gpus  # type: ignore[attr-defined]
        return self._accelerator != "cpu"


def _means_cpu(accelerator: str) -> bool:
    """A Trainer would say the same, in 6 ms, which a small fit notices."""
    others = (CUDAAccelerator, MPSAccelerator, XLAAccelerator)
    return accelerator == "cpu" or (
        accelerator == "auto" and not any(kind.is_available() for kind in others)
    )


class _DeviceListStrategy(SingleDeviceStrategy):
    """Lightning fills in the devices. Its own choice for several, DDP, needs fork in a notebook."""

    def __init__(self) -> None:
        super().__init__()
        self.parallel_devices: list[torch.device] = []
