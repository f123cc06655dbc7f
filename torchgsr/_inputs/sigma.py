"""Checks `sigma`, and lays it out to broadcast against a `(B, C, H, W)` batch."""

import sys
import warnings
from typing import Any

import torch
from torch import Tensor

from .._noise.estimator import estimate_noise
from ..ops._device import has_values
from .dtypes import as_real_tensor, check_finite


def broadcasts(shape: tuple[int, ...], target: tuple[int, ...]) -> bool:
    return len(shape) == len(target) and all(
        a in (1, b) for a, b in zip(shape, target, strict=True)
    )


def as_sigma(sigma: Any, pixels: Tensor, channels_last: bool) -> Tensor:
    """`(B, C or 1, 1, 1)` or `(B, C or 1, H, W)`, of the dtype and on the device of `pixels`."""
    levels = as_real_tensor(sigma, "sigma")
    given, (count, channels, height, width) = tuple(levels.shape), pixels.shape
    if levels.ndim < 2:
        levels = levels.reshape(-1, 1, 1, 1)
    elif given == (height, width):
        levels = levels[None, None]
    elif levels.ndim == 3 and count == 1:
        levels = (levels.permute(2, 0, 1) if channels_last else levels)[None]
    if not broadcasts(tuple(levels.shape), tuple(pixels.shape)):
        raise ValueError(
            f"sigma has shape {given}, but must be a number, ({count},) per image, "
            f"(1, {channels}, 1, 1) per channel, ({height}, {width}) per pixel, or any 4-D shape "
            f"that broadcasts to (B, C, H, W) = {tuple(pixels.shape)}"
        )
    if not levels.is_floating_point():
        levels = levels.float()
    check_finite(levels, "sigma", "; pass a standard deviation of 0 or more")
    if has_values(levels) and (levels < 0).any():
        raise ValueError(f"sigma must be 0 or more, got {float(levels.detach().min()):g}")
    if levels.dtype == torch.float64:
        levels = levels.clamp(max=torch.finfo(pixels.dtype).max / 16)
    size = (1, 1) if levels.shape[2:] == (1, 1) else (height, width)
    return levels.to(pixels.dtype).to(pixels.device).expand(count, -1, *size)


def as_image_sigma(sigma: Any, pixels: Tensor) -> Tensor:
    """`(B, 1, 1, 1)`, for measurements that need not lie on the image's pixels."""
    levels = as_real_tensor(sigma, "sigma")
    if levels.numel() not in (1, len(pixels)):
        raise ValueError(
            f"sigma has shape {tuple(levels.shape)}, but restore takes one sigma, or "
            f"({len(pixels)},) per image"
        )
    return as_sigma(levels.flatten(), pixels, channels_last=False)


def warn_about_units(sigma: Tensor, pixels: Tensor) -> None:
    """Catch a σ meant for 0 to 255 on a 0 to 1 image, and the other way round."""
    if not (has_values(pixels) and pixels.numel()):
        return
    if doubt := _unit_mistake(float(sigma.detach().max()), pixels.detach()):
        warnings.warn(f"{doubt}: sigma is in the image's own units.", stacklevel=_outside_package())


def _unit_mistake(level: float, pixels: Tensor) -> str | None:
    low, high = map(float, torch.aminmax(pixels))
    extent, is_unit_range = high - low, low > -4 and 0.05 < high < 4
    if is_unit_range and extent > 0 and level > max(extent, 1):
        return (
            f"sigma={level:g} is larger than the image's whole range, {low:.3g} to {high:.3g}. If "
            f"it is on the 0-255 scale, pass sigma={level:g}/255"
        )
    is_deep = high >= 1024
    if high <= 16 or not 0 < level < (extent / 255 if is_deep else 1):
        return None
    seen = float(estimate_noise(pixels[0], white=True).mean())
    if seen <= max(20 * level, extent / 100):
        return None
    scale, factor = ("0-1", 65535 if is_deep else 255) if level < 1 else ("0-255", 257)
    return (
        f"sigma={level:g} is far below the noise in this image, about {seen:.3g}. If it is on "
        f"the {scale} scale, pass sigma={level:g}*{factor}"
    )


def _outside_package() -> int:
    """The `stacklevel` of the first caller that is not this package or torch."""
    frame, level = sys._getframe(1), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("torch"):
        frame, level = frame.f_back, level + 1
    return level
