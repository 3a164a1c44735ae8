"""Import this for DEVICE, a pretend accelerator that Lightning knows as accelerator="pretend".

It is host memory with CUDA's rule against mixing devices. It does not model GradScaler, cuDNN,
fused kernels or a device's generator. Importing it changes torch for the whole process.
"""

import os
import types

import torch
from lightning.pytorch.accelerators import Accelerator, AcceleratorRegistry
from lightning.pytorch.strategies import SingleDeviceStrategy
from lightning.pytorch.trainer.connectors.accelerator_connector import _AcceleratorConnector

torch.ops.load_library(os.environ["PRETEND_DEVICE_LIBRARY"])
torch.utils.rename_privateuse1_backend("pretend")
_module = types.ModuleType("pretend")
vars(_module).update(
    is_available=lambda: True,
    is_initialized=lambda: True,
    current_device=lambda: 0,
    device_count=lambda: 1,
    _is_in_bad_fork=lambda: False,
    manual_seed_all=lambda seed: None,
)
torch._register_device_module("pretend", _module)
DEVICE = torch.device("pretend", 0)


class Pretend(Accelerator):
    setup_device = teardown = lambda *args: None
    parse_devices = staticmethod(lambda devices: devices)
    get_parallel_devices = staticmethod(lambda devices: [DEVICE])
    auto_device_count = staticmethod(lambda: 1)
    is_available = staticmethod(lambda: True)
    name = staticmethod(lambda: "pretend")


AcceleratorRegistry.register("pretend", Pretend)
_choose = _AcceleratorConnector._choose_strategy
_AcceleratorConnector._choose_strategy = lambda self: (
    SingleDeviceStrategy(DEVICE) if self._accelerator_flag == "pretend" else _choose(self)
)


def _batch_norm(x, weight, bias, mean, variance, *options):
    """Its schema does not say that it writes the running statistics, so the fallback drops them."""
    host = [None if t is None else t.cpu() for t in (x, weight, bias, mean, variance)]
    outputs = torch.native_batch_norm(*host, *options)
    for own, updated in zip((mean, variance), host[3:], strict=True):
        if own is not None and options[0]:
            own.data.copy_(updated)
    return tuple(t.to(DEVICE) for t in outputs)


_kernels = torch.library.Library("aten", "IMPL")
_kernels.impl("native_batch_norm", _batch_norm, "PrivateUse1")
# As between the CPU and CUDA, moving a module keeps its Parameter objects, and so its tied weights.
for _key in ("PrivateUse1", "AutogradPrivateUse1"):
    _kernels.impl("_has_compatible_shallow_copy_type", lambda tensor, other: True, _key)
