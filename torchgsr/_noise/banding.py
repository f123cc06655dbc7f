"""Row and column noise: one random offset for each whole line of pixels."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..ops._device import constant, exact_matmul, read
from ..ops._statistics import MEDIAN_SQUARE, median, per_image, root

_PARTS = 4  # Of a line. Banding is the same in all of them, and a scene is not.
_MEASURED_LINES, _MEASURED_PIXELS, _REMOVED_PIXELS = 256, 64, 512
_LEAST_SIDE = 32
# Straight stripes may be the picture, such as a bar code or a weave. So with no other picture
# beside them, they are banding only up to these levels, over that of the pixels' own noise.
_STRONGEST, _STRONGEST_CROSSED = 1.7, 0.6
_SLACK = 1.6  # A margin for the spectral estimate, which has half the degrees of freedom.
_EDGE = 6  # A difference between lines of this many levels belongs to the scene.


def _differences(images: Tensor, pixels: int, parts: int) -> Tensor:
    """`(B, C, D, H - 1, parts, n)`: some differences from the next row, in each part of the row."""
    spaced = images[..., :: -(-images.shape[-1] // pixels)]
    return spaced[..., : spaced.shape[-1] // parts * parts].diff(dim=3).unflatten(4, (parts, -1))


def _like_lines(images: Tensor, period: int) -> Tensor:
    """A mosaic's rows as `period` planes, so that neighbouring rows have the same colours."""
    if period == 1:
        return images
    for _ in range(-images.shape[3] % period):
        images = torch.cat([images, images.narrow(3, -period, 1)], 3)
    return images.unflatten(3, (-1, period)).transpose(3, 4).flatten(2, 3)


def _middle(images: Tensor, lines: int, pixels: int) -> Tensor:
    """`(B, C, lines, pixels)`, in the middle of the middle plane."""
    first, step = (images.shape[3] - lines) // 2, images.shape[4] // pixels
    return images[:, :, images.shape[2] // 2, first : first + lines, : step * pixels : step]


def _level(steps: Tensor) -> Tensor:
    # Third differences leave little of a scene, and 20 times the variance of white offsets.
    fine = median(steps).diff(2, dim=2).mT
    waves = exact_matmul(fine, _to_high_spectrum(fine, fine.shape[3]))
    # An edge is on few lines, and a grid at few frequencies. Banding is on all, so take medians.
    left, right = torch.cat([fine, waves], 3).unflatten(3, (2, -1)).chunk(2, 2)
    shared, apart = median(torch.stack([left + right, left - right]).square())
    # Parts that agree exactly are copies, and have no noise of their own.
    power = (shared.sub(apart, alpha=3) * (apart > 0)).amin((2, 3)) / 20
    return root(power / (4 * MEDIAN_SQUARE))


def _vetted(levels: Tensor, steps: Tensor, strips: Tensor) -> Tensor:
    """The levels, lowered where the stripes may be the picture. Rows come first, then columns."""
    own = root(median(steps[:, :, ::4].diff().flatten(2).square()) / (4 * MEDIAN_SQUARE))
    along = strips.unflatten(3, (2 * _PARTS, -1)).mean(4)
    has_picture = along.var(3).mean(2) > levels.square() + own.square() / 2
    crossing = levels.roll(len(levels) // 2, 0) / (own + 1e-12)
    is_plausible = has_picture | (crossing < _STRONGEST_CROSSED)
    most = torch.where(is_plausible, _STRONGEST, _STRONGEST_CROSSED) * own
    most = levels.where(has_picture & (crossing < _STRONGEST), most)
    return root((2 * most.square() - levels.square()).minimum(levels.square()))


@constant
def _to_high_spectrum(length: int) -> np.ndarray:
    """Windowed high-frequency cosines, with a gain of `_SLACK` for white row offsets."""
    angles = np.linspace(np.pi / 2, np.pi, length)
    places = np.arange(length)[:, None]
    waves = np.hanning(length)[:, None] * np.cos(places * angles + np.pi / 2 * np.arange(length))
    gains = np.linalg.norm(np.diff(np.pad(waves, ((3, 3), (0, 0))), 3, 0), axis=0)
    return waves * (_SLACK * 20**0.5 / gains)


class Banding(NamedTuple):
    levels: Tensor  # (B, C, 2): for rows and for columns.
    is_doubtful: Tensor | None = None  # (B, C): if stripes were left. `None` if none were seen.


def measure_banding(images: Tensor, period: int = 1) -> Banding:
    """`period` is a mosaic's. This waits for the device."""
    side = min(images.shape[-2:])
    if side < _LEAST_SIDE * period:
        return Banding(images.new_zeros(*images.shape[:2], 2))
    # A mosaic's like lines lie farther apart, so more of the scene has to be averaged out.
    sizes = min(side // period, _MEASURED_LINES), min(side, _MEASURED_PIXELS * period) // 8 * 8
    strips = torch.cat([_middle(_like_lines(one, period), *sizes) for one in (images, images.mT)])
    steps = strips.diff(dim=2).unflatten(3, (_PARTS, -1))
    seen = _level(steps)
    if not any(read(seen.flatten())):
        return Banding(seen.unflatten(0, (2, -1)).movedim(0, 2))
    levels, seen = (one.unflatten(0, (2, -1)) for one in (_vetted(seen, steps, strips), seen))
    return Banding(levels.movedim(0, 2), (levels < seen / 2).any(0))


def _offsets(images: Tensor, level: Tensor) -> Tensor:
    """The Wiener estimate of white offsets from the differences between rows."""
    differences, height = _differences(images, _REMOVED_PIXELS, 2 * _PARTS), images.shape[3]
    # A part weighs more if it is smooth and agrees with the others.
    parts = median(differences)
    scatter = (differences - parts[..., None]).square().mean(5) / differences.shape[5]
    weights = 1 / (scatter + (parts - median(parts)[..., None]).square() / 2 + 1e-9)
    steps = (weights * parts).sum(4) / weights.sum(4)
    uncertainty = (4 / weights.sum(4)).mean(3, keepdim=True)
    level = level[..., 0]
    unit = level.where(level > 0, 1)
    steps, uncertainty = steps / unit, uncertainty / unit.square()
    steps = steps / (1 + (steps / _EDGE).clamp(-30, 30) ** 8)
    # Solves (ΔᵀΔ + uncertainty)·offsets = Δᵀ·steps. Mirroring makes Δ a convolution.
    rises = -torch.nn.functional.pad(steps, (1, 1)).diff()
    angles = torch.arange(height + 1, device=level.device, dtype=images.dtype) * (np.pi / height)
    gain = 1 / (2 - 2 * angles.cos() + uncertainty + 1e-3)
    offsets = torch.fft.irfft(torch.fft.rfft(torch.cat([rises, rises.flip(3)], 3)) * gain)
    return (offsets[..., :height] * level)[..., None]


def remove_banding(images: Tensor, levels: Tensor, period: int = 1) -> Tensor:
    if min(images.shape[-2:]) < _LEAST_SIDE * period:
        return images

    def offsets(planes: Tensor, level: Tensor) -> Tensor:
        found = _offsets(_like_lines(planes, period), per_image(level))
        in_order = found.unflatten(2, (-1, period)).transpose(3, 4).flatten(3, 4)
        return in_order[:, :, :, : planes.shape[3]]

    return images - offsets(images, levels[..., 0]) - offsets(images.mT, levels[..., 1]).mT
