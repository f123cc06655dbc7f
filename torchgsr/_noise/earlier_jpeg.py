"""A JPEG that was saved again: the first coding leaves gaps in its coefficients' histograms."""

from functools import cache

import torch
import torch.nn.functional as F
from torch import Tensor

from ..ops._colour import block_dct_on
from ..ops._jpeg import SIDE, Coding, Plane
from . import jpeg_tables

_SIDE = 384  # Of the part that is looked at.
_FREQUENCIES = [1, 2, 8, 9, 10, 16, 17]  # The lowest, which few coders set to zero.
_BINS = 1024  # Of a histogram of coefficients' sizes, one for each whole number.
_FINE = 6.0  # Stands for an unknown last step: one that is too fine to be found in small pictures.
_NEAR, _GAP = 0.2, 0.3  # In steps: within one is on a multiple, and beyond the other is in a gap.
_LEAST_SCORE = 3.0  # Of the sign test, in standard deviations.
_MOST_IN_GAPS = 0.3  # Of the coefficients that are not near zero. With no coding it is over half.


def earlier_coding(image: Tensor, last: Coding | None) -> Coding | None:
    """A coarser coding that `(1, C, 1, H, W)` went through before its `last`, on any grid.

    A `last` coding that is unknown is taken to be fine.
    """
    if min(image.shape[-2:]) < 4 * SIDE:
        return None
    luma = jpeg_tables.middle(image, _SIDE)[:, :1]
    later = luma.new_full((SIDE**2,), _FINE) if last is None else last.planes[0].steps_on(luma)
    scores = _scores_by_grid(luma, later)
    own = (0, 0) if last is None else last.planes[0].overhang
    # A regular pattern can score more on some grid than the coding does on its own.
    for place in dict.fromkeys([int(scores.argmax()), -own[0] % SIDE * SIDE + -own[1] % SIDE]):
        if scores[place] >= _LEAST_SCORE:
            row, col = divmod(place, SIDE)
            grid = Plane((), overhang=(-row % SIDE, -col % SIDE))
            found = jpeg_tables.guess_on_grid(luma, grid, later)
            if _share_in_gaps(luma, found.plane, later) <= _MOST_IN_GAPS:
                return jpeg_tables.with_chromas(found, image)
    return None


def _scores_by_grid(luma: Tensor, later: Tensor) -> Tensor:
    """`(64,)`, for each offset of the grid: a sign test of multiples against gaps."""
    basis = block_dct_on(luma, SIDE)[_FREQUENCIES].view(-1, 1, SIDE, SIDE)
    bins = F.conv2d(luma[0], basis).abs().round().clamp(max=_BINS - 1).long()
    height, width = (length // SIDE * SIDE for length in bins.shape[2:])
    bins = F.pixel_unshuffle(bins[0, :, :height, :width], SIDE).flatten(1)
    counts = luma.new_zeros(len(bins), _BINS).scatter_add_(1, bins, luma.new_ones(bins.shape))
    signs = _signs()
    scores = (counts @ signs) / (counts @ signs.abs() + 1).sqrt()
    is_coarser = jpeg_tables.COARSER * later[_FREQUENCIES, None, None] <= jpeg_tables.STEPS
    return (scores.view(len(basis), SIDE**2, -1) * is_coarser).amax(2).mean(0)


@cache
def _signs() -> Tensor:
    """`(bins, steps)`: 1 near a multiple other than zero, and -1 in a gap."""
    return _votes(torch.arange(_BINS, device="cpu")[:, None] / jpeg_tables.STEPS)


def _votes(multiples: Tensor) -> Tensor:
    nearest = multiples.round()
    distance = (multiples - nearest).abs()
    return ((distance < _NEAR) & (nearest != 0)).float() - (distance > _GAP).float()


def _share_in_gaps(luma: Tensor, plane: Plane, later: Tensor) -> float:
    """Over the frequencies at which the `later` steps are fine enough to leave the gaps open."""
    steps = plane.steps_on(luma)
    votes = _votes(jpeg_tables.coefficients(luma, plane) / steps)
    votes = votes[:, 1:][:, (steps >= jpeg_tables.COARSER * later)[1:]]
    return float((votes < 0).sum() / (votes != 0).sum())
