"""Rows and columns that stand out alone: those that are offset, and those that are dead."""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ..ops._statistics import median

_REACH = 6  # Lines on either side that a line is compared with. That many may be offset.
_SAMPLES = 512  # Pixels along a line.
_OUTLYING = 6.0  # In median steps from line to line.
_MOST_OF_A_LINE = 0.85
_CONSISTENT = 1.5  # An offset must be this many times what most of its line misses it by.
_DEAD_PART, _ERRATIC = 0.75, 2.0  # In this much of a dead line, it misses by this times the usual.
# In this much of a stuck line, it varies by under this share of what its neighbours do.
_STUCK_PART, _STUCK = 0.93, 0.12
_STANDS_OUT = 3.0  # Its distance from their values, over its own variation.
_SUSPECT = 6.0  # An offset, over the usual miss.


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
    # How far a pixel usually is from the mean of its two neighbours, near each line.
    usual = median((levelled - _mean_of_neighbours(levelled)).mT.abs())
    usual = _median_across(usual).maximum(median(usual)[:, None])
    # What a line still differs by once its offset is gone: in a few of its pixels, and in most.
    misses = (levelled - _median_across(levelled)).abs().sort(1).values
    in_a_few = misses[:, int(_MOST_OF_A_LINE * misses.shape[1])]
    misses = levelled - _median_across(levelled, 2)
    # A pole in the scene seems offset too, but beyond its end the line is right as it was.
    both = torch.stack([misses, misses + offsets[:, None]]).abs().sort(2).values
    in_most = both[:, :, int((1 - _DEAD_PART) * misses.shape[1])].amin(0)

    far = _OUTLYING * median(steps.abs())[:, None]
    is_outlying = offsets.abs() > far
    is_offset = is_outlying & (offsets.abs() > _CONSISTENT * in_a_few.maximum(usual))
    values = median(lines)
    ranges = (lines - values[..., None]).abs().sort().values[..., int(_STUCK_PART * lines.shape[2])]
    is_stuck = ranges <= _STUCK * _median_across(ranges, 2 * _REACH)
    # A flat background, such as the paper between lines of print, has a usual value.
    for usual_value in _median_across(values, 2 * _REACH), median(lines.flatten(1))[:, None]:
        is_stuck &= (values - usual_value).abs() > far.maximum(_STANDS_OUT * ranges)
    # A line with a large offset is suspect already, so less evidence will do.
    most = usual * torch.where(offsets.abs() > _SUSPECT * usual, _ERRATIC / 2, _ERRATIC)
    is_dead = is_stuck | ((in_most > most) & (usual > 0))
    return BadLines(offsets * (is_offset & ~is_dead), is_dead)


def _median_across(values: Tensor, reach: int = _REACH) -> Tensor:
    wider = F.pad(values, (reach, reach), "replicate")
    return median(wider.unfold(-1, 2 * reach + 1, 1))


def _mean_of_neighbours(values: Tensor) -> Tensor:
    wider = F.pad(values, (1, 1), "reflect")
    return torch.lerp(wider[..., 2:], wider[..., :-2], 0.5)
