"""Cutting a stack into segments, wherever filtering two planes together would not help.

That is at a scene cut or a flash, between slices that lie far apart, and between copies.
"""

from itertools import pairwise
from typing import NamedTuple

import torch
from torch import Tensor

from ..ops._device import has_values, read
from ..ops._statistics import copied_share
from .motion import Motion

# Planes are alike if they differ, noise aside, by less than `_SLACK` times as much as pixels `_LAG`
# apart in one plane do. A share of the noise's variance is allowed on top.
_LAG, _SLACK, _OF_NOISE = 2, 1.4, 0.25
_MOST_COPIED = 0.5  # With more, two planes share most of their noise, and together would keep it.


class Segment(NamedTuple):
    planes: slice
    motion: Motion | None


def find_segments(planes: Tensor, variance: Tensor, moves: bool) -> list[Segment]:
    """`planes` are `(D, H, W)`, and `variance` is that of the noise in each."""
    if not has_values(planes):
        return [Segment(slice(0, len(planes)), None)]
    if len(planes) == 1 or min(planes.shape[1:]) <= _LAG:
        return [Segment(slice(n, n + 1), None) for n in range(len(planes))]
    motion = Motion.of(planes) if moves else None
    between = motion.errors if motion else planes.diff(dim=0).square().mean((1, 2))
    down, across = planes[:, _LAG:] - planes[:, :-_LAG], planes[..., _LAG:] - planes[..., :-_LAG]
    within = (down.square().mean((1, 2)) + across.square().mean((1, 2))) / 2
    within = _SLACK * (within - 2 * variance) + (2 + _OF_NOISE) * variance
    is_copy = copied_share(planes[None, None, :-1], planes[None, None, 1:])[0] > _MOST_COPIED
    is_cut = read(is_copy | (between > torch.lerp(within[1:], within[:-1], 0.5)))
    bounds = [0, *(n for n, cut in enumerate(is_cut, 1) if cut), len(planes)]
    return [_segment(start, stop, motion) for start, stop in pairwise(bounds)]


def whole_segment(planes: Tensor, moves: bool) -> Segment:
    """The stack as one segment. Searching for cuts would wait for the device."""
    follows = moves and has_values(planes) and min(planes.shape[1:]) > _LAG
    return _segment(0, len(planes), Motion.of(planes) if follows else None)


def _segment(start: int, stop: int, motion: Motion | None) -> Segment:
    if motion is None or stop - start == 1:
        return Segment(slice(start, stop), None)
    return Segment(slice(start, stop), Motion(*(one[start : stop - 1] for one in motion)))
