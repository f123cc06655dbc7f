"""Row and column noise: one random offset for each whole line of pixels."""

import torch
from torch import Tensor

from ..ops._statistics import MEDIAN_SQUARE, median, per_image, root

_PARTS = 4  # Of a line. Banding is the same in all of them, and a scene is not.
_MEASURED_LINES, _MEASURED_PIXELS, _REMOVED_PIXELS = 256, 64, 512
_LEAST_SIDE = 32
_EDGE = 6  # A step between lines of this many levels belongs to the scene.


def _differences(images: Tensor, pixels: int, parts: int) -> Tensor:
    """`(B, C, D, H - 1, parts, n)`: some steps to the next row, in each part of the row."""
    spaced = images[..., :: -(-images.shape[-1] // pixels)]
    return spaced[..., : spaced.shape[-1] // parts * parts].diff(dim=3).unflatten(4, (parts, -1))


def _level(images: Tensor) -> Tensor:
    first = max(images.shape[3] - _MEASURED_LINES, 0) // 2
    middle = images[:, :, images.shape[2] // 2, None, first : first + _MEASURED_LINES]
    # Third differences leave little of a scene, and 20 times the variance of white offsets.
    fine = median(_differences(middle, _MEASURED_PIXELS, _PARTS))[:, :, 0].diff(2, dim=2).mT
    left, right = fine.chunk(2, 2)
    shared, apart = (median(one.square()) for one in (left + right, left - right))
    return root((shared - 3 * apart).amin(2) / (4 * 20 * MEDIAN_SQUARE))


def measure_banding(images: Tensor) -> Tensor:
    """`(B, C, 2)`: for rows and for columns."""
    if min(images.shape[-2:]) < _LEAST_SIDE:
        return images.new_zeros(*images.shape[:2], 2)
    return torch.stack([_level(images), _level(images.mT)], 2)


def _offsets(images: Tensor, level: Tensor) -> Tensor:
    """The Wiener estimate of white offsets from the steps between rows."""
    differences, height = _differences(images, _REMOVED_PIXELS, 2 * _PARTS), images.shape[3]
    # Each part counts as far as it is calm, and agrees with the others.
    parts = median(differences)
    scatter = (differences - parts[..., None]).square().mean(5) / differences.shape[5]
    weights = 1 / (scatter + (parts - median(parts)[..., None]).square() / 2 + 1e-9)
    steps, doubt = (
        (weights * parts).sum(4) / weights.sum(4),
        (4 / weights.sum(4)).mean(3, keepdim=True),
    )
    level = level[..., 0]
    steps, doubt = steps / level.where(level > 0, 1), doubt / level.where(level > 0, 1).square()
    steps = steps / (1 + (steps / _EDGE).clamp(-30, 30) ** 8)
    # Solves (ΔᵀΔ + doubt)·offsets = Δᵀ·steps. Mirroring makes Δ a convolution.
    rises = -torch.nn.functional.pad(steps, (1, 1)).diff()
    angles = torch.arange(height + 1, device=images.device, dtype=images.dtype) * (
        torch.pi / height
    )
    gain = 1 / (2 - 2 * angles.cos() + doubt + 1e-3)
    offsets = torch.fft.irfft(torch.fft.rfft(torch.cat([rises, rises.flip(3)], 3)) * gain)
    return (offsets[..., :height] * level)[..., None]


def remove_banding(images: Tensor, levels: Tensor) -> Tensor:
    if min(images.shape[-2:]) < _LEAST_SIDE:
        return images
    rows, cols = (per_image(level) for level in levels.unbind(2))
    return images - _offsets(images, rows) - _offsets(images.mT, cols).mT
