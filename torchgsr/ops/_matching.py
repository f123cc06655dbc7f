"""Block matching as one matrix product per tile of neighbouring references."""

import torch
import torch.nn.functional as F
from torch import Tensor

from ._device import exact_matmul
from ._grid import Axis, Grid
from ._patches import PatchSize, box_sum, extract_patches, patch_shape

TILE = 8  # References a side. Larger tiles compare each reference with more useless candidates.
_BUCKET = 8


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
    """
    patch = patch_shape(patch_size, image.shape)
    if group_size < 1 or search_radius < 0 or not 1 <= stride <= max(patch):
        raise ValueError(
            "expected group_size >= 1, search_radius >= 0 and 1 <= stride <= patch_size, got "
            f"{group_size}, {search_radius} and {stride}"
        )
    size = image.shape[-2], image.shape[-1]
    grid = Grid.covering(size, patch, group_size, search_radius, stride)
    planes = image.detach().to(torch.promote_types(image.dtype, torch.float32))
    corners = torch.empty(
        (*image.shape[:-3], grid.rows.count * grid.cols.count, grid.group_size),
        dtype=torch.int64,
        device=image.device,
    )
    for index, single in enumerate(planes.reshape(-1, *image.shape[-3:])):
        corners.view(-1, *corners.shape[-2:])[index] = match_grid(single, grid)
    return corners


def match_grid(image: Tensor, grid: Grid) -> Tensor:
    """The `(N, k)` corners for one `(C, H, W)` image, a tile at a time."""
    tiles = range(count_tiles(grid))
    return join_tiles([match_tiles(image, grid, tiles[i : i + 1]) for i in tiles], grid)


def _tiles_along(axis: Axis) -> int:
    return -(-axis.count // TILE)


def count_tiles(grid: Grid) -> int:
    return _tiles_along(grid.rows) * _tiles_along(grid.cols)


def tile_reach(axis: Axis) -> int:
    """How many corners the windows of one tile span."""
    return axis.window + min((TILE - 1) * axis.stride, axis.last_window)


def join_tiles(tiles: list[Tensor], grid: Grid) -> Tensor:
    """Reorder the results of `match_tiles` into raster order, and drop the padding."""
    tiled = torch.cat(tiles).unflatten(0, (_tiles_along(grid.rows), _tiles_along(grid.cols)))
    raster = tiled.transpose(1, 2).flatten(2, 3).flatten(0, 1)
    return raster[: grid.rows.count, : grid.cols.count].flatten(0, 1)


def _locate(axis: Axis, tiles: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Each tile's pixels, and its references and window starts counted from the first of them."""
    references = axis.references(tiles[:, None] * TILE + torch.arange(TILE, device=tiles.device))
    windows = axis.windows(references)
    extent = tile_reach(axis) + axis.patch - 1
    start = windows[:, :1].clamp(max=axis.length - extent)
    return start + torch.arange(extent, device=tiles.device), references - start, windows - start


def match_tiles(image: Tensor, grid: Grid, tiles: range) -> Tensor:
    """The `(T, TILE, TILE, k)` corners for some tiles of one `(C, H, W)` image."""
    numbers = torch.arange(tiles.start, tiles.stop, device=image.device)
    rows, ref_rows, tops = _locate(grid.rows, numbers // _tiles_along(grid.cols))
    cols, ref_cols, lefts = _locate(grid.cols, numbers % _tiles_along(grid.cols))
    regions = image[:, rows[:, :, None], cols[:, None]].movedim(0, 1)  # (T, C, h, w)
    closeness = _closeness(regions, grid, ref_rows, ref_cols)  # (T, TILE, TILE, h', w')

    within = torch.arange(TILE, device=image.device)
    reference = (numbers - tiles.start)[:, None, None], within[:, None], within
    itself = *reference, ref_rows[:, :, None], ref_cols[:, None]
    closeness[itself] = closeness.new_full((), torch.inf)
    windows = closeness.unfold(3, grid.rows.window, 1).unfold(4, grid.cols.window, 1)
    windows = windows[(*reference, tops[:, :, None], lefts[:, None])].float()
    nearest = _largest(windows.flatten(-2).flatten(0, 2), grid.group_size)
    nearest = nearest.view(-1, TILE, TILE, grid.group_size)

    row = (rows[:, :1] + tops)[:, :, None, None] + nearest // grid.cols.window
    col = (cols[:, :1] + lefts)[:, None, :, None] + nearest % grid.cols.window
    return row * image.shape[-1] + col


def _closeness(regions: Tensor, grid: Grid, ref_rows: Tensor, ref_cols: Tensor) -> Tensor:
    """`2a·b - |b|²` for each reference `a` of a tile and every patch `b` in the tile's reach.

    That is `|a|² - |a - b|²`, so the nearest patch has the most.
    """
    # The two terms cancel badly unless the values are centred.
    centre = regions[..., ::8, ::8].flatten(-2).sort().values
    regions = regions - centre[..., centre.shape[-1] // 2, None, None]
    patches = extract_patches(regions, grid.patch)  # (T, m, h', w')
    norms = box_sum(regions.square().sum(1), *grid.patch).flatten(1)[:, None]
    chosen = (ref_rows[:, :, None] * patches.shape[-1] + ref_cols[:, None]).flatten(1)[:, None]
    candidates = patches.flatten(2)
    references = candidates.gather(2, chosen.expand(-1, candidates.shape[1], -1))
    closeness = exact_matmul(2 * references.mT, candidates).sub_(norms)
    return closeness.view(-1, TILE, TILE, *patches.shape[-2:])


def _ordered_topk(values: Tensor, labels: Tensor, count: int) -> Tensor:
    """The labels of the `count` largest values, ties to the lower. `topk` leaves that open."""
    bits = values.view(torch.int32)
    ranks = ((bits & 0x7FFFFFFF) * (bits >> 31 | 1)).long()  # These sort as the floats do.
    return torch.add(labels, ranks, alpha=-(2**32)).topk(count, largest=False).values & (2**32 - 1)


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
