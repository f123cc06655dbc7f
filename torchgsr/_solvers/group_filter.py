"""One pass over one image: match patches, shrink each group, aggregate. Every solver repeats it."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
import torch.nn.functional as F
from torch import Tensor

from .._backends import Backend
from .._presets.passes import Pass
from ..ops._colour import Components, mix_channels
from ..ops._grid import Grid
from ..ops._patches import box_sum, coverage
from ..ops._statistics import root

_GUIDE_COMPONENTS = 3  # Matching on more bands costs more and finds the same patches.
_LEAST_NOISE_LEFT = 0.02  # As a share of the variance.
_SHIFTS = (0, 0), (2, 2), (1, 3), (3, 1), (0, 2), (2, 0), (1, 1), (3, 3)


@dataclass(frozen=True)
class Noise:
    """What a pass is told about the noise in its image."""

    variance: Tensor  # (C or 1, H, W) or (C or 1, 1, 1).
    original: Tensor | None = None  # The image that had all of that noise, if some is now gone.
    credit: Tensor | float = 1.0  # The share of what should be left that is believed to be there.

    def within(self, rows: slice, cols: slice, components: Components) -> "Noise":
        """The noise in the components of a crop."""
        variance = self.variance.expand(len(components.forward), -1, -1)
        if variance.shape[1:] != (1, 1):
            variance = variance[:, rows, cols]
        variance = mix_channels(components.forward.square(), variance)
        if self.original is None:
            return replace(self, variance=variance)
        original = mix_channels(components.forward, self.original[:, rows, cols])
        return replace(self, variance=variance, original=original)


@dataclass(frozen=True)
class GroupFilter:
    backend: Backend
    advance: Callable[[float], object] = lambda _: None  # Told each share of a pass that is done.

    def spread_over(self, passes: int) -> "GroupFilter":
        """The same filter, reporting progress as a share of this many passes."""
        return replace(self, advance=lambda share: self.advance(share / passes))

    def __call__(
        self, image: Tensor, noise: Noise, step: Pass, number: int, components: Components
    ) -> Tensor:
        """Filter a `(C, H, W)` image, once for the pass and once for each of its partners."""
        count = 1 + len(step.partners)
        share = self.spread_over(count)
        total = share._by_blocks(image, noise, step, number, components)
        for offset, partner in enumerate(step.partners, 1):
            total = total + share._by_blocks(image, noise, partner, number + offset, components)
        return total / count if step.partners else total

    def _by_blocks(
        self, image: Tensor, noise: Noise, step: Pass, number: int, components: Components
    ) -> Tensor:
        """Blocks bound the memory. They have the groups of the whole image, so leave no seams."""
        references = int(self.backend.BLOCK * min(128 / step.group, 1))
        blocks = list(_grid(image, step, number).split(references))
        sums, weights = torch.zeros_like(image), torch.zeros_like(image[0])
        guide = _guide(image.detach(), components, step)
        for rows, cols, grid in blocks:
            corners = self.backend.match(guide[:, rows, cols], grid)
            crop = mix_channels(components.forward, image[:, rows, cols])
            local = noise.within(rows, cols, components)
            stacks = []
            for first in range(0, len(crop), step.joint):
                stack = slice(first, first + step.joint)
                sigma = _group_levels(crop, local, stack, grid, step)
                stacks.append(
                    self.backend.shrink(
                        crop[stack], corners, grid.patch, sigma, step.rule, step.taper
                    )
                )
            sums[:, rows, cols] += mix_channels(components.inverse, torch.cat(stacks))
            weights[rows, cols] += coverage(corners, crop, grid.patch, step.taper)
            self.advance(1 / len(blocks))
        return sums.div_(weights)


def _grid(image: Tensor, step: Pass, number: int) -> Grid:
    _, height, width = image.shape
    # A patch as large as a small image would have nothing to be compared with.
    patch = min(step.patch, (height + 1) // 2), min(step.patch, (width + 1) // 2)
    shift = _SHIFTS[number % len(_SHIFTS) if step.moves_grid else 0]
    return Grid.covering((height, width), patch, step.group, step.radius, step.stride, shift)


def _guide(image: Tensor, components: Components, step: Pass) -> Tensor:
    """What patches are matched on. Smoothing keeps them from being matched by their noise."""
    guide = mix_channels(components.forward[:_GUIDE_COMPONENTS].detach(), image)
    if not step.smoothing:
        return guide
    local_mean = box_sum(F.pad(guide, (1, 1, 1, 1), mode="replicate"), 3, 3).div_(9)
    return guide.lerp_(local_mean, step.smoothing)


def _reference_means(values: Tensor, grid: Grid) -> Tensor:
    """The mean of `values`, a map or a constant, over each reference patch."""
    values = values.mean(0)
    if values.shape == (1, 1):
        return values[0].expand(grid.rows.count * grid.cols.count)
    rows, cols = grid.references(values.device)
    sums = box_sum(box_sum(values, grid.rows.patch, 1)[rows], 1, grid.cols.patch)[:, cols]
    return sums.flatten() / (grid.rows.patch * grid.cols.patch)


def _group_levels(image: Tensor, noise: Noise, stack: slice, grid: Grid, step: Pass) -> Tensor:
    """The noise level that each group of the components in `stack` is shrunk at."""
    left = _reference_means(noise.variance[stack], grid)
    if noise.original is not None and step.discount:
        removed = image[stack] - noise.original[stack]
        gone = step.discount * _reference_means(removed.square(), grid)
        left = torch.maximum(left - gone, _LEAST_NOISE_LEFT * left)
    level = step.level
    if step.follows_shape:  # Noise alone gives singular values up to σ·(√k + √m).
        elements = len(image[stack]) * grid.rows.patch * grid.cols.patch
        level *= (1 + (elements / grid.group_size) ** 0.5) / 2
    return level * root(noise.credit * left)
