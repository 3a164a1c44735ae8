"""The switches of a process that change what torch computes, for sending to its workers."""

from typing import NamedTuple

import torch


class TorchSettings(NamedTuple):
    default_dtype: torch.dtype
    deterministic: bool
    deterministic_warns_only: bool
    matmul_precision: str | None
    cudnn_tf32: bool | None
    cudnn_benchmark: bool
    cudnn_deterministic: bool

    @classmethod
    def read(cls) -> "TorchSettings":
        cudnn = torch.backends.cudnn
        try:
            matmul_precision, cudnn_tf32 = torch.get_float32_matmul_precision(), cudnn.allow_tf32
        except RuntimeError:  # they were set for single backends, and have no one value
            matmul_precision, cudnn_tf32 = None, None
        return cls(
            torch.get_default_dtype(),
            torch.are_deterministic_algorithms_enabled(),
            torch.is_deterministic_algorithms_warn_only_enabled(),
            matmul_precision,
            cudnn_tf32,
            cudnn.benchmark,
            cudnn.deterministic,
        )

    def apply(self) -> None:
        if self == self.read():
            return
        cudnn = torch.backends.cudnn
        torch.set_default_dtype(self.default_dtype)
        torch.use_deterministic_algorithms(
            self.deterministic, warn_only=self.deterministic_warns_only
        )
        if self.matmul_precision is not None:
            torch.set_float32_matmul_precision(self.matmul_precision)
            cudnn.allow_tf32 = bool(self.cudnn_tf32)
        cudnn.benchmark, cudnn.deterministic = self.cudnn_benchmark, self.cudnn_deterministic
