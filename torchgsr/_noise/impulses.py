"""Impulses: hot and dead pixels, fireflies, and salt and pepper. All are outliers to the noise."""

from collections.abc import Callable

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from ..ops._patches import box_sum
from ..ops._statistics import image_means, per_image, sample

LevelAt = Callable[[Tensor], Tensor]  # From brightness to the noise's level there.

_HOT = 6  # In levels: how far out a pixel must lie, on top of its neighbours' own range.
_EXTREME = 3  # The same, for a pixel that is suspect already for being black or white.
_SPIKE, _FEW = 8, 0.005  # How much more common salt is, and the most pixels that may be brighter.
_WINDOWS = 6000


def scattered_extremes(images: Tensor) -> Tensor:
    """Salt and pepper, and any values beyond, unless more lie together than chance explains."""
    found = []
    for values in -images, images:
        on_it = values >= _salt_value(values)
        marks = on_it.to(images.dtype)
        near, around = (box_sum(F.pad(marks, (side // 2,) * 4), side, side) for side in (3, 5))
        # At densities up to 10 %, at least 40 % of impulses are isolated.
        expected = 24 / 0.4 * image_means((on_it & (near == 1)).to(images.dtype))
        found.append(on_it & (around <= 2 + expected + 4 * expected.sqrt()))
    return found[0] | found[1]


def _salt_value(images: Tensor) -> Tensor:
    """The brightest value that is far more common than all above it, or else the greatest."""
    ordered = sample(images.detach()).sort().values.contiguous()
    first, end = (torch.searchsorted(ordered, ordered, side=side) for side in ("left", "right"))
    brighter = ordered.shape[2] - end
    is_spike = (end - first > _SPIKE * (brighter + 1)) & (brighter < _FEW * ordered.shape[2])
    value = ordered.where(is_spike, -torch.inf).amax(2, keepdim=True)
    return per_image(value.where(is_spike.any(2, keepdim=True), images.flatten(2).amax(2, True)))


def far_from(guess: Tensor, images: Tensor, level_at: LevelAt) -> Tensor:
    return (images - guess).abs() > _EXTREME * level_at(guess)


def hot_pixels(images: Tensor, level_at: LevelAt) -> Tensor:
    """Pixels that lie far outside their neighbours. Two may lie side by side."""
    height, width = images.shape[-2:]
    if min(height, width) < 2:
        return torch.zeros_like(images, dtype=torch.bool)
    padded = images
    for dim in (3, 4):
        padded = torch.cat([padded.narrow(dim, 1, 1), padded, padded.narrow(dim, -2, 1)], dim)
    places = [(row, col) for row in range(3) for col in range(3) if (row, col) != (1, 1)]
    first, second, *others = (padded[..., r : r + height, c : c + width] for r, c in places)
    highest = next_lowest = first.maximum(second)
    lowest = next_highest = first.minimum(second)
    for other in others:
        next_highest, highest = next_highest.maximum(highest.minimum(other)), highest.maximum(other)
        next_lowest, lowest = next_lowest.minimum(lowest.maximum(other)), lowest.minimum(other)
    ranges = next_highest - next_lowest
    # With little noise, a picture's own fine detail is what an impulse must stand out from.
    reach = ranges + _HOT * level_at(next_highest).maximum(image_means(ranges) / 2)
    return (images > next_highest + reach) | (images < next_lowest - reach)


def impulse_share(crops: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each image's `spread_crops`: its share of impulses, and how far neighbours differ.

    It needs no noise model, which many impulses would spoil.
    """
    if min(crops.shape[-2:]) < 3:
        return np.zeros(len(crops)), np.zeros(len(crops))
    step = int((crops[0].size / _WINDOWS) ** 0.5) | 1
    windows = np.lib.stride_tricks.sliding_window_view(crops / 16, (3, 3), (4, 5))  # No overflow.
    windows = windows[:, :, :, :, ::step, ::step].reshape(len(crops), -1, 9)
    ordered, centre = np.sort(windows), windows[..., 4]
    ranges = ordered[..., 6] - ordered[..., 2]
    outside = np.maximum(centre - ordered[..., 7], ordered[..., 1] - centre)
    usual = np.median(ranges, 1, keepdims=True)
    # A photon in the dark is no impulse: it is one step of the smallest size.
    least_step = outside.min(1, keepdims=True, where=outside > 0, initial=np.inf)
    # A photomultiplier's photons have many sizes, but are small beside the picture's own range.
    extent = np.ptp(ordered[..., 4], axis=1, keepdims=True)
    is_impulse = (outside / 4 > ranges + usual + least_step) & (outside > extent / 2)
    return is_impulse.mean(1), 16 * usual[:, 0].astype(float)
