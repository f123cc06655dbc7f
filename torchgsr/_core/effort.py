"""Fewer groups where the picture is flat.

The references are taken in cells of 2×2. In a flat cell only the first, its leader, gets a group.
The other three are idle, and their patches follow the leader into that group. So every pixel is
still filtered, and by the same rule: nothing changes at the edge of a flat area but the number of
estimates that are averaged. Followers replace the last matches in raster order, and may repeat
one: in a flat area any patch is as good as another.
"""

import numpy as np
import torch
from torch import Tensor

from ..ops._device import constant, has_values
from ..ops._grid import CELL, Axis, Grid, Search

_LEAST_GROUP = 12  # In a smaller one, the followers would crowd out the matches.
_NOISE = 4  # The roughness of white noise, over its variance.

_follows = constant(lambda: np.arange(CELL**2).reshape(CELL, 1, CELL) > 0)


def thinned(search: Search, guide: Tensor, variance: Tensor, limit: float) -> Search:
    """`search`, with one group for each cell whose roughness is under `limit` times the variance.

    The search must have all its grid's references. `guide` and `variance` are planes of its crop.
    """
    grid = search.grid
    has_cells = grid.rows.cells and grid.cols.cells and min(grid.patch[1:]) > 2
    if not (limit and has_cells and grid.group_size >= _LEAST_GROUP and has_values(guide)):
        return search
    is_flat = _is_flat(guide, variance, limit, grid)[..., None, :, None]
    references = search.references.clone()
    followers = references.new_zeros(len(references), CELL**2 - 1)
    cells = _in_cells(search.references, grid)
    others = cells.transpose(3, 4).flatten(4)[..., 1:]
    torch.mul(others, is_flat[:, :, :, 0], out=_in_cells(followers, grid)[:, :, :, 0, :, 0])
    torch.where(is_flat & _follows(cells), -cells, cells, out=_in_cells(references, grid))
    return search._replace(references=references, followers=followers)


def _in_cells(values: Tensor, grid: Grid) -> Tensor:
    """A view of the rows of `values` as `(S, planes, cells down, CELL, cells across, CELL)`."""
    values = values.unflatten(0, grid.counts)
    for dim, axis in (3, grid.cols), (2, grid.rows):
        values = values.narrow(dim, axis.cells[0], CELL * len(axis.cells))
        values = values.unflatten(dim, (-1, CELL))
    return values


def _is_flat(guide: Tensor, variance: Tensor, limit: float, grid: Grid) -> Tensor:
    """`(S, planes, cells down, cells across)`. Roughness is the gradient's mean square."""
    corner = guide[..., :-1, :-1]
    down, across = guide[..., 1:, :-1] - corner, guide[..., :-1, 1:] - corner
    variance = variance if variance.shape[2:] == (1, 1, 1) else variance[..., :-1, :-1]
    excess = down.square_().addcmul_(across, across).sub_(variance, alpha=_NOISE * limit)
    excess = _over_cells(_over_cells(excess, 3, grid.rows).sum((0, 5)), 3, grid.cols).sum(4)
    if grid.planes.length > 1:
        excess = excess.unfold(1, grid.planes.patch, 1).sum(4)
        excess = excess.index_select(1, _first_planes(excess, grid.planes))
    return excess < 0


_first_planes = constant(Axis.references)


def _over_cells(values: Tensor, dim: int, axis: Axis) -> Tensor:
    """A view with a cell at each place along `dim`, and its pixels along a new last axis."""
    start = axis.first + axis.stride * axis.cells[0]
    side = axis.patch + (CELL - 1) * axis.stride - 1  # Differences, not pixels.
    windows = values.narrow(dim, start, values.shape[dim] - start)
    return windows.unfold(dim, side, CELL * axis.stride).narrow(dim, 0, len(axis.cells))
