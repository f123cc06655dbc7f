"""Robust measures of an image's offset, scale and contrast."""

import math
from dataclasses import dataclass

import torch
import torch.nn.functional as F
from torch import Tensor

_SAMPLES = 64  # A side. That many are enough to choose a schedule, and sort in no time.
_TAIL = 0.01  # The share of pixels at either end that may be hot or dead.
_POOL = 4
_LARGEST_SIGMA = 1e3  # Over the image's extent. Any larger one flattens it just the same.
_LARGEST_CHANGE = 8  # In σ. No Gaussian noise moved a pixel further.


def _sorted_sample(image: Tensor) -> Tensor:
    """Up to `_SAMPLES²` pixels of each channel, in order."""
    flat = image.flatten(1)
    step = -(-flat.shape[1] // _SAMPLES**2)
    while math.gcd(step, image.shape[-1]) > 1:  # Otherwise it would see only some columns.
        step += 1
    return flat[:, ::step].sort().values


def root(value: Tensor) -> Tensor:
    """The square root, with a gradient of zero instead of infinity at zero."""
    return value.relu().sqrt()


def contrast(image: Tensor, variance: Tensor | float = 0.0) -> Tensor:
    """The standard deviation of a `(C, H, W)` image without its outliers and its noise."""
    sample = _sorted_sample(image)
    tail = int(_TAIL * sample.shape[1])
    pool = min(_POOL, image.shape[1]), min(_POOL, image.shape[2])
    trimmed = image.clamp(sample[:, tail, None, None], sample[:, -1 - tail, None, None])
    spread = F.avg_pool2d(trimmed, pool).var((1, 2), correction=0).mean()
    return root(spread - variance / (pool[0] * pool[1]))


@dataclass(frozen=True)
class Units:
    """Maps an image to about -1 to 1, where float32 squares neither overflow nor cancel.

    The solvers commute with this map, so no gradient needs to flow through its constants.
    """

    centre: Tensor
    scale: Tensor

    @classmethod
    def of(cls, image: Tensor) -> "Units":
        image = image.detach()
        sample = _sorted_sample(image)
        centre = sample[:, sample.shape[1] // 2, None, None]
        low, high = image.amin((1, 2), keepdim=True), image.amax((1, 2), keepdim=True)
        extent = torch.maximum(high / 2 - centre / 2, centre / 2 - low / 2).max()
        # A power of two divides without rounding, so ties between patches stay ties.
        scale = torch.exp2(
            extent.log2().ceil().clamp(max=math.log2(torch.finfo(image.dtype).max) - 2).floor()
        )
        return cls(centre, torch.where(extent > torch.finfo(image.dtype).tiny, scale, 1))

    @property
    def offset(self) -> Tensor:
        return self.centre / self.scale

    def apply(self, image: Tensor) -> Tensor:
        return (image / self.scale).sub_(self.offset)

    def variance(self, sigma: Tensor | float) -> Tensor:
        return (sigma / self.scale).clamp(max=_LARGEST_SIGMA).square()

    def undo(self, image: Tensor) -> Tensor:
        return (image + self.offset).mul_(self.scale)


def within_noise(estimate: Tensor, image: Tensor, sigma: Tensor) -> Tensor:
    """Keep `estimate` as near to `image` as noise allows. Where σ is zero they are equal."""
    reach = _LARGEST_CHANGE * sigma
    return (estimate - image).clamp_(-reach, reach).add_(image)
