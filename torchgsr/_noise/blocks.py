"""The 8×8 blocks that noise is measured in, and the bands of their DCT."""

from typing import Any, NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from numpy.typing import NDArray
from torch import Tensor

from ..ops._colour import dct_matrix
from ..ops._device import constant, exact_matmul

SIDE = 8
RADII = np.hypot(*np.indices((SIDE, SIDE))).ravel()  # Of each frequency. 8 is half a cycle a pixel.
LOW, MIDDLE, UPPER, HIGH = BANDS = (0, 1.5), (1.5, 3.7), (3.7, 6), (6, 11)
COARSE, FINE = (0, 3.7), (3.7, 11)

_BLOCKS = 4000  # More would not make the estimate more precise than the image allows.
_WINDOW = 32  # The side in which a block looks for observed pixels.
_GATHERED_WEIGHT = 0.05  # Such a block has lost its spectrum, so whole ones count for more.

transform = constant(lambda: np.kron(dct_matrix(SIDE), dct_matrix(SIDE)))


@constant
def averaging(*bands: tuple[float, float]) -> NDArray[Any]:
    """`(64, bands)`: takes the mean over each band's frequencies."""
    inside = np.stack([(low < RADII) & (high >= RADII) for low, high in bands], 1)
    return np.asarray(inside / inside.sum(0))


def band_means(power: Tensor, *bands: tuple[float, float]) -> Tensor:
    return exact_matmul(power, averaging(power, *bands))


def quantiles(values: Tensor, weights: Tensor, *shares: float) -> Tensor:
    """Weighted, along the last axis, which they replace."""
    ordered, order = values.sort()
    weights = weights.detach() / weights.detach().amax(-1, keepdim=True)
    # Deterministic CUDA adds up only integers this way.
    below = (weights.gather(-1, order) * 2**16).long().cumsum(-1)
    wanted = torch.cat([(below[..., -1:] * share).long() for share in shares], -1)
    return ordered.gather(-1, torch.searchsorted(below, wanted).clamp(max=values.shape[-1] - 1))


class Blocks(NamedTuple):
    pixels: Tensor  # (B, C, N, 64)
    weights: Tensor  # (B, C, N)

    @classmethod
    def of(cls, images: Tensor, observed: Tensor | None = None) -> "Blocks":
        """Spread over `(B, C, D, H, W)`. The step is odd, so they do not line up with JPEG's."""
        step = max(int((images[0, 0].numel() / _BLOCKS) ** 0.5) + 1, 2) | 1
        if observed is not None:
            return _among_holes(images, observed, step)
        pixels = _windows(images, SIDE, step)
        return cls(pixels, torch.ones_like(pixels[..., 0]))


def _windows(images: Tensor, side: int, step: int) -> Tensor:
    return (
        images.unfold(3, side, step).unfold(4, side, step).reshape(*images.shape[:2], -1, side**2)
    )


@constant
def _z_order(side: int) -> NDArray[Any]:
    """The pixels of a square, in an order that finishes each quadrant before the next."""
    row, col = np.indices((side, side)).reshape(2, -1)
    return np.argsort(sum((2 * (row >> b & 1) + (col >> b & 1)) << 2 * b for b in range(side)))


def _among_holes(images: Tensor, observed: Tensor, step: int) -> Blocks:
    """Each block is the first 64 observed pixels in Z order, which without holes is itself."""
    margin, order = (0, _WINDOW - SIDE) * 2, _z_order(images, _WINDOW)
    seen = _windows(F.pad(observed, margin), _WINDOW, step)[..., order].cumsum(3, dtype=torch.int32)
    ranks = _z_order(images, SIDE).argsort().int() + 1
    places = torch.searchsorted(seen, ranks.expand(*seen.shape[:3], -1).contiguous())
    places = order[places.clamp(max=_WINDOW**2 - 1)].expand(*images.shape[:2], -1, -1)
    pixels = _windows(F.pad(images, margin), _WINDOW, step).gather(3, places)
    is_whole, is_full = seen[..., SIDE**2 - 1] == SIDE**2, seen[..., -1] >= SIDE**2
    weights = (is_whole + _GATHERED_WEIGHT * is_full).to(images.dtype)
    first = pixels[..., :1].detach()  # Stands in where there are too few, and weighs nothing.
    return Blocks(pixels.where(is_full[..., None], first), weights.expand(pixels.shape[:3]))
