"""The group that a call used at one pixel. Matching is deterministic, so it is made again."""

import math
from dataclasses import dataclass, field, replace
from importlib.util import find_spec

import torch
from torch import Tensor

from .._backends.threads import torch_on_one_thread
from .._core.group_filter import PassInput, group_levels, guide_in, planes_in
from .._recording.place import Pixel, Place
from .._recording.record import ScheduleRecord
from ..ops._grid import CELL, Crop, Search
from ..ops._groups import Groups, gather


@dataclass(frozen=True, eq=False, repr=False)
class Group:
    """Similar patches, and what shrinkage made of them. A notebook shows it as a figure.

    Values are in units of the noise's standard deviation, as this pass took it.

    Attributes:
        corners: `(k, 2)`: each patch's first row and column in the result, the reference first. In
            a stack it is `(k, 3)`, with the plane in front.
        patches: `(k, components, depth, height, width)`, as the pass got them. In colour they are
            of luma, or of luma and two chromas.
        shrunk_patches: The same after shrinkage.
        singular_values: Of the group less its mean patch, largest first.
        shrunk_values: What shrinkage left of them.
        noise_level: About the largest singular value that noise alone would have.
        pass_number: Counted from 1.
    """

    corners: Tensor
    patches: Tensor
    shrunk_patches: Tensor
    singular_values: Tensor
    shrunk_values: Tensor
    noise_level: float
    pass_number: int
    # For the figure: luma round the reference, from 0 to 1, and each patch's corner in that.
    _surroundings: Tensor = field(kw_only=True)
    _corners_inside: Tensor = field(kw_only=True)

    def __repr__(self) -> str:
        count, _, depth, height, width = self.patches.shape
        size = "×".join(map(str, [depth] * (depth > 1) + [height, width]))
        kept, first = int(self.shrunk_values.count_nonzero()), tuple(self.corners[0].tolist())
        return (
            f"Pass {self.pass_number} grouped {count} patches of {size} like the one at {first}, "
            f"and kept their mean and {kept} of {len(self.shrunk_values)} singular values."
        )

    def _repr_png_(self) -> bytes | None:
        if find_spec("matplotlib") is None:
            return None
        from .group_figure import figure_png

        return figure_png(self)


@torch.no_grad()
@torch_on_one_thread()
def find_group(
    schedules: list[ScheduleRecord], pixel: Pixel, is_first: bool, is_stack: bool
) -> Group | None:
    """In the latest schedule that covered the pixel, the group with the nearest reference."""
    for schedule in reversed(schedules):
        held, own = schedule.first if is_first else schedule.last, schedule.place.inward(pixel)
        if held is None or own is None or schedule.place.reduction > 1:
            continue
        matched = held.matched_in or held
        if (found := _nearest_reference(matched, own)) is not None:
            crop, search, number = found
            guide = guide_in(matched.images, crop, matched.step.smoothing)
            groups = matched.group_filter.match(guide, matched.noise, crop, search, matched.step)
            corners = groups.corners[_row_with(groups, search, number), None]
            return _described(held, crop, Groups(corners, groups.patch), schedule.place, is_stack)
    return None


def _row_with(groups: Groups, search: Search, number: int) -> int:
    """The group of this reference; or if it is idle, that of its cell's leader."""
    if groups.corners[number, 0] >= 0:
        return number
    rows, cols = search.grid.rows, search.grid.cols
    down = (number // cols.count % rows.count + rows.place_in_cell) % CELL
    return number - down * cols.count - (number % cols.count + cols.place_in_cell) % CELL


def _coordinates(corners: Tensor, images: Tensor, crop: Crop) -> Tensor:
    """`(N, 4)`: the image, plane, row and column of corners in a crop."""
    within = torch.unravel_index(corners.cpu().long(), images[:, 0][crop].shape)
    return torch.stack(within, 1) + torch.tensor([part.start for part in crop], device="cpu")


def _nearest_reference(held: PassInput, pixel: Pixel) -> tuple[Crop, Search, int] | None:
    best, least = None, math.inf
    for crop, search in held.group_filter.searches(held.images, held.step, held.number):
        is_inside = all(part.start <= n < part.stop for n, part in zip(pixel, crop, strict=True))
        if not (is_inside and len(search.references)):
            continue
        first = _coordinates(search.references, held.images, crop)
        offsets, patch = first.new_tensor(pixel) - first, first.new_tensor([1, *search.grid.patch])
        covers = ((offsets >= 0) & (offsets < patch)).all(1)
        distances = (offsets - (patch - 1) / 2).square().sum(1).where(covers, math.inf)
        if distances.min() < least:
            best, least = (crop, search, int(distances.argmin())), float(distances.min())
    return best


def _described(held: PassInput, crop: Crop, group: Groups, place: Place, is_stack: bool) -> Group:
    step, planes = held.step, planes_in(held.images, crop)
    plain = replace(step, level=1.0, strengths=(1.0, 1.0), follows_shape=False)
    sigma, level = (group_levels(held.noise, crop, group, planes, s)[0, 0] for s in (plain, step))
    planes = planes[: step.joint]
    matrix = gather(planes, group.indices(planes))[0]
    count, mean = matrix.shape[1], matrix.mean(1, keepdim=True)
    left, values, right = torch.linalg.svd(matrix - mean, full_matrices=False)
    is_spared = step.joint == 1 and not step.strengths[0]
    shrunk = values if is_spared else step.rule(values[None], level.view(1, 1), count)[0]
    unit = sigma.where(sigma > 0, 1)

    def as_patches(columns: Tensor) -> Tensor:
        return (columns / unit).T.reshape(count, len(planes), *group.patch).cpu()

    own = _coordinates(group.corners[0], held.images, crop)
    corners = own.new_tensor([place.outward(Pixel(*one)) for one in own.tolist()])
    image, plane, row, column = own[0].tolist()
    reach = int((own - own[0])[:, 2:].abs().max()) + 2
    top, start, side = max(row - reach, 0), max(column - reach, 0), reach + group.patch[2]
    luma = held.images[image, 0, plane]
    surroundings = luma[top : row + side, start : column + side] - luma.min()
    return Group(
        corners[:, 1 if is_stack else 2 :],
        as_patches(matrix),
        as_patches(mean + (left * shrunk) @ right),
        (values / unit).cpu(),
        (shrunk / unit).cpu(),
        # Marchenko and Pastur's upper edge. Taking out the mean patch leaves one column fewer.
        bool(sigma > 0) * (len(matrix) ** 0.5 + (count - 1) ** 0.5),
        held.number + 1,
        _surroundings=(surroundings / (luma.max() - luma.min() + 1e-30)).cpu(),
        _corners_inside=own[:, 2:] - own.new_tensor([top, start]),
    )
