"""From the arguments that say where to train, to the workers there."""

from collections.abc import Iterator
from contextlib import contextmanager

import lightning as L

from cheap_ensemble._checks import check_choice
from cheap_ensemble.training.workers._local import LocalWorkers
from cheap_ensemble.training.workers._processes import ProcessWorkers
from cheap_ensemble.training.workers._tasks import Workers


@contextmanager
def open_workers(
    lightning: L.Trainer, ray: bool | str, accelerator: str, devices: object
) -> Iterator[Workers]:
    """`lightning` has read the accelerator and devices, unless Ray is to provide them."""
    if ray:
        from cheap_ensemble.training.workers._ray import ray_workers

        check_choice("accelerator", accelerator, ("auto", "cpu", "gpu", "cuda"))
        with ray_workers(ray if isinstance(ray, str) else None, accelerator, devices) as workers:
            yield workers
    elif lightning.num_devices > 1:
        yield ProcessWorkers(lightning.strategy.parallel_devices)  # type: ignore[attr-defined]
    else:
        yield LocalWorkers(lightning.strategy.root_device)
