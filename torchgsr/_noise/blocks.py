"""The 8×8 blocks that noise is measured in, and the rings of their DCT."""

from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from ..ops._device import constant, exact_matmul, is_plain_array, scalar

SIDE = 8
RADII = np.hypot(*np.indices((SIDE, SIDE))).ravel()  # Of each frequency. 8 is half a cycle a pixel.
EPSILON = 1e-14  # For logarithms and divisions of power, in an image from -1 to 1.

_BLOCKS = 4000  # More would not make the estimate more precise than the image allows.
# A large image's blocks do not overlap, so fewer give the same precision.
_LARGE, _SEPARATE_BLOCKS = 2**18, 2700
_WINDOW = 32  # The side in which a block looks for observed pixels.
_GATHERED_WEIGHT = 0.05  # Of a block gathered from among holes, which has lost its spectrum.


class Ring:
    """Ranges of frequencies, from one radius to another."""

    LOW, MIDDLE, UPPER = (0, 1.5), (1.5, 3.7), (3.7, 6)
    COARSE, NOT_FINE, FINE = (0, 3.7), (0, 5), (5, 11)


@constant
def averaging(*rings: tuple[float, float]) -> np.ndarray:
    """`(64, rings)`: takes the mean over each ring's frequencies."""
    inside = np.stack([(low < RADII) & (high >= RADII) for low, high in rings], 1)
    return np.asarray(inside / inside.sum(0))


def ring_means(power: Tensor, *rings: tuple[float, float]) -> Tensor:
    return exact_matmul(power, averaging(power, *rings))


def weighted_mean(values: Tensor, weights: Tensor) -> Tensor:
    """Along the last axis, which is kept."""
    return (values * weights).sum(-1, keepdim=True) / weights.sum(-1, keepdim=True)


def is_homogeneous(log_power: Tensor, limit: Tensor) -> Tensor:
    """A soft test for power under the limit. Such a block holds noise and little else."""
    return torch.sigmoid(5 * (limit - log_power))


_shares = constant(lambda *shares: np.array(shares))


def quantiles(values: Tensor, weights: Tensor, *shares: float) -> Tensor:
    """Weighted, along the last axis, which they replace."""
    if is_plain_array(values):  # NumPy sorts several times as fast.
        order = torch.from_numpy(values.detach().numpy().argsort())
        ordered = values.gather(-1, order)
    else:
        ordered, order = values.sort()
    # Deterministic CUDA has `cumsum` only for integers. Weights are about 1 at most.
    below = (weights.detach().gather(-1, order) * 2.0**40).cumsum(-1, dtype=torch.int64)
    wanted = below[..., -1:] * _shares(values, *shares)
    return ordered.gather(-1, torch.searchsorted(below, wanted))


class Blocks(NamedTuple):
    pixels: Tensor  # (B, C, N, 64)
    detail: Tensor  # The same, minus whatever is known not to be noise.
    weights: Tensor  # (B, C, N)
    grid: tuple[int, int, int]  # How many there are in depth, down and across.
    images: Tensor  # (B, C, D, H, W), which they were cut from.

    @classmethod
    def of(cls, images: Tensor, detail: Tensor, observed: Tensor | None = None) -> "Blocks":
        """Spread over `(B, C, D, H, W)`. The stride is odd, so they do not line up with JPEG's."""
        depth, height, width = images.shape[2:]
        count = _SEPARATE_BLOCKS if height * width >= _LARGE else _BLOCKS
        stride = max(int((depth * height * width / count) ** 0.5) + 1, 2) | 1
        grid = depth, (height - SIDE) // stride + 1, (width - SIDE) // stride + 1

        def cut(planes: Tensor) -> tuple[Tensor, Tensor]:
            if observed is not None:
                return _among_holes(planes, observed, stride)
            pixels = _windows(planes, SIDE, stride)
            return pixels, scalar(pixels, 1).expand(pixels.shape[:3])

        pixels, weights = cut(images)
        detail = pixels if detail is images else cut(detail)[0]
        return cls(pixels, detail, weights, grid, images)


def _windows(images: Tensor, side: int, stride: int) -> Tensor:
    windows = images.unfold(3, side, stride).unfold(4, side, stride)
    return windows.reshape(*images.shape[:2], -1, side**2)


@constant
def _z_order(side: int) -> np.ndarray:
    """The pixels of a square, in an order that finishes each quadrant before the next."""
    row, col = np.indices((side, side)).reshape(2, -1)
    return np.argsort(sum((2 * (row >> b & 1) + (col >> b & 1)) << 2 * b for b in range(side)))


def _among_holes(images: Tensor, observed: Tensor, stride: int) -> tuple[Tensor, Tensor]:
    """Each block is the first 64 observed pixels of its window in Z order: 8×8 if no holes."""
    margin, order = (0, _WINDOW - SIDE) * 2, _z_order(images, _WINDOW)
    seen = _windows(F.pad(observed, margin), _WINDOW, stride)[..., order]
    seen = seen.cumsum(3, dtype=torch.int32)
    ranks = _z_order(images, SIDE).argsort().int() + 1
    places = torch.searchsorted(seen, ranks.expand(*seen.shape[:3], -1).contiguous())
    places = order[places.clamp(max=_WINDOW**2 - 1)].expand(*images.shape[:2], -1, -1)
    pixels = _windows(F.pad(images, margin), _WINDOW, stride).gather(3, places)
    is_whole, is_full = seen[..., SIDE**2 - 1] == SIDE**2, seen[..., -1] >= SIDE**2
    weights = (is_whole + _GATHERED_WEIGHT * is_full).to(images.dtype)
    first = pixels[..., :1].detach()  # Stands in where there are too few, and weighs nothing.
    return pixels.where(is_full[..., None], first), weights.expand(pixels.shape[:3]) + 1e-9
