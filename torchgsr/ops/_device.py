"""Arithmetic that means the same on every device, whatever the caller's precision settings."""

from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch
from torch import Tensor


def has_values(tensor: Tensor) -> bool:
    """False for meta and fake tensors, which have a shape and a device but no numbers."""
    return not tensor.is_meta and type(tensor).__name__ != "FakeTensor"


def without_autocast(device: torch.device) -> AbstractContextManager[Any]:
    if torch.amp.is_autocast_available(device.type):
        return torch.autocast(device.type, enabled=False)
    return nullcontext()


def _float32_products_are_rounded(device: torch.device) -> bool:
    backend: Any = {"cuda": torch.backends.cuda, "cpu": torch.backends.mkldnn}.get(device.type)
    return backend is not None and backend.matmul.fp32_precision not in ("none", "ieee")


def exact_matmul(left: Tensor, right: Tensor) -> Tensor:
    """`left @ right` at full precision.

    TF32 is a process-wide switch that other threads may rely on, so it is sidestepped through
    float64 instead of being turned off.
    """
    with without_autocast(left.device):
        if left.dtype == torch.float32 and _float32_products_are_rounded(left.device):
            return (left.double() @ right.double()).float()
        return left @ right
