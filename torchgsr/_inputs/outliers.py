"""Pixels that are neither scene nor noise, which the user should hear of."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from .._backends.parts import in_parts
from .._noise.impulses import impulse_share, scattered_extremes
from .._noise.jpeg_tables import blockiness, is_coarsely_coded
from ..ops._pyramid import fill_holes
from .warning import warn

_MANY = 0.002  # Of the pixels.
_BLOCKY = 1.25
_FAR = 8  # From zero to the nearest other value, in the usual range of neighbours.


@dataclass
class OutlierCheck:
    """In two steps, so that its measurements can share a wait for the device with others."""

    hot_pixels: bool

    def measure(self, pixels: Tensor) -> Tensor:
        """`(3, B)`: each image's blockiness, its number of zeros, and its nearest other value."""
        sizes = in_parts(lambda part: part.abs().amax(1, keepdim=True), pixels).flatten(1)
        is_zero = sizes == 0
        nearest = sizes.masked_fill_(is_zero, torch.inf).amin(1)
        return torch.stack([blockiness(pixels), is_zero.sum(1), nearest])

    def interpret(
        self,
        pixels: Tensor,
        crops: np.ndarray,
        measured: np.ndarray,
        borders: Tensor | None,
        is_patterned: list[bool],
    ) -> Tensor | None:
        """Warn, and return the zeros that stand for no reading.

        `crops` are `spread_crops`. Lone pixels belong to the pattern of a mosaic or of dithering.
        """
        blockinesses, zeros, nearest = measured
        impulses, usual = impulse_share(crops)
        if (is_blocky := blockinesses > _BLOCKY).any() and pixels.shape[1] in (1, 3):
            pixels_in = pixels if borders is None else fill_holes(pixels, ~borders)
            _warn_of_blocks(pixels_in[int(is_blocky.argmax())][None, :, :1])
        if (impulses > _MANY).any(where=np.logical_not(is_patterned)) and not self.hot_pixels:
            warn(
                "many single pixels lie far outside the noise, and are kept. Unless they are "
                "stars, pass hot_pixels=True (--hot-pixels on the command line) to fill them"
            )
        has_gaps = (zeros > _MANY * pixels[0, 0].numel()) & (nearest / _FAR > usual) & (usual > 0)
        if not has_gaps.any():
            return None
        missing = empty_pixels(pixels, self.hot_pixels)
        missing = torch.stack([one & bool(has) for one, has in zip(missing, has_gaps, strict=True)])
        if _is_enclosed(missing).any():
            warn(
                "patches of exact zeros lie far outside the noise, so they were taken for no-data "
                "and left as they are. hot_pixels=True fills scattered ones, and inpaint any"
            )
        return missing


def _warn_of_blocks(image: Tensor) -> None:
    if blockiness(image) > _BLOCKY and is_coarsely_coded(image * (255 if image.max() <= 1 else 1)):
        warn("this has a JPEG's blocks, which are not noise; torchgsr's deblock removes them")


def empty_pixels(pixels: Tensor, hot_pixels: bool) -> Tensor:
    """Those that are zero in all channels. With `hot_pixels`, scattered ones are left to fill."""
    empty = ~pixels.any(1, keepdim=True)
    return empty & ~scattered_extremes(pixels).any(1, keepdim=True) if hot_pixels else empty


def _is_enclosed(missing: Tensor) -> Tensor:
    """With picture on all four sides. A black border needs no warning."""
    enclosed, seen = missing, (~missing).int()
    for dim in (3, 4):
        before = seen.cumsum(dim)
        enclosed = enclosed & (before > 0) & (before < before.narrow(dim, -1, 1))
    return enclosed
