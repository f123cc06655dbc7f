"""Checks a mask, and lays it out to broadcast against a batch."""

from typing import Any

from torch import Tensor

from ..ops._device import has_values
from .dtypes import as_real_tensor, check_finite
from .images import is_pil
from .sigma import broadcasts


def as_mask(mask: Any, pixels: Tensor, channels_last: bool) -> Tensor:
    """`(B, C or 1, H, W)` and true where observed, on the device of `pixels`."""
    if is_pil(mask):
        mask, channels_last = (
            mask if mask.mode in ("1", "I", "F", "I;16") else mask.convert("L"),
            False,
        )
    values = as_real_tensor(mask, "mask")
    given, (count, channels, height, width) = tuple(values.shape), pixels.shape
    if values.is_floating_point():
        check_finite(values, "mask", "; pass 1 where the image is observed and 0 in the holes")
    observed = values.bool()
    if observed.ndim == 3 and channels_last and given[:2] == (height, width):
        observed = observed.permute(2, 0, 1)
    observed = observed[(None,) * (4 - observed.ndim)]
    if observed.shape[2:] != (height, width) or not broadcasts(
        tuple(observed.shape), tuple(pixels.shape)
    ):
        full = (height, width, channels) if channels_last else (channels, height, width)
        raise ValueError(
            f"mask has shape {given}, but must be ({height}, {width}), {full} per channel, or "
            f"({count}, 1 or {channels}, {height}, {width}) per image"
        )
    if has_values(observed) and not observed.flatten(2).any(2).all():
        raise ValueError(
            "mask leaves an image or a channel with nothing observed; non-zero means observed, "
            "and zero marks a hole"
        )
    return observed.to(pixels.device).expand(count, -1, -1, -1)
