"""Arithmetic that means the same on every device, whatever the caller's precision settings."""

from collections.abc import Callable, Hashable
from contextlib import AbstractContextManager, nullcontext
from functools import wraps
from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad
from torch.utils.weak import WeakIdKeyDictionary

_MOST_CONSTANTS = 256  # Of one kind. Sizes come and go in a long-lived process.
_copies: Any = WeakIdKeyDictionary()


def has_values(tensor: Tensor) -> bool:
    """False for meta and fake tensors, which have a shape and a device but no numbers."""
    return not tensor.is_meta and type(tensor).__name__ != "FakeTensor"


def is_transformed(tensor: Tensor) -> bool:
    """Whether a `torch.func` transform has wrapped it."""
    return torch.func.debug_unwrap(tensor) is not tensor


def is_tracked(tensor: Tensor) -> bool:
    """Whether any kind of derivative may be asked of what is computed from it."""
    return (
        (tensor.requires_grad and torch.is_grad_enabled())
        or is_transformed(tensor)
        or forward_ad.unpack_dual(tensor).tangent is not None
    )


def read(tensor: Tensor, otherwise: float = 0) -> Any:
    """The values as lists, which waits for the device. A tensor with none gives `otherwise`."""
    if has_values(tensor):
        return tensor.detach().tolist()
    values: Any = otherwise
    for length in reversed(tensor.shape):
        values = [values] * length
    return values


def remembered(kept: dict[Any, Tensor], key: Hashable, like: Tensor, build: Any) -> Tensor:
    """`build()` on the device of `like`, and in its dtype unless it holds integers.

    An upload waits for the device, so it is done once and stored in `kept`.
    """
    key = key, like.device, like.dtype
    found = kept.get(key) if type(like).__name__ != "FakeTensor" else None
    if found is not None:
        return found
    with torch.inference_mode(False):  # Otherwise a later call could not save it for a gradient.
        found = torch.as_tensor(build(), device="cpu")
        found = found.to(like.dtype if found.is_floating_point() else found.dtype).to(like.device)
    if type(found) is Tensor and not is_transformed(found):
        if len(kept) >= _MOST_CONSTANTS:
            kept.clear()
        kept[key] = found
    return found


def constant(build: Callable[..., Any]) -> Callable[..., Tensor]:
    """Turns `build(*arguments)`, an array, into `build(like, *arguments)`, a remembered tensor."""
    kept: dict[Any, Tensor] = {}

    @wraps(build)
    def on_device(like: Tensor, *arguments: Hashable) -> Tensor:
        return remembered(kept, arguments, like, lambda: build(*arguments))

    return on_device


def moved(tensor: Tensor, like: Tensor) -> Tensor:
    """A user's tensor on the device of `like`, converted once for as long as it does not change."""
    dtype = like.real.dtype if tensor.is_floating_point() else tensor.dtype
    if (tensor.device, tensor.dtype) == (like.device, dtype):
        return tensor
    if (
        torch.compiler.is_compiling()
        or is_tracked(tensor)
        or tensor.is_inference()
        or not tensor.is_cpu
    ):
        return tensor.to(dtype).to(like.device)
    kept = _copies.setdefault(tensor, {})
    return remembered(kept, tensor._version, like.new_empty(0, dtype=dtype), tensor.clone)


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
    if torch.compiler.is_compiling():  # The switch cannot be traced.
        return left @ right
    with without_autocast(left.device):
        if left.dtype == torch.float32 and _float32_products_are_rounded(left.device):
            return (left.double() @ right.double()).float()
        return left @ right
