"""Checks on the values of an image and its σ, for one wait on the device."""

import math
from typing import Any

import torch
from torch import Tensor

from .._noise.estimator import estimate_profile
from .._noise.levels import white_level
from ..ops._device import has_values
from .dtypes import check_finite
from .warning import warn

FILL_HINT = "; fill them with torchgsr.inpaint, using a mask that is zero there"

_FAR_FROM_THE_REST = 1e4  # In the other values' range.
_FAR_FROM_THE_NOISE = 1e6  # In σ. Nearer, an outlier does the rest no harm.


def check_values(
    pixels: Tensor, sigma: Any, observed: Tensor | None = None, hint: str = FILL_HINT
) -> Tensor | None:
    """Raise for what is not finite, and warn of a likely mistake.

    Returns `observed`, less the pixels that hold a no-data value.
    """
    if not (has_values(pixels) and pixels.numel()):
        return observed
    plain = pixels.detach()
    if observed is not None:  # Holes may hold anything.
        lowest = plain.where(observed, torch.inf).amin()
        plain = plain.where(observed, lowest if observed.any() else 0)
    levels = torch.aminmax(sigma.detach()) if isinstance(sigma, Tensor) else ()
    low, high, *level_range = torch.stack([*torch.aminmax(plain), *levels]).tolist()
    if level_range:
        check_level_range(sigma, *level_range)
    if not (math.isfinite(low) and math.isfinite(high)):
        check_finite(plain, hint=hint)
    level = level_range[1] if level_range else None
    is_suspect = level is None or high - low > _FAR_FROM_THE_NOISE * level > 0
    if is_suspect and (missing := _no_data(plain, low, high)) is not None:
        return ~missing if observed is None else observed & ~missing
    if level and (doubt := _unit_mistake(level, low, high, plain)):
        warn(f"{doubt}: sigma is in the image's own units.")
    return observed


def check_level_range(sigma: Tensor, low: float, high: float) -> None:
    if not (math.isfinite(low) and math.isfinite(high)):
        check_finite(sigma, "sigma", "; pass a standard deviation of 0 or more")
    if low < 0:
        raise ValueError(f"sigma must be 0 or more, got {low:g}")


def _no_data(pixels: Tensor, low: float, high: float) -> Tensor | None:
    """Where an image holds an extreme that lies absurdly far from all its other values."""
    flat = pixels.flatten(1)
    lows, highs = flat.amin(1, keepdim=True), flat.amax(1, keepdim=True)
    next_lows = flat.where((flat > lows) & (flat < highs), highs).amin(1, keepdim=True)
    next_highs = flat.where((flat > lows) & (flat < highs), lows).amax(1, keepdim=True)
    reach = (next_highs - next_lows).where(next_highs > next_lows, torch.inf) * _FAR_FROM_THE_REST
    far_low, far_high = next_lows - lows > reach, highs - next_highs > reach
    is_low, is_high = torch.stack([far_low.any(), far_high.any()]).tolist()
    if not (is_low or is_high):
        return None
    missing = ((flat == lows) & far_low) | ((flat == highs) & far_high)
    values = " and ".join([f"{low:g}"] * is_low + [f"{high:g}"] * is_high)
    warn(
        f"{int(missing.sum())} pixels of {values} were taken for no-data, "
        "and not as part of the image"
    )
    return missing.view(pixels.shape)


def _unit_mistake(level: float, low: float, high: float, pixels: Tensor) -> str | None:
    """Catch a σ meant for 0 to 255 on a 0 to 1 image, and the other way round."""
    extent, is_unit_range = high - low, low > -4 and 0.05 < high < 4
    if is_unit_range and extent > 0 and level > max(extent, 1):
        return (
            f"sigma={level:g} is larger than the image's whole range, {low:.3g} to {high:.3g}. If "
            f"it is on the 0-255 scale, pass sigma={level:g}/255"
        )
    is_deep = high >= 1024
    if high <= 16 or not 0 < level < (extent / 255 if is_deep else 1):
        return None
    first = pixels[:1, :3]
    seen = float(white_level(first, estimate_profile(first, first.dtype)).mean())
    if seen <= max(20 * level, extent / 100):
        return None
    scale, factor = ("0-1", 65535 if is_deep else 255) if level < 1 else ("0-255", 257)
    return (
        f"sigma={level:g} is far below the noise in this image, about {seen:.3g}. If it is on "
        f"the {scale} scale, pass sigma={level:g}*{factor}"
    )
