"""One pass: match patches, shrink each group, aggregate. Every solver repeats it.

It takes `(B, C, D, H, W)`, where `C` counts colour components, and `D` is 1 for images.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from .._backends import protocol
from .._presets.passes import Pass
from .._recording.record import ScheduleRecord
from .._recording.recorder import active_record, timed
from ..ops._colour import per_component
from ..ops._device import constant, is_tracked
from ..ops._grid import Crop, Grid, Search
from ..ops._groups import Groups, offsets_on, patch_means
from ..ops._patches import box_sum
from ..ops._statistics import root
from .effort import thinned

_GUIDE_COMPONENTS = 3  # Matching on more bands costs more and finds the same patches.
_AT_ONCE = 3  # Components that are shrunk separately, but in one call of the back end.
_LEAST_NOISE_LEFT = 0.02  # Of the variance. At a level of 0, a group would keep all that is left.
_SHIFTS = (0, 0), (2, 2), (1, 3), (3, 1), (0, 2), (2, 0), (1, 1), (3, 3)


class NoiseLeft(NamedTuple):
    """What a pass is told about the noise in its images."""

    variance: Tensor  # At the start: (B, C or 1, D, H, W) or (B, C or 1, 1, 1, 1).
    removed: Tensor | None = None  # The square of what has been taken off each pixel so far.
    variance_factor: Tensor | None = None  # Multiplies the variance, if that was overstated.


class Matched(NamedTuple):
    """The groups in one crop."""

    crop: Crop
    groups: Groups
    weights: Tensor


class PassInput(NamedTuple):
    """All that a pass needs to make any of its groups again."""

    group_filter: "GroupFilter"
    images: Tensor
    noise: NoiseLeft
    step: Pass
    number: int
    matched_in: "PassInput | None" = None  # The earlier pass whose groups it kept.


@dataclass(frozen=True)
class GroupFilter:
    backend: protocol.Backend
    advance: Callable[[float], object] = lambda _: None  # Gets each share of a pass that is done.
    # Moves or drops the search windows of one crop. They move by at most `slack` pixels.
    steer: Callable[[Search, Crop], Search] | None = None
    slack: int = 0
    origin: tuple[int, ...] = 0, 0, 0  # Of the images, in something larger that they are part of.
    kept: list[Matched] | None = None  # Holds each pass's groups, for a next pass that keeps them.
    record: ScheduleRecord | None = None  # Where the passes are recorded, under `explain`.

    def __call__(self, images: Tensor, noise: NoiseLeft, step: Pass, number: int) -> Tensor:
        """The first component is luma, and the others are chroma."""
        luma, chroma = step.strengths
        if luma == chroma or images.shape[1] == 1:
            return self._recorded(images, noise, step, number) if luma else self._skip(images)
        # A group has one level for all its components, so chroma is scaled to suit luma's.
        gains = _per_component(images, 1.0, luma / chroma if luma and chroma else 1.0)
        x = self._recorded(images * gains, noise, step, number) / gains
        return x.where(_per_component(images, luma, chroma) > 0, images)

    def _skip(self, images: Tensor) -> Tensor:
        self.advance(1)
        return images

    def _recorded(self, images: Tensor, noise: NoiseLeft, step: Pass, number: int) -> Tensor:
        if (own := self.record) is None or (record := active_record()) is None:
            return self._faded(images, noise, step, number)
        own.passes.append(step)
        if record.holds_pass_inputs:
            self._hold(own, images, noise, step, number)
        size = f" at 1/{own.place.reduction} size" * (own.place.reduction > 1)
        with timed(f"pass {number + 1}{size}"):
            return self._faded(images, noise, step, number)

    def _hold(
        self, record: ScheduleRecord, images: Tensor, noise: NoiseLeft, step: Pass, number: int
    ) -> None:
        """Without gradients, so that a report does not keep a graph alive."""
        variance, *others = noise
        noise = NoiseLeft(variance.detach(), *(n if n is None else n.detach() for n in others))
        last, alone = record.last, replace(self, advance=lambda _: None, kept=None, record=None)
        matched_in = (last.matched_in or last) if step.keeps_groups and last else None
        record.last = PassInput(alone, images.detach(), noise, step, number, matched_in)
        record.first = record.first or record.last
        record.held_bytes = 3 * images.nbytes  # Both inputs, and what had been removed.

    def _faded(self, images: Tensor, noise: NoiseLeft, step: Pass, number: int) -> Tensor:
        """Between two tiers, filter with the patch geometry of each, and mix the results."""
        if step.fade is None:
            return self._with_partners(images, noise, step, number)
        (other, share), each = step.fade, self._one_of(2)
        old, new = (each._with_partners(images, noise, one, number) for one in (step, other))
        return old.lerp(new, share)

    def _one_of(self, count: int) -> "GroupFilter":
        return replace(self, advance=lambda share: self.advance(share / count))

    def _with_partners(self, images: Tensor, noise: NoiseLeft, step: Pass, number: int) -> Tensor:
        """Filter once for the pass and once for each of its partners, and take the mean."""
        if not step.partners:
            return self._aggregate(images, noise, step, number)
        count = 1 + len(step.partners)
        each = self._one_of(count)
        total = each._aggregate(images, noise, step, number)
        for offset, partner in enumerate(step.partners, 1):
            total = total + each._aggregate(images, noise, partner, number + offset)
        return total / count

    def _aggregate(self, images: Tensor, noise: NoiseLeft, step: Pass, number: int) -> Tensor:
        sums = weights = None
        for crop, groups, covered in self._blocks(images, noise, step, number):
            planes = planes_in(images, crop)
            levels = group_levels(noise, crop, groups, planes, step)
            shrunk = self._shrink(groups, planes, levels, step)
            if sums is None and shrunk.numel() == images.numel():
                sums, weights = shrunk, covered if self.kept is None else covered.clone()
                continue
            if sums is None or weights is None:
                sums = shrunk.new_zeros(images.transpose(0, 1).shape)
                weights = covered.new_zeros(sums.shape[1:])
            sums[:, *crop] += shrunk
            weights[crop] += covered
        if sums is None or weights is None:
            return images
        if self.steer is not None:  # Pixels that no group covers stay as they are.
            uncovered = weights == 0
            sums, weights = sums + uncovered * images.transpose(0, 1), weights + uncovered
        return (sums / weights if is_tracked(sums) else sums.div_(weights)).transpose(0, 1)

    def _shrink(self, groups: Groups, planes: Tensor, levels: Tensor, step: Pass) -> Tensor:
        """`levels` has a row for each set of components that is shrunk jointly."""
        sets = _AT_ONCE if step.joint == 1 else 1
        parts = []
        for part, sigma in zip(planes.split(sets * step.joint), levels.split(sets), strict=True):
            stacks, own = part, groups
            if len(sigma) > 1:  # The back end takes each component as one more image.
                starts = offsets_on(part, part.shape, (1, 1, 1))[:, None, None]
                stacks = part.flatten(0, 1)[None]
                moved = groups.corners + starts
                moved = (
                    moved.where(groups.corners >= 0, groups.corners) if groups.has_idle else moved
                )
                own = groups._replace(corners=moved.flatten(0, 1))
            shrunk = protocol.shrink(self.backend, own, step.rule, stacks, sigma.flatten())
            parts.append(shrunk.view_as(part))
        return torch.cat(parts) if len(parts) > 1 else parts[0]

    def _blocks(
        self, images: Tensor, noise: NoiseLeft, step: Pass, number: int
    ) -> Iterator[Matched]:
        """Match crop by crop, to bound memory. The groups are the whole image's, so no seams."""
        if step.keeps_groups and self.kept:
            yield from self.kept
            self.advance(1)
            return
        if self.kept:
            self.kept.clear()
        for crop, search in self.searches(images, step, number):
            if len(search.references):
                guide = guide_in(images, crop, step.smoothing)
                groups = _without_idle(self.match(guide, noise, crop, search, step))
                block = Matched(crop, groups, protocol.coverage(self.backend, groups, guide))
                if self.kept is not None:
                    self.kept.append(block)
                yield block

    def match(
        self, guide: Tensor, noise: NoiseLeft, crop: Crop, search: Search, step: Pass
    ) -> Groups:
        """A row for each reference of the search, idle or not."""
        if step.flatness:
            variance = planes_in(noise.variance.detach()[:, :_GUIDE_COMPONENTS], crop)
            search = thinned(search, guide, variance, step.flatness * _gain(step.smoothing) ** 2)
        corners = protocol.match(self.backend, guide, search)
        return Groups(corners, search.grid.patch, step.taper, search.followers is not None)

    def searches(self, images: Tensor, step: Pass, number: int) -> Iterator[tuple[Crop, Search]]:
        most = int(self.backend.BLOCK * min(128 / step.group, 1))
        blocks = list(_grid(images, step, number, self.origin).split(most, self.slack))
        for crop, grid in blocks:
            search = Search.over(grid, images)
            yield crop, self.steer(search, crop) if self.steer else search
            self.advance(1 / len(blocks))


def _without_idle(groups: Groups) -> Groups:
    """Counting them would make a GPU wait, so there they stay, and its kernels skip them."""
    if not (groups.has_idle and groups.corners.is_cpu):
        return groups
    busy = (groups.corners[:, 0] >= 0).nonzero()[:, 0]
    return groups._replace(corners=groups.corners.index_select(0, busy), has_idle=False)


def _per_component(images: Tensor, luma: float, chroma: float) -> Tensor:
    return per_component(images, images.shape[1], luma, chroma)[:, None, None, None]


def planes_in(values: Tensor, crop: Crop) -> Tensor:
    """A crop as the back ends take it, channels first. Per-image scalars are not cropped."""
    is_map = values.shape[2:] != (1, 1, 1)
    return values.transpose(0, 1)[:, *crop[: 4 if is_map else 1]].contiguous()


def _grid(images: Tensor, step: Pass, number: int, origin: tuple[int, ...]) -> Grid:
    count, _, depth, height, width = images.shape
    # A patch as large as a small image would have nothing to be compared with.
    rows, cols = (min(step.patch, (side + 1) // 2) for side in (height, width))
    patch = min(step.depth, depth), rows, cols
    down, right = _SHIFTS[number % len(_SHIFTS)]
    # Whole strides leave the references where they are, but move their cells.
    down, right = (
        down + number * min(step.stride, rows),
        right + number // 2 * min(step.stride, cols),
    )
    shift = (number, down, right) if step.moves_grid else (0, 0, 0)
    shift = shift[0] + origin[0], shift[1] + origin[1], shift[2] + origin[2]
    radius, stride = (step.reach, step.radius, step.radius), (step.leap, step.stride, step.stride)
    return Grid.covering((count, depth, height, width), patch, step.group, radius, stride, shift)


def guide_in(images: Tensor, crop: Crop, smoothing: float) -> Tensor:
    """The planes that patches are matched on. Smoothing keeps their noise from being matched."""
    guide = images.detach()[:, :_GUIDE_COMPONENTS]
    if not smoothing:
        return planes_in(guide, crop)
    rows, cols = (slice(max(part.start - 1, 0), part.stop + 1) for part in crop[2:])
    wider = guide.transpose(0, 1)[:, *crop[:2], rows, cols]
    margins = []
    for part, length in (crop[3], images.shape[4]), (crop[2], images.shape[3]):
        margins += [int(part.start == 0), int(part.stop == length)]
    padded = F.pad(wider.flatten(0, 2), margins, mode="replicate").unflatten(0, wider.shape[:3])
    own = padded[..., 1:-1, 1:-1]
    if padded.is_cpu:
        sums = box_sum(padded, 3, 3)
    else:  # One launch, but slow on the CPU.
        sums = F.avg_pool2d(padded.flatten(0, 2), 3, 1, divisor_override=1).view(own.shape)
    return sums.add_(own, alpha=_gain(smoothing) - 9).contiguous()


def _gain(smoothing: float) -> float:
    """The guide's scale over the image's. It changes no match, so it is not divided out."""
    return 9 / smoothing if smoothing else 1.0


def group_levels(
    noise: NoiseLeft, crop: Crop, groups: Groups, planes: Tensor, step: Pass
) -> Tensor:
    """For each set of components that is shrunk jointly, the noise level of each group."""
    references = groups.references()

    def at_references(values: Tensor) -> Tensor:
        values = planes_in(values, crop)
        if values.shape[2:] != (1, 1, 1):
            return patch_means(values, references, groups.patch)
        if values.shape[1] == 1:
            return values.flatten(1)
        return values.flatten(1).index_select(1, references // planes[0, 0].numel())

    left = _joint_means(at_references(noise.variance), step.joint)
    if noise.removed is not None and step.discount:
        gone = _joint_means(at_references(noise.removed), step.joint)
        left = left.sub(gone, alpha=step.discount).maximum(_LEAST_NOISE_LEFT * left)
    if noise.variance_factor is not None:
        left = left * at_references(noise.variance_factor)
    level = step.level * (step.strengths[0] or step.strengths[1])
    sizes = tuple(len(some) * math.prod(groups.patch) for some in planes.split(step.joint))
    factors = _factors(left, level, sizes, groups.corners.shape[1] if step.follows_shape else None)
    return factors * root(left, may_be_negative=False).expand(-1, len(references))


@constant
def _factors(level: float, sizes: tuple[int, ...], group: int | None) -> np.ndarray:
    """With a `group` size k, scale by (1 + √(m/k)) / 2 (Marchenko-Pastur) for m values a patch."""
    ratios = np.array(sizes)[:, None] / group if group else np.ones((len(sizes), 1))
    return np.asarray(level * (1 + np.sqrt(ratios)) / 2)


def _joint_means(rows: Tensor, joint: int) -> Tensor:
    if joint == 1 or len(rows) == 1:
        return rows
    means = [some.T.contiguous().mean(1) for some in rows.split(joint)]
    return torch.stack(means) if len(means) > 1 else means[0][None]
