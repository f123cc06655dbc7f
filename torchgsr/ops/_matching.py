"""Block matching as one matrix product per tile of neighbouring references."""

import math
from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from ._device import constant, exact_matmul
from ._grid import Grid, Search
from ._groups import gather, offsets_on
from ._patches import PatchSize, box_sum, extract_patches, patch_shape

_TILE = 9  # References a side. Larger tiles compare each reference with more useless candidates.
_BUCKET = 8
_BYTES = 8 << 20


def block_match(
    image: Tensor, patch_size: PatchSize, group_size: int, search_radius: int, stride: int = 4
) -> Tensor:
    """Find the patches nearest to each reference patch, by squared distance.

    References lie `stride` apart, plus the last row and column. The search window is
    `2·search_radius + 1` corners wide and slides inwards at the borders.

    Args:
        image: `(..., C, H, W)`.
        patch_size: The side `p`, or `(height, width)`.
        group_size: Patches in a group, `k`; fewer if the window holds fewer.
        search_radius: The window's half-width.
        stride: The step between references, at most the patch size.

    Returns:
        `(..., N, k)` top left corners as `row·W + column`, with the references in raster order.
        Each group has its reference first, then the rest by distance; ties go in raster order.

    Examples:
        >>> torchgsr.ops.block_match(torch.rand(1, 1, 16, 16), 4, 8, 5).shape
        torch.Size([1, 16, 8])
    """
    patch = patch_shape(patch_size, image.shape)
    if group_size < 1 or search_radius < 0 or not 1 <= stride <= max(patch):
        raise ValueError(
            "expected group_size >= 1, search_radius >= 0 and 1 <= stride <= patch_size, got "
            f"{group_size}, {search_radius} and {stride}"
        )
    image = torch.cat([image.real, image.imag], -3) if image.is_complex() else image
    planes = image.detach().to(torch.promote_types(image.dtype, torch.float32))
    planes = planes.reshape(-1, *image.shape[-3:]).transpose(0, 1)[:, :, None].contiguous()
    radius = 0, search_radius, search_radius
    grid = Grid.covering(planes.shape[1:], (1, *patch), group_size, radius, (1, stride, stride))
    corners = match_all(planes, Search.over(grid, planes)) % (image.shape[-2] * image.shape[-1])
    return corners.view(*image.shape[:-3], grid.rows.count * grid.cols.count, grid.group_size)


def match_all(guide: Tensor, search: Search) -> Tensor:
    """The `(N, k)` corners in `(C, S, D, H, W)` planes, a few tiles at a time."""
    tiles = Tiles.of(search)
    size = max(_BYTES // tiles.bytes_each(guide), 1)
    parts = (range(first, first + size) for first in range(0, max(len(tiles.references), 1), size))
    return tiles.join([tiles.match(guide, part) for part in parts])


def _tiling(grid: Grid) -> np.ndarray:
    """`(tiles, rows, cols)`: the references of each tile. The last tiles repeat their last one."""
    runs = []
    for axis in grid.rows, grid.cols:
        count = -(-axis.count // _TILE)
        numbers = np.arange(count * -(-axis.count // count))
        runs.append(numbers.clip(max=axis.count - 1).reshape(count, -1))
    rows, cols = runs
    planes = np.arange(grid.stacks * grid.planes.count).reshape(-1, 1, 1, 1, 1)
    numbers = (planes * grid.rows.count + rows[:, None, :, None]) * grid.cols.count + cols[:, None]
    return numbers.reshape(-1, rows.shape[1], cols.shape[1])


_members = constant(_tiling)
_places = constant(lambda grid: np.unique(_tiling(grid), return_index=True)[1])


class Tiles(NamedTuple):
    """Neighbouring references, whose windows overlap so much that they share their candidates."""

    search: Search
    references: Tensor  # (tiles, R)
    windows: Tensor  # (tiles, T, R)
    reach: tuple[int, int]  # How many corners the windows of one tile span.

    @classmethod
    def of(cls, search: Search) -> "Tiles":
        grid, references, windows, is_regular, followers = search
        references = references if followers is None else references.abs()
        if not is_regular:
            reach = grid.rows.window, grid.cols.window
            return cls(search, references[:, None], windows[..., None], reach)
        members = _members(references, grid)
        down, across = (
            axis.window + min((count - 1) * axis.stride, axis.last_window)
            for axis, count in zip((grid.rows, grid.cols), members.shape[1:], strict=True)
        )
        members = members.flatten(1)
        return cls(search, references[members], windows[members].mT, (down, across))

    def bytes_each(self, guide: Tensor) -> int:
        _, planes, references = self.windows.shape
        elements = len(guide) * math.prod(self.search.grid.patch)
        return planes * math.prod(self.reach) * (elements + 3 * references) * guide.element_size()

    def join(self, parts: list[Tensor]) -> Tensor:
        """Put the results of `match` into the search's order, and drop the repeats."""
        corners = torch.cat(parts).flatten(0, 1)
        grid, references, _, is_regular, followers = self.search
        corners = corners[_places(corners, grid)] if is_regular else corners
        if followers is None:
            return corners
        # Followers replace the last matches, so those must be the kernels' last: in raster order.
        own = references[:, None]
        return torch.cat([own, corners[:, 1:].sort().values.where(own >= 0, own)], 1)

    def match(self, guide: Tensor, part: range) -> Tensor:
        """The `(tiles, R, k)` corners for some of the tiles."""
        grid, (down, across), (height, width) = self.search.grid, self.reach, guide.shape[-2:]
        references, windows = (whole[part.start : part.stop] for whole in self[1:3])
        extent = down + grid.rows.patch - 1, across + grid.cols.patch - 1
        first = windows[..., :1]  # Its region is moved back to lie inside the plane.
        origins = first - (first // width % height + extent[0] - height).relu() * width
        origins = origins - (first % width + extent[1] - width).relu()
        regions = gather(guide, origins + offsets_on(guide, guide.shape, (grid.patch[0], *extent)))
        own = gather(guide, references[..., None] + offsets_on(guide, guide.shape, grid.patch))
        regions = regions.unflatten(2, (-1, *extent))
        closeness = _closeness(own, regions, grid.patch[1:])  # (tiles, T, R, down, across)

        tops, lefts = (windows - origins) // width, (windows - origins) % width
        each = torch.arange(windows.numel(), device=guide.device).view(windows.shape)
        closeness = closeness.flatten(0, 2).unfold(1, grid.rows.window, 1)
        closeness = closeness.unfold(2, grid.cols.window, 1)[each.mT, tops.mT, lefts.mT]
        closeness = closeness.flatten(2).flatten(0, 1).float()  # (tiles·R, T·h·w)

        windows, area = windows.mT.flatten(0, 1), grid.rows.window * grid.cols.window
        references = references.reshape(-1, 1)
        plane = references // (height * width) - windows[:, :1] // (height * width)
        inside = references - windows.gather(1, plane)
        itself = plane * area + inside // width * grid.cols.window + inside % width
        nearest = _largest(closeness.scatter_(1, itself, torch.inf), grid.group_size)
        row, col = nearest % area // grid.cols.window, nearest % grid.cols.window
        corners = windows.gather(1, nearest // area) + row * width + col
        return corners.view(-1, self.references.shape[1], grid.group_size)


def _closeness(references: Tensor, regions: Tensor, patch: tuple[int, int]) -> Tensor:
    """`2a·b - |b|²` for each reference `a` of a tile and every patch `b` in the tile's reach.

    That is `|a|² - |a - b|²`, so the nearest patch has the most.
    """
    # The two terms cancel badly unless the values are centred.
    centre = regions[:, 0, :, ::8, ::8].flatten(-2).sort().values
    centre = centre[:, None, :, centre.shape[-1] // 2, None]
    regions = regions - centre[..., None]
    references = (references.unflatten(2, (regions.shape[2], -1)) - centre).flatten(2)
    patches = extract_patches(regions, patch)  # (tiles, T, m, down, across)
    norms = box_sum(regions.square().sum(2), *patch).flatten(2)[:, :, None]
    closeness = exact_matmul(2 * references[:, None], patches.flatten(3)).sub_(norms)
    return closeness.unflatten(3, patches.shape[-2:])


def _ordered_topk(values: Tensor, labels: Tensor, count: int) -> Tensor:
    """The labels of the `count` largest values, ties to the lower. `topk` leaves that open.

    It sees only float32, since on Apple's GPUs it has narrowed 64-bit integers.
    """
    last = values.topk(count, sorted=False).values.amin(1, keepdim=True)
    keys = labels.float().expand_as(values).where(values == last, (last - values) * torch.inf)
    places = keys.topk(count, largest=False, sorted=False).indices
    labels, order = labels.expand_as(values).gather(1, places).sort()
    ranks = values.gather(1, places.gather(1, order)).sort(descending=True, stable=True).indices
    return labels.gather(1, ranks)


def _largest(values: Tensor, count: int) -> Tensor:
    """The indices of the `count` largest in each row of a matrix, ties in order."""
    length = values.shape[1]
    indices = torch.arange(length, device=values.device)
    if length <= 2 * _BUCKET * count:
        return _ordered_topk(values, indices, count)
    # The winners all lie in the `count` buckets with the largest maxima, so skip the others.
    maxima = F.max_pool1d(values, _BUCKET, ceil_mode=True)
    buckets = _ordered_topk(maxima, indices[: maxima.shape[1]], count)
    indices = (buckets[:, :, None] * _BUCKET + indices[:_BUCKET]).flatten(1)
    kept = values.gather(1, indices.clamp(max=length - 1))
    return _ordered_topk(kept.masked_fill_(indices >= length, -torch.inf), indices, count)
