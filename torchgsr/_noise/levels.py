"""Noise of any kind, as the levels that filters for white noise take."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from .._backends.parts import in_parts
from ..ops._device import constant
from ..ops._statistics import per_image, root, sample
from .noise import Noise
from .stabiliser import Stabiliser
from .whitening import correlation_of, leeway_for, margin_for

_CLEANEST = 1e-7  # Of its range: the unit of a channel with no noise.
_FAR = 1e15  # In levels: a brightness whose square is still finite.


class Scaled(NamedTuple):
    """Images and their noise, in units of each channel's typical level."""

    images: Tensor
    noise: Noise
    unit: Tensor  # (B, C, 1, 1, 1)

    @classmethod
    def of(cls, images: Tensor, noise: Noise, dtype: torch.dtype) -> "Scaled":
        limits, flat = torch.finfo(images.dtype), images.flatten(2)
        unit = (noise.levels / noise.levels.shape[2]).sum(2)
        extent = (flat.amax(2) * _CLEANEST).sub(flat.amin(2), alpha=_CLEANEST)
        unit = F.threshold(unit.maximum(extent), 1e3 * limits.tiny, 1)[..., None]
        origin = noise.brightness[..., :1]
        moved = noise.in_units(unit.reciprocal(), -origin).map(lambda one: one.to(dtype))
        unit = per_image(unit)
        offset = per_image(origin) / unit
        return cls(
            in_parts(lambda x: (x / unit - offset).to(dtype), images, uses=[offset]), moved, unit
        )


def variance_at(brightness: Tensor, noise: Noise) -> Tensor:
    """For `(B, C, n)` values. It is linear between the knots, and past the last if it rises."""
    knots, variance = noise.brightness, noise.levels.square()
    slopes = variance.diff() / knots.diff().clamp(min=1e-3)
    slopes = torch.cat([slopes, slopes[..., -1:].relu()], 2)
    ends = knots.detach()[..., 1:].contiguous()
    interval = torch.searchsorted(ends, brightness.detach().contiguous()).expand(3, -1, -1, -1)
    start, height, slope = torch.stack([knots, variance, slopes]).gather(3, interval)
    return height.addcmul(slope, (brightness - start).relu())


def typical_level(images: Tensor, noise: Noise) -> Tensor:
    """`(B, C, 1, 1, 1)`: the root of the mean variance of these images' pixels."""
    unit = noise.levels.detach().amax(2, keepdim=True)
    unit = F.threshold(unit, 1e3 * torch.finfo(unit.dtype).tiny, 1)
    both = torch.cat([noise.brightness, sample(images)], 2)
    both = ((both - noise.brightness[..., :1]) / unit).clamp(max=_FAR)
    knots, some = both.tensor_split([noise.brightness.shape[2]], 2)
    scaled = noise._replace(brightness=knots, levels=noise.levels / unit)
    return per_image(root(variance_at(some, scaled).mean(2, keepdim=True)) * unit)


def white_level(images: Tensor, noise: Noise) -> Tensor:
    """`(B, C, 1, 1, 1)`: the level of white noise that takes about the same filtering."""
    spectrum = noise.spectrum[:, :1] if images.shape[1] == 3 else noise.spectrum
    margin = margin_for(leeway_for(noise, correlation_of(spectrum))[:, : spectrum.shape[1]])
    return typical_level(images, noise) * per_image(spectrum.amax((2, 3)).sqrt() * margin)


def shading_over(images: Tensor, noise: Noise) -> Tensor:
    """`(B, C, D, H, W)`: the factor on the level at each pixel."""
    shading = shading_in(noise.shading, images.shape[-2:], [(0, 1), (0, 1)])
    return shading[:, :, None].expand(-1, -1, images.shape[2], -1, -1)


def shading_in(
    shading: Tensor, size: Sequence[int], window: Sequence[tuple[float, float]]
) -> Tensor:
    """`(B, C, h, w)`, interpolated to this `size` over a `window` of the frame, from 0 to 1."""
    for dim in (3, 2):  # Columns are slow to look up, so they go first, while the rows are few.
        length, (start, stop) = size[dim - 2], window[dim - 2]
        places = _places(shading, shading.shape[dim], length, start, stop)
        shares = _shares(shading, shading.shape[dim], length, start, stop)
        lower, upper = (shading.index_select(dim, one) for one in places)
        shading = lower.lerp(upper, shares if dim == 3 else shares[:, None])
    return shading


def _middles(count: int, length: int, start: float, stop: float) -> np.ndarray:
    """The centres of `length` pixels from `start` to `stop`, on a grid of `count` cells."""
    places = start + (np.arange(length) + 0.5) * ((stop - start) / length)
    return np.clip(places * count - 0.5, 0, count - 1)


_places = constant(
    lambda *sizes: np.stack([np.floor(_middles(*sizes)), np.ceil(_middles(*sizes))]).astype(int)
)
_shares = constant(lambda *sizes: _middles(*sizes) % 1)


def level_at(brightness: Tensor, noise: Noise) -> Tensor:
    """The level that the filter assumes at this brightness. It is never 0 for counts."""
    values, scaled, unit = Scaled.of(brightness, noise, brightness.dtype)
    levels = Stabiliser.of(scaled.brightness, scaled.levels).level(values)
    levels = levels * shading_over(brightness, noise) * per_image(noise.levels.amax(2) > 0)
    return levels * unit
