"""Arithmetic that means the same on every device, whatever the caller's precision settings."""

from collections.abc import Callable, Hashable, Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import wraps
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.autograd import forward_ad
from torch.utils.weak import WeakIdKeyDictionary

_MOST_CONSTANTS = 256  # Of one kind. Sizes come and go in a long-lived process.
_copies: Any = WeakIdKeyDictionary()
# Constants that a CUDA graph uses. It holds only their addresses, so they must never be freed.
_captured: dict[int, Tensor] = {}


def has_values(tensor: Tensor) -> bool:
    """False for meta and fake tensors, which have a shape and a device but no numbers."""
    return not tensor.is_meta and type(tensor).__name__ != "FakeTensor"


def is_transformed(tensor: Tensor) -> bool:
    """Whether a `torch.func` transform has wrapped it."""
    return torch.func.debug_unwrap(tensor) is not tensor


def is_tracked(tensor: Tensor) -> bool:
    """Whether any kind of derivative may be asked of what is computed from it."""
    is_recorded = tensor.requires_grad and torch.is_grad_enabled()
    return is_recorded or is_transformed(tensor) or has_tangent(tensor)


def is_plain_array(tensor: Tensor) -> bool:
    """Whether NumPy may stand in for torch."""
    is_ordinary = type(tensor) is Tensor and tensor.dtype in (torch.float32, torch.float64)
    return (
        not torch.compiler.is_compiling()
        and is_ordinary
        and tensor.is_cpu
        and not _is_watched(tensor)
    )


def _is_watched(tensor: Tensor) -> bool:
    return is_tracked(tensor) or torch._C._are_functorch_transforms_active()


def has_tangent(tensor: Tensor) -> bool:
    return forward_ad.unpack_dual(tensor).tangent is not None


def widened(tensor: Tensor) -> Tensor:
    """In float64, except on Apple's GPUs, which have none."""
    return tensor.float() if tensor.is_mps else tensor.double()


def is_out_of_memory(error: BaseException) -> bool:
    """On Apple's GPUs and on the CPU that is a plain `RuntimeError`, known only by its text."""
    texts = "out of memory", "Invalid buffer size", "can't allocate memory"
    is_plain = isinstance(error, RuntimeError) and any(text in str(error) for text in texts)
    return is_plain or isinstance(error, torch.OutOfMemoryError)


def read(tensor: Tensor, otherwise: float = 0) -> Any:
    """The values as lists, which waits for the device. A tensor with none gives `otherwise`."""
    if has_values(tensor):
        with torch._C._DisableFuncTorch():  # Otherwise torch 2.9 cannot read it in a transform.
            return torch.func.debug_unwrap(tensor).detach().tolist()
    values: Any = otherwise
    for length in reversed(tensor.shape):
        values = [values] * length
    return values


def read_together(*tensors: Tensor) -> list[np.ndarray]:
    """As arrays of one dtype, for a single wait for the device. They must have values."""
    flat = [one.detach().flatten() for one in tensors]
    joined = torch.cat(flat) if len(flat) > 1 else flat[0]
    with torch._C._DisableFuncTorch():
        values = torch.func.debug_unwrap(joined).detach().cpu().numpy()
    parts = np.split(values, np.cumsum([one.numel() for one in tensors[:-1]], dtype=int))
    return [part.reshape(one.shape) for part, one in zip(parts, tensors, strict=True)]


def remembered(kept: dict[Any, Tensor], key: Hashable, like: Tensor, build: Any) -> Tensor:
    """`build()` on the device of `like`, and in its dtype unless it holds integers.

    An upload waits for the device, so it is done once and stored in `kept`.
    """
    key = key, like.device, like.dtype
    found = kept.get(key) if type(like).__name__ != "FakeTensor" else None
    if found is not None:
        if found.is_cuda and _is_capturing():
            _captured[id(found)] = found
        return found
    with torch.inference_mode(False):  # Otherwise a later call could not save it for a gradient.
        found = torch.as_tensor(build(), device="cpu")
        found = found.to(like.dtype if found.is_floating_point() else found.dtype).to(like.device)
    if type(found) is Tensor and not is_transformed(found):
        if len(kept) >= _MOST_CONSTANTS:
            kept.clear()
        kept[key] = found
    return found


def _is_capturing() -> bool:
    return torch.cuda.is_initialized() and torch.cuda.is_current_stream_capturing()


def constant(build: Callable[..., Any]) -> Callable[..., Tensor]:
    """Turns `build(*arguments)`, an array, into `build(like, *arguments)`, a remembered tensor."""
    kept: dict[Any, Tensor] = {}

    @wraps(build)
    def on_device(like: Tensor, *arguments: Hashable) -> Tensor:
        return remembered(kept, arguments, like, lambda: build(*arguments))

    return on_device


scalar = constant(lambda value: np.array(float(value)))  # For operations that take only tensors.


def moved(tensor: Tensor, like: Tensor) -> Tensor:
    """A user's tensor on the device of `like`, converted once for as long as it does not change."""
    dtype = like.real.dtype if tensor.is_floating_point() else tensor.dtype
    if (tensor.device, tensor.dtype) == (like.device, dtype):
        return tensor
    is_traced = torch.compiler.is_compiling() or is_tracked(tensor)
    if is_traced or tensor.is_inference() or not (tensor.is_cpu and has_values(tensor)):
        return tensor.to(dtype).to(like.device)
    # Comparing values also finds changes made through `.data` or NumPy, which leave no version.
    seen, kept = _copies.get(tensor, (None, {}))
    if seen is None or not np.array_equal(seen, _bytes(tensor)):
        seen, kept = _copies[tensor] = _bytes(tensor).copy(), {}
    return remembered(kept, None, like.new_empty(0, dtype=dtype), tensor.clone)


def _bytes(tensor: Tensor) -> np.ndarray:
    """Its shape and its memory, read without an operation that a tracer or a mode would see."""
    with torch.utils._python_dispatch._disable_current_modes():
        return tensor.detach().contiguous()[..., None].view(torch.uint8).numpy()


def image_by_image(
    function: Callable[..., Sequence[Tensor]], images: Tensor, *others: Tensor | None
) -> Sequence[Tensor]:
    """`function(images, *others)`. BLAS rounds a matrix by its place in a batch and in memory."""
    if not images.is_cpu or len(images) < 2:
        return function(images, *others)
    results = [
        function(*(one if one is None else one[n : n + 1] for one in (images, *others)))
        for n in range(len(images))
    ]
    return [torch.cat(parts) for parts in zip(*results, strict=True)]


def without_autocast(device: torch.device) -> AbstractContextManager[Any]:
    if torch.amp.is_autocast_available(device.type):
        return torch.autocast(device.type, enabled=False)
    return nullcontext()


def _float32_products_are_rounded(device: torch.device) -> bool:
    backend: Any = {"cuda": torch.backends.cuda, "cpu": torch.backends.mkldnn}.get(device.type)
    return backend is not None and backend.matmul.fp32_precision not in ("none", "ieee")


def exact_matmul(left: Tensor, right: Tensor) -> Tensor:
    """`left @ right` at full precision.

    TF32 is a process-wide switch that other threads may rely on, so it is sidestepped instead of
    being turned off.
    """
    if torch.compiler.is_compiling():  # The switch cannot be traced.
        return left @ right
    with without_autocast(left.device):
        if left.dtype != torch.float32 or not _float32_products_are_rounded(left.device):
            return left @ right
        if left.is_cpu:
            return (left.double() @ right.double()).float()
        # Most GPUs are slow in float64. Three TF32 products are as exact (Ootomo and Yokota, 2022).
        (left, left_rest), (right, right_rest) = _split(left), _split(right)
        return left @ right + (left @ right_rest + left_rest @ right)


def _split(values: Tensor) -> tuple[Tensor, Tensor]:
    """Into what TF32 holds exactly, which takes the derivatives, and the rest."""
    plain = values.detach()
    rest = plain - (plain.view(torch.int32) & -(2**13)).view(torch.float32)
    return values - rest, rest


def times(matrix: Tensor, vectors: Tensor) -> Tensor:
    """`matrix @ vector` for each. `@` rounds differently for one vector and for a batch."""
    return (vectors[..., None, :] * matrix).sum(-1)
