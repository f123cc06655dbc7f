"""The part of a picture, at some scale, that a kernel is estimated on."""

import math
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ..ops._device import read
from ..ops._patches import box_sum

_MOST_PIXELS = 420**2
_CELL = 16
_AWAY_FROM_CENTRE = 0.5  # What a corner loses. Where a camera also rolled, the middle is typical.


class Crop(NamedTuple):
    pixels: Tensor  # (H, W) of luma, with a standard deviation of 1.
    unit: float  # That standard deviation, in the image's units.
    sigma: float
    usable: Tensor | None = None  # Elsewhere it holds smooth guesses. `None` if all is usable.
    denoised: Tensor | None = None  # For its edges, if the noise would pass for them.

    @property
    def scene(self) -> Tensor:
        return self.pixels if self.denoised is None else self.denoised

    def reduced(self, scale: float) -> "Crop":
        if scale == 1:
            return self
        height, width = (max(round(side * scale), 4) for side in self.pixels.shape)
        size = height, width
        pixels = F.interpolate(self.pixels[None, None], size, mode="bicubic", antialias=True)[0, 0]
        if self.usable is None:
            return Crop(pixels, self.unit, self.sigma * scale)
        shares = F.adaptive_avg_pool2d(self.usable[None].to(pixels), size)[0]
        return Crop(pixels, self.unit, self.sigma * scale, shares > 0.5)

    def best_part(self) -> "Crop":
        """The crop whose edges are strongest in their weakest direction."""
        height, width = self.pixels.shape
        if height * width <= _MOST_PIXELS:
            return self
        rows = min(height, max(math.isqrt(_MOST_PIXELS), _MOST_PIXELS // width))
        cols = min(width, _MOST_PIXELS // rows)
        scores = self._edge_scores(max(rows // _CELL - 1, 1), max(cols // _CELL - 1, 1))
        top, left = (_CELL * one for one in divmod(read(scores.argmax()), scores.shape[1]))
        top, left = min(top, height - rows), min(left, width - cols)
        crop = slice(top, top + rows), slice(left, left + cols)
        pixels, usable = (
            self.pixels[crop],
            None if self.usable is None else self.usable[crop],
        )
        contrast = max(read(pixels.std()), 1e-6)
        pixels = (pixels - pixels.mean()) / contrast
        return Crop(pixels, self.unit * contrast, self.sigma / contrast, usable)

    def _edge_scores(self, rows: int, cols: int) -> Tensor:
        """For each box of that many cells, the smaller eigenvalue of its structure tensor."""
        halved = F.avg_pool2d(self.pixels[None], 2)[0]  # That hides most of the noise.
        down, across = halved.diff(dim=0)[:, 1:], halved.diff(dim=1)[1:]
        products = torch.stack([down * down, down * across, across * across])
        cells = F.avg_pool2d(products, _CELL // 2, ceil_mode=True)
        if (usable := self.usable) is not None:
            usable = F.adaptive_avg_pool2d(usable[None].to(cells), (cells.shape[1], cells.shape[2]))
            cells = cells * (usable == 1)
        # Many moderate edges constrain the kernel better than a few strong ones.
        cells = cells / (cells[0] + cells[2] + 1e-12).sqrt()
        a, b, c = box_sum(cells, rows, cols)
        weakest = (a + c) / 2 - b.hypot((a - c) / 2)
        down, across = (torch.linspace(-1, 1, n, device=a.device).square() for n in a.shape)
        return weakest * (1 - _AWAY_FROM_CENTRE * (down[:, None] + across) / 2)
