"""Robust measures of each `(C, D, H, W)` image or stack in a batch."""

import math
from dataclasses import dataclass

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from ._device import is_plain_array, is_tracked

MEDIAN_SQUARE = 0.455  # Of a standard normal number.
POOL = 4  # The side of the squares that are averaged before contrast is measured.

_SAMPLES = 64  # A side. That many are enough to choose a schedule, and sort in no time.
_TAIL = 0.01  # The share of pixels at either end that may be hot or dead.
LARGEST_SIGMA = 1e3  # Over the image's extent. Any larger one flattens it just the same.
_LARGEST_CHANGE = 8  # In σ. No Gaussian noise moved a pixel further.


def per_image(values: Tensor) -> Tensor:
    """`(B,)` or `(B, C)`, to broadcast against `(B, C, D, H, W)`."""
    return values[(..., *[None] * (5 - values.ndim))]


def image_means(values: Tensor) -> Tensor:
    return per_image(values.flatten(1).mean(1) if values[0].numel() > 1 else values.flatten())


def image_peaks(images: Tensor) -> Tensor:
    """The largest size of a value in each image, as a unit through which no gradient flows."""
    flat = images.detach().flatten(1)
    if flat.is_cpu and not flat.is_complex():  # Two looks are quicker there than one copy.
        return per_image(torch.maximum(flat.amax(1), -flat.amin(1)))
    return per_image(flat.abs().amax(1))


def sample(images: Tensor) -> Tensor:
    """`(B, C, n)`: up to `_SAMPLES²` pixels of each channel."""
    flat = images.flatten(2)
    step = -(-flat.shape[2] // _SAMPLES**2)
    while math.gcd(step, images.shape[-1]) > 1:  # Otherwise it would see only some columns.
        step += 1
    return flat[..., ::step]


def in_order(values: Tensor) -> Tensor:
    """Sorted along the last axis. NumPy does that ten times as fast as torch's CPU kernel."""
    if not is_plain_array(values):
        return values.sort().values
    return torch.from_numpy(np.sort(values.detach().numpy()))


def median(values: Tensor) -> Tensor:
    """Along the last axis. Deterministic CUDA refuses torch's own."""
    return in_order(values)[..., values.shape[-1] // 2]


def saturated(values: Tensor) -> Tensor:
    """With the largest floats in place of an overflow. NaN and complex numbers stay."""
    largest = torch.finfo(values.dtype).max
    return values if values.is_complex() else values.clamp(-largest, largest)


def root(value: Tensor, may_be_negative: bool = True) -> Tensor:
    """The square root, with derivatives of zero instead of infinity at zero."""
    if not is_tracked(value):
        return (value.relu() if may_be_negative else value).sqrt()
    positive = value > 0
    return value.where(positive, 1).sqrt() * positive


def pooled(images: Tensor) -> Tensor:
    """`(B, C, n)`: means of small squares, without outliers and with little of the noise."""
    ordered = in_order(sample(images))
    tail = int(_TAIL * ordered.shape[2])
    trimmed = images.clamp(per_image(ordered[..., tail]), per_image(ordered[..., -1 - tail]))
    return F.avg_pool2d(trimmed.flatten(1, 2), _pool(images)).reshape(*images.shape[:2], -1)


def spreads(images: Tensor) -> Tensor:
    """`(B, C)`: each channel's variance without its outliers and most of its noise."""
    return pooled(images).var(2, correction=0)


def _pool(images: Tensor) -> tuple[int, int]:
    return min(POOL, images.shape[-2]), min(POOL, images.shape[-1])


def pooled_pixels(images: Tensor) -> int:
    return math.prod(_pool(images))


def contrast(images: Tensor) -> Tensor:
    """Each image's standard deviation without its outliers and most of its noise."""
    return root(image_means(spreads(images)))


@dataclass(frozen=True)
class Units:
    """Maps each image to about -1 to 1, where float32 squares neither overflow nor cancel.

    The solvers commute with this map, so no gradient needs to flow through its constants.
    """

    offset: Tensor  # In the new units.
    scale: Tensor
    dtype: torch.dtype  # That the work is done in. It may be narrower than the image's.

    @classmethod
    def of(cls, images: Tensor, dtype: torch.dtype, by_channel: bool = False) -> "Units":
        images, limits = images.detach(), torch.finfo(images.dtype)
        flat = images.flatten(2)
        extent = (flat.amax(2) / 2).sub_(flat.amin(2), alpha=0.5)
        extent = extent if by_channel else extent.amax(1)
        # A power of two divides without rounding, so ties between patches stay ties.
        power = extent.log2().ceil_().nan_to_num_(neginf=0)
        power.clamp_(math.log2(limits.tiny), int(math.log2(limits.max)) - 2)
        scale = per_image(power.exp2_())
        return cls(per_image(median(sample(images))) / scale, scale, dtype)

    def apply(self, images: Tensor) -> Tensor:
        return (images / self.scale).sub_(self.offset).to(self.dtype)

    def variance(self, sigma: Tensor | float) -> Tensor:
        return (sigma / self.scale).clamp(max=LARGEST_SIGMA).square().to(self.dtype)

    def undo(self, images: Tensor) -> Tensor:
        return saturated((images + self.offset).mul_(self.scale))


def within_noise(change: Tensor, sigma: Tensor) -> Tensor:
    """As much of a `change` to an image as its noise can explain. Where σ is zero, none."""
    reach = _LARGEST_CHANGE * sigma
    return change.clamp(-reach, reach)


def copied_share(first: Tensor, second: Tensor) -> Tensor:
    """`(B, D)`: how much of the detail in each plane of `first` is exactly the same in `second`.

    Fresh noise never repeats, but a video codec copies whatever stands still. Runs of 8 pixels are
    compared, and only those where most neighbours differ, so that next to none agree by chance.
    """
    height, width = first.shape[-2:]
    rows, cols = slice(None, None, -(-height // 128)), slice(width // 8 * 8)
    first, second = (one[..., rows, cols].unflatten(4, (width // 8, 8)) for one in (first, second))
    varies = (first[..., 1:] != first[..., :-1]).sum(5) > 4
    copied = varies & (first == second).all(5)
    return copied.sum((1, 3, 4)) / varies.sum((1, 3, 4)).clamp(min=1)
