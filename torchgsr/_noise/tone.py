"""Noise that went through a camera's tone curve, which makes a photograph darker than its scene.

A curve that rises ever more slowly stretches the noise's lower tail, and so lowers its mean. It
leaves the median where it was. So a result is lifted by the local skew of the noise.
"""

import torch
import torch.nn.functional as F
from torch import Tensor

from ..ops._device import scalar
from .levels import shading_in

_CELL, _CELLS = 8, 9  # Pixels in a cell's side, and cells in the side that is averaged, twice.
HALO = _CELL * _CELLS
# The correction is _LIFT·mean(sign)·mean(|noise|). π/2 would give a Gaussian's median.
_LIFT = 2.0
_FAINT = 0.01  # In levels. A smaller change counts less: on a clipped pixel it is only rounding.


def lifted(result: Tensor, images: Tensor) -> Tensor:
    """A `(B, C, D, H, W)` result, corrected by the noise that was removed from its `images`."""
    planes = (images - result).flatten(1, 2)
    size = F.avg_pool2d(planes.abs(), _CELL, ceil_mode=True)
    balance = F.avg_pool2d(planes.clamp(-_FAINT, _FAINT), _CELL, ceil_mode=True)
    # Photon noise is skewed the other way, and there the mean is right.
    skew, total = _smoothed(torch.cat([balance * size, size])).chunk(2)
    lifts = scalar(size, 0).addcdiv(skew.relu() * size, total + 1e-6, value=_LIFT / _FAINT)
    whole = [(0, side / (_CELL * -(-side // _CELL))) for side in planes.shape[2:]]
    return result + shading_in(lifts, planes.shape[2:], whole).view_as(result)


def _smoothed(cells: Tensor) -> Tensor:
    for _ in range(2):
        cells = F.avg_pool2d(cells, _CELLS, 1, _CELLS // 2)
    return cells
