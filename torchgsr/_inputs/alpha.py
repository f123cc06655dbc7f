"""The alpha channel of an RGBA array, which nothing but its values marks as one."""

from dataclasses import replace

import torch
from torch import Tensor

from ..ops._device import has_values
from .images import Batch

_SMOOTH = 0.75  # The share of its pixels that are flat or on an even ramp.


def _is_alpha(channel: Tensor, whites: tuple[float, ...]) -> bool:
    low, high = map(float, torch.aminmax(channel))
    if low == high or channel.shape[-1] < 3:
        return low == high
    bends = channel[..., :: max(channel.shape[-2] // 256, 1), :].diff(2).abs()
    return low >= 0 and high in whites and float((bends <= high / 254).float().mean()) >= _SMOOTH


def without_alpha(batch: Batch) -> Batch:
    """Set aside the last of two or four channels, if it has no noise and reaches white.

    Off the CPU only integers are looked at, since looking waits for the device.
    """
    pixels, may_be_file = batch.pixels, batch.pixels.is_cpu or not batch.stored_as.is_floating_point
    if (
        pixels.shape[1] not in (2, 4)
        or batch.is_complex
        or not (may_be_file and has_values(pixels))
    ):
        return batch
    colour, alpha = pixels[:, :-1], pixels[:, -1:]
    whites = 1.0, 255.0, batch.data_range
    if not pixels.numel() or not all(_is_alpha(one.detach(), whites) for one in alpha):
        return batch
    if _is_alpha(colour.detach(), whites):  # Then nothing sets the last channel apart.
        return batch
    return replace(
        batch,
        pixels=colour.contiguous(),
        observed=None if batch.observed is None else batch.observed[:, :-1],
        give_back=lambda result: batch.give_back(torch.cat([result, alpha], 1)),
    )
