"""Users' numbers to tensors that can be computed with, and back to their dtype."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..ops._device import has_values

_EXACT_IN_FLOAT32 = 2**24
_FLUX_LOST = 0.02
_SPOILT = 0.02  # An error of rounding or saturating, as a share of the range of the values.
_OVERFLOW = 1.1  # Times the largest integer. Noise alone does not take a result past it.


def array_to_tensor(array: np.ndarray, name: str, kinds: str = "biuf") -> Tensor:
    """Torch takes only native, writable, positively strided arrays of the dtypes that it has."""
    if (kind := array.dtype.kind) not in kinds:
        raise TypeError(f"{name} must hold real numbers, got dtype {array.dtype}")
    dtype = np.dtype(f"{kind}{min(array.dtype.itemsize, 16 if kind == 'c' else 8)}")
    return torch.from_numpy(np.array(array, dtype=dtype, order="C"))


def as_real_tensor(value: Any, name: str) -> Tensor:
    if isinstance(value, (list, tuple)) and value and all(isinstance(v, Tensor) for v in value):
        value = torch.stack([item.squeeze() for item in value])
    if isinstance(value, Tensor):
        if value.is_complex():
            raise TypeError(f"{name} must hold real numbers, got {value.dtype}")
        is_subclass = type(value) is not Tensor and has_values(value)
        return value.as_subclass(Tensor) if is_subclass else value
    array = np.asarray(value)
    if array.dtype.kind not in "biuf":
        raise TypeError(f"{name} must be a number, a list, an array or a tensor, got {value!r:.60}")
    return array_to_tensor(array, name)


def check_finite(pixels: Tensor, name: str = "image", hint: str = "") -> None:
    if has_values(pixels) and pixels.numel():
        low, high = torch.aminmax(pixels.detach())
        if not (low.isfinite() and high.isfinite()):
            count = int((~pixels.isfinite()).sum())
            raise ValueError(f"{name} has {count} NaN or infinite values{hint}")


def integer_range(dtype: torch.dtype) -> tuple[int, int]:
    return (0, 1) if dtype == torch.bool else (torch.iinfo(dtype).min, torch.iinfo(dtype).max)


def to_float(image: Tensor) -> Tensor:
    if image.dtype == torch.float64:
        return image
    pixels = image.float()
    if image.is_floating_point() or image.element_size() < 4:
        return pixels
    too_large = has_values(pixels) and pixels.numel() and pixels.abs().max() >= _EXACT_IN_FLOAT32
    return image.double() if too_large else pixels


def cast_like(result: Tensor, dtype: torch.dtype) -> Tensor:
    """Round and saturate as `dtype` needs."""
    if dtype == result.dtype:
        return result
    if dtype.is_floating_point:
        largest = min(torch.finfo(dtype).max, torch.finfo(result.dtype).max)
        return result.clamp(-largest, largest).to(dtype)
    low, high = integer_range(dtype)
    # The largest integers round up to a float that is out of range.
    high = min(high, int(high * (1 - torch.finfo(result.dtype).eps)) + (high < _EXACT_IN_FLOAT32))
    return result.round().clamp_(float(low), float(high)).to(dtype)


def rounding_warning(result: Tensor, dtype: torch.dtype, mean: float | None = None) -> str | None:
    """If rounding to `dtype` would change the flux. A tile passes the `mean` of all the data."""
    if dtype.is_floating_point or dtype.is_complex or not (result.is_cpu and has_values(result)):
        return None
    some = result.detach().flatten()[:: result.numel() // 100_000 | 1]
    mean, change = mean or float(some.mean()), float((some.round() - some).mean())
    if not abs(change) > _FLUX_LOST * abs(mean) > 0:
        return None
    return (
        f"rounding to integers changes the total of these low counts by {change / mean:+.0%}; "
        "pass a float image to keep fractions of a count"
    )


def narrowing_warning(
    result: Tensor, given: torch.dtype, dtype: torch.dtype, extent: float
) -> str | None:
    """If an `out` of `dtype` spoils the result. The input spans `extent`, in dtype `given`."""
    if dtype == given or dtype.is_floating_point or dtype.is_complex:
        return None
    error = (cast_like(result, dtype).to(result.dtype) - result).nan_to_num().square().mean().sqrt()
    if not error > _SPOILT * extent > 0:
        return None
    name = str(dtype).removeprefix("torch.")
    return f"out has dtype {name}, which is too coarse or narrow for these values; make it float32"


def saturation_warning(result: Tensor, given: Tensor, dtype: torch.dtype) -> str | None:
    """If `dtype` holds the `given` image, but would cut the peaks off its result.

    Bytes are for display, where highlights may saturate unless that loses flux.
    """
    if dtype.is_floating_point or dtype.is_complex or dtype == torch.bool or not has_values(result):
        return None
    high, result = integer_range(dtype)[1], result.detach()
    if not (given.max() < high and (peak := float(result.max())) > _OVERFLOW * high):
        return None
    if dtype.itemsize == 1 and (result - high).relu().sum() < _FLUX_LOST * result.sum():
        return None
    return (
        f"the result reaches {peak:.0f}, so its brightest points saturate at {high}; pass a float "
        "image to keep them"
    )
