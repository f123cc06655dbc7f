"""One pass: match patches, shrink each group, aggregate. Every solver repeats it.

It takes `(B, C, D, H, W)`, where `C` counts colour components, and `D` is 1 for images.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from .._backends import protocol
from .._presets.passes import Pass
from ..ops._grid import Grid, Search
from ..ops._groups import Groups, patch_means
from ..ops._patches import box_sum
from ..ops._statistics import root
from .batching import last

_GUIDE_COMPONENTS = 3  # Matching on more bands costs more and finds the same patches.
_LEAST_NOISE_LEFT = 0.02  # As a share of the variance.
_SHIFTS = (0, 0), (2, 2), (1, 3), (3, 1), (0, 2), (2, 0), (1, 1), (3, 3)

Crop = tuple[slice, ...]  # Of (B, D, H, W).


class Noise(NamedTuple):
    """What a pass is told about the noise in its images."""

    variance: Tensor  # (B, C or 1, D, H, W) or (B, C or 1, 1, 1, 1).
    removed: Tensor | None = None  # The square of what has been taken off each pixel so far.
    credit: Tensor | None = None  # The share of what should be left that is believed to be there.


class Block(NamedTuple):
    crop: Crop
    groups: Groups
    weights: Tensor


@dataclass(frozen=True)
class GroupFilter:
    backend: protocol.Backend
    dtype: torch.dtype  # That it works in.
    advance: Callable[[float], object] = lambda _: None  # Told each share of the work that is done.
    is_watched: bool = False  # Whether anyone wants the estimates before the last.
    # Moves or drops a block's searches, by at most `slack` pixels.
    steer: Callable[[Search, Crop], Search] | None = None
    slack: int = 0
    kept: list[Block] | None = None  # Holds each pass's groups, for a next pass that keeps them.

    def remembering(self, passes: Sequence[Pass]) -> "GroupFilter":
        return replace(self, kept=[]) if any(step.keeps_groups for step in passes) else self

    def doing(self, share: float) -> "GroupFilter":
        """The same filter, reporting its progress as this share of the work."""
        return replace(self, advance=lambda done: self.advance(done * share))

    def shown(self, run: Iterator[Tensor]) -> Iterator[Tensor]:
        """The estimates that are worth converting to the user's form."""
        yield from run if self.is_watched else [last(run)]

    def __call__(self, images: Tensor, noise: Noise, step: Pass, number: int) -> Tensor:
        """Filter once for the pass and once for each of its partners."""
        count = 1 + len(step.partners)
        share = self.doing(1 / count)
        total = share._aggregate(images, noise, step, number)
        for offset, partner in enumerate(step.partners, 1):
            total = total + share._aggregate(images, noise, partner, number + offset)
        return total / count if step.partners else total

    def _aggregate(self, images: Tensor, noise: Noise, step: Pass, number: int) -> Tensor:
        sums = weights = None
        for crop, groups, covered in self._blocks(images, step, number):
            planes = _planes(images, crop)
            levels = _group_levels(noise, crop, groups, planes, step)
            parts = [
                protocol.shrink(self.backend, groups, step.rule, part, sigma)
                for part, sigma in zip(planes.split(step.joint), levels, strict=True)
            ]
            shrunk = torch.cat(parts) if len(parts) > 1 else parts[0]
            if sums is None and shrunk.numel() == images.numel():
                sums, weights = shrunk, covered
                continue
            if sums is None or weights is None:
                sums = shrunk.new_zeros(images.transpose(0, 1).shape)
                weights = covered.new_zeros(sums.shape[1:])
            sums[:, *crop] += shrunk
            weights[crop] += covered
        if sums is None or weights is None:
            return images
        if self.steer is not None:  # Pixels that no group covers stay as they are.
            bare = weights == 0
            sums, weights = sums + bare * images.transpose(0, 1), weights + bare
        return (sums / weights).transpose(0, 1)

    def _blocks(self, images: Tensor, step: Pass, number: int) -> Iterator[Block]:
        """Blocks bound the memory. They have the groups of the whole image, so leave no seams."""
        if step.keeps_groups and self.kept:
            yield from self.kept
            self.advance(1)
            return
        if self.kept:
            self.kept.clear()
        most = int(self.backend.BLOCK * min(128 / step.group, 1))
        blocks = list(_grid(images, step, number).split(most, self.slack))
        guide = _guide(images.detach(), step)
        for crop, grid in blocks:
            search = Search.over(grid, images)
            search = self.steer(search, crop) if self.steer else search
            if len(search.references):
                planes = _planes(guide, crop)
                groups = Groups(
                    protocol.match(self.backend, planes, search), grid.patch, step.taper
                )
                block = Block(crop, groups, protocol.coverage(self.backend, groups, planes))
                if self.kept is not None:
                    self.kept.append(block._replace(weights=block.weights.clone()))
                yield block
            self.advance(1 / len(blocks))


def _planes(values: Tensor, crop: Crop) -> Tensor:
    """A crop as the back ends take it, channels first. A value for each image stays one."""
    is_map = values.shape[2:] != (1, 1, 1)
    return values.transpose(0, 1)[:, *crop[: 4 if is_map else 1]].contiguous()


def _grid(images: Tensor, step: Pass, number: int) -> Grid:
    count, _, depth, height, width = images.shape
    # A patch as large as a small image would have nothing to be compared with.
    rows, cols = (min(step.patch, (side + 1) // 2) for side in (height, width))
    patch = min(step.depth, depth), rows, cols
    shift = (number, *_SHIFTS[number % len(_SHIFTS)]) if step.moves_grid else (0, 0, 0)
    radius, stride = (step.reach, step.radius, step.radius), (step.leap, step.stride, step.stride)
    return Grid.covering((count, depth, height, width), patch, step.group, radius, stride, shift)


def _guide(images: Tensor, step: Pass) -> Tensor:
    """What patches are matched on. Smoothing keeps them from being matched by their noise."""
    guide = images[:, :_GUIDE_COMPONENTS]
    if not step.smoothing:
        return guide
    padded = F.pad(guide.flatten(1, 2), (1, 1, 1, 1), mode="replicate")
    own_weight = 9 * (1 - step.smoothing) / step.smoothing  # The guide's scale changes no match.
    return box_sum(padded, 3, 3).view_as(guide).add_(guide, alpha=own_weight)


def _group_levels(
    noise: Noise, crop: Crop, groups: Groups, planes: Tensor, step: Pass
) -> Iterator[Tensor]:
    """For each set of components that is shrunk jointly, the noise level of each group."""
    references = groups.corners[:, 0]

    def at_references(values: Tensor) -> Tensor:
        values = _planes(values, crop)
        if values.shape[2:] != (1, 1, 1):
            return patch_means(values, references, groups.patch)
        if values.shape[1] == 1:
            return values.flatten(1)
        return values.flatten(1).index_select(1, references // planes[0, 0].numel())

    variance = at_references(noise.variance).expand(len(planes), -1)
    credit = None if noise.credit is None else at_references(noise.credit)[0]
    gone = at_references(noise.removed) if noise.removed is not None and step.discount else None
    for first in range(0, len(planes), step.joint):
        joint = slice(first, first + step.joint)
        left = _mean(variance[joint])
        if gone is not None:
            left = left.sub(_mean(gone[joint]), alpha=step.discount).maximum(
                _LEAST_NOISE_LEFT * left
            )
        level = step.level
        if step.follows_shape:  # Noise alone gives singular values up to σ·(√k + √m).
            elements = len(planes[joint]) * math.prod(groups.patch)
            level *= (1 + (elements / groups.corners.shape[1]) ** 0.5) / 2
        yield (level * root(left if credit is None else credit * left)).expand(len(references))


def _mean(rows: Tensor) -> Tensor:
    return sum(rows[1:], rows[0]) / len(rows) if len(rows) > 1 else rows[0]
