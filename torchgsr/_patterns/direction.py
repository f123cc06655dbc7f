"""The direction of stripes, from the line that they draw through a picture's spectrum."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..ops._device import read
from ..ops._statistics import median

_MOST_SIDE = 512  # The first search is on a central crop.
_BESIDE = 0.08, 0.25  # The slopes, over and under a line's, whose power it is compared with.
_LOWEST = 0.02  # Cycles a pixel. Wider stripes look too much like a scene to be searched for.
_MOST_ROWS = 384
_SNAP = 0.9  # Stripes are on an axis if that has this much of the best slope's power.


class Direction(NamedTuple):
    is_transposed: bool  # Whether the stripes are nearer to the rows than to the columns.
    slope: float  # From -1 to 1: how far a stripe moves across, for each pixel along it.

    def upright(self, planes: Tensor) -> Tensor:
        """With the stripes running down. It is its own inverse."""
        return planes.mT if self.is_transposed else planes

    def is_near(self, other: "Direction") -> bool:
        return self.is_transposed == other.is_transposed and abs(self.slope - other.slope) < 0.03

    def __str__(self) -> str:
        degrees = math.degrees(math.atan(abs(self.slope)))
        axis = "rows" if self.is_transposed else "columns"
        return f"at {degrees:.1f}° to the {axis}" if self.slope else f"along the {axis}"


def strongest_direction(gradients: Tensor) -> tuple[Direction, float]:
    """That direction and its ridge score: the log of its power over that of those beside it.

    `gradients` is `(2, C, H, W)`, over their local level, so that a few edges count little.
    """
    across = gradients[1], gradients[0].mT
    found = [_best_ridge(_central(one)) for one in across]
    scores = read(torch.stack([score for _, score in found]))
    is_transposed = scores[1] > scores[0]
    slope = _refined(across[is_transposed], float(read(found[is_transposed][0])))
    return Direction(is_transposed, slope), max(scores)


def weakest_ridge(gradients: Tensor, direction: Direction) -> float:
    """The lowest ridge score of the four half-frames. A scene's stripes fill only a part."""
    across = gradients[0].mT if direction.is_transposed else gradients[1]
    scores = []
    for half in (one for dim in (1, 2) for one in across.chunk(2, dim)):
        own, tried = _ridges(_central(half))
        scores.append(own.where((tried - direction.slope).abs() < _BESIDE[0] / 4, -1).max())
    return float(read(torch.stack(scores).min()))


def _central(planes: Tensor) -> Tensor:
    top, left = (max(side - _MOST_SIDE, 0) // 2 for side in planes.shape[-2:])
    return planes[:, top : top + _MOST_SIDE, left : left + _MOST_SIDE]


def _ridges(across: Tensor) -> tuple[Tensor, Tensor]:
    """A score for each slope from -1 to 1, and those slopes."""
    height, width = across.shape[-2:]
    power = torch.fft.rfft2(across, (2 * height, width)).abs().square().sum(0)
    frequencies = torch.fft.rfftfreq(width, device=across.device)
    near, far = (round(share * height) for share in _BESIDE)
    steps = torch.arange(-height - far, height + far + 1, device=across.device)
    rows = (-2 * steps[:, None] * frequencies).round().long() % (2 * height)
    logs = (power + 1e-3 * power.mean() + 1e-20).log().gather(0, rows)
    weights = (frequencies >= _LOWEST) * frequencies.clamp(min=_LOWEST).rsqrt()
    lines = (logs * weights).sum(1) / weights.sum()
    windows = lines.unfold(0, 2 * far + 1, 1)
    beside = torch.maximum(median(windows[:, : far - near]), median(windows[:, far + near + 1 :]))
    return lines[far:-far] - beside, steps[far:-far] / height


def _best_ridge(across: Tensor) -> tuple[Tensor, Tensor]:
    """Its slope and its score. That of fading stripes is wide and noisy, so its middle is taken."""
    scores, tried = _ridges(across)
    is_near = (tried - tried[scores.argmax()]).abs() <= _BESIDE[0]
    mass = ((scores - 0.8 * scores.max()).clamp(min=0) + 1e-20) * is_near
    return (mass * tried).sum() / mass.sum(), scores.max()


def _refined(across: Tensor, slope: float) -> float:
    """The slope at which whole rows add up best, by finer and finer grids."""
    height, width = across.shape[-2:]
    rows = torch.arange(0, height, -(-height // _MOST_ROWS), device=across.device)
    spectra = torch.fft.rfft(across[:, rows])
    turns = 2 * torch.pi * rows[:, None] * torch.fft.rfftfreq(width, device=across.device)

    def power(slopes: list[float]) -> list[float]:
        ramps = (torch.polar(torch.ones_like(turns), turns * one) for one in slopes)
        sums = [(spectra * ramp).sum(1).abs().square().sum() for ramp in ramps]
        return read(torch.stack(sums))  # type: ignore[no-any-return]

    # It starts within a pixel of drift over the crop, and ends within a hundredth over the frame.
    step = 0.75 / min(height, _MOST_SIDE)
    while step * height > 0.002:
        grid = [slope + step * n for n in range(-2, 3)]
        best, slope = max(zip(power(grid), grid, strict=True))
        step /= 2.5
    return 0.0 if abs(slope) * height < 4 and power([0.0])[0] > _SNAP * best else slope
