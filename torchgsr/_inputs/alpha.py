"""The alpha channel of an RGBA array, which nothing but its values marks as one."""

import torch
from torch import Tensor

from ..ops._device import read
from .images import Batch

_SMOOTH = 0.75  # The share of its pixels that are flat or on an even ramp.


def find_alpha(batch: Batch) -> list[bool]:
    """For each image, whether the last of its two or four channels is alpha."""
    pixels = batch.pixels.detach()
    if pixels.shape[1] not in (2, 4) or batch.is_complex or not len(pixels):
        return [False] * len(pixels)
    colour, last = pixels[:, :-1], pixels[:, -1:]
    whites = 1.0, 255.0, batch.data_range
    # If the other channels look the same, nothing sets the last apart.
    is_alpha = _look_like_alpha(last, whites) & ~_look_like_alpha(colour, whites)
    if batch.may_be_features:  # There a channel of zeros is a dead unit, and not padding.
        is_alpha &= last.flatten(1).any(1)
    return [bool(found) for found in read(is_alpha)]


def _look_like_alpha(images: Tensor, whites: tuple[float, ...]) -> Tensor:
    """`(B,)`: whether each is constant, or else has no noise and reaches white."""
    low, high = torch.aminmax(images.flatten(1), dim=1)
    if images.shape[-1] < 3:
        return low == high
    bends = images[..., :: max(images.shape[-2] // 256, 1), :].diff(2).abs().flatten(1)
    is_smooth = (bends <= high[:, None] / 254).float().mean(1) >= _SMOOTH
    reaches_white = torch.stack([high == white for white in whites]).any(0)
    return (low == high) | ((low >= 0) & reaches_white & is_smooth)
