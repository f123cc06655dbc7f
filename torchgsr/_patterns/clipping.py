"""Pixels at a sensor's limits, which hold no pattern and only bound the scene."""

from typing import NamedTuple

import torch.nn.functional as F
from torch import Tensor

from ..ops._device import read
from ..ops._pyramid import fill_holes

_LEAST_SHARE = 5e-4  # Of the pixels. Any picture has a few at its extremes.
_PLATEAU = 5  # Pixels a side.


class Clipping(NamedTuple):
    """Masks of `(C, T, H, W)`."""

    bright: Tensor
    dark: Tensor

    @classmethod
    def of(cls, frames: Tensor) -> "Clipping | None":
        masks = frames == frames.max(), frames == frames.min()
        least = max(_LEAST_SHARE * frames.numel(), 16)
        bright, dark = (mask & (mask.sum() > least) for mask in masks)
        return cls(bright, dark) if read((bright | dark).any()) else None

    def plateaus(self) -> Tensor:
        """The wide areas. A line that is clipped along its length may still be a stripe."""
        marks, reach = (self.bright | self.dark).float(), _PLATEAU // 2
        inner = -F.max_pool2d(-marks, _PLATEAU, 1, reach)
        return F.max_pool2d(inner, _PLATEAU, 1, reach) > 0

    def kept(self, frames: Tensor, result: Tensor, dead: Tensor | None) -> Tensor:
        """A clipped pixel was at least as far out as its neighbours, and a plateau stays."""
        plateaus = self.plateaus()
        result = frames.where(plateaus, result)
        bright, dark = (~plateaus & (one if dead is None else one & ~dead) for one in self)
        filled = fill_holes(result[None], ~(bright | dark)[None])[0]
        result = result.maximum(filled).where(bright, result)
        return result.minimum(filled).where(dark, result)
