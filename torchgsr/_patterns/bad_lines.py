"""Rows and columns that stand out alone: those that are offset, and those that are dead."""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ..ops._statistics import median

_REACH = 6  # Lines on either side that a line is compared with. A band of that many may be bad.
_SAMPLES = 512  # Pixels along a line.
_OUTLYING = 6.0  # In median steps from line to line.
_MOST_OF_A_LINE = 0.85
_CONSISTENT = 1.5  # An offset must be this many times what most of its line misses it by.
_ERRATIC = 4.0  # A dead line's deviation from its neighbours, over that of the lines near it.


class BadLines(NamedTuple):
    """Each is `(C, W)`."""

    offsets: Tensor
    is_dead: Tensor


def bad_columns(frames: Tensor) -> BadLines:
    """In `(C, T, H, W)`. Medians along a line ignore whatever covers less than half of it."""
    rows = frames.flatten(1, 2)
    lines = rows[:, :: -(-rows.shape[1] // _SAMPLES)].mT
    steps = median(lines.diff(dim=1))
    profile = F.pad(steps.cumsum(1), (1, 0))
    # A median across the lines keeps a scene's edges, and drops thin lines.
    offsets = profile - _median_across(profile)
    levelled = (lines - profile[..., None]).mT
    deviation = median((levelled - _median_across(levelled, 2)).mT.abs())
    roughness = median((levelled - _mean_of_neighbours(levelled)).mT.abs())
    usual = _median_across(roughness).maximum(median(roughness)[:, None])
    is_stuck = lines.amax(2) == lines.amin(2)
    is_stuck &= _median_across(is_stuck.to(frames), 2 * _REACH) == 0
    is_outlying = offsets.abs() > _OUTLYING * median(steps.abs())[:, None]
    is_far = is_outlying & (offsets.abs() > _ERRATIC * usual)
    most = usual * torch.where(is_far, _ERRATIC / 2, _ERRATIC)
    is_dead = is_stuck | ((deviation > most) & (usual > 0))
    # A scene's thin lines end, and a shadow fades, so most of the line has to agree.
    misses = (levelled - _median_across(levelled)).abs().sort(1).values
    scatter = misses[:, int(_MOST_OF_A_LINE * misses.shape[1])]
    is_offset = is_outlying & (offsets.abs() > _CONSISTENT * scatter.maximum(usual))
    return BadLines(offsets * (is_offset & ~is_dead), is_dead)


def _median_across(values: Tensor, reach: int = _REACH) -> Tensor:
    wider = F.pad(values, (reach, reach), "replicate")
    return median(wider.unfold(-1, 2 * reach + 1, 1))


def _mean_of_neighbours(values: Tensor) -> Tensor:
    wider = F.pad(values, (1, 1), "reflect")
    return torch.lerp(wider[..., 2:], wider[..., :-2], 0.5)
