"""The prior's energy: the low-rank penalty of an image's groups, plus total variation."""

import math

import torch
from torch import Tensor

from .._backends import protocol
from .._presets.tables import read_table
from ..ops._colour import Components
from ..ops._energy import balanced_weights
from ..ops._grid import Grid, Search
from ..ops._groups import Groups
from ..ops._statistics import root
from .group_filter import guide_in

_EPSILON = 0.05  # Charbonnier's ε, in σ. It makes total variation differentiable at 0.


def energy(images: Tensor, backend: protocol.Backend) -> Tensor:
    """`(B,)`, in nats per pixel, for `(B, C, D, H, W)` in units of σ."""
    x = Components.plain(images).of(images)
    x = x - x.detach().mean((2, 3, 4), keepdim=True)
    (row,) = read_table("energy", content="image" if x.shape[2] == 1 else "volume")
    return row["weight"] * _groups_energy(x, row, backend) + row["steps"] * _total_variation(x)  # type: ignore[no-any-return]


def _groups_energy(x: Tensor, row: dict[str, float], backend: protocol.Backend) -> Tensor:
    count, _, depth, height, width = x.shape
    side, deep, radius, stride = (int(row[key]) for key in ("patch", "depth", "radius", "stride"))
    patch = min(deep, depth), min(side, (height + 1) // 2), min(side, (width + 1) // 2)
    reach = radius if deep > 1 else 0
    shape, radii = (count, depth, height, width), (reach, radius, radius)
    grid = Grid.covering(shape, patch, int(row["group"]), radii, (stride,) * 3)
    guide = guide_in(x, tuple(slice(0, length) for length in shape), row["smoothing"])
    groups = Groups(protocol.match(backend, guide, Search.over(grid, x)), grid.patch)
    weights = balanced_weights(groups, guide)
    energies = [protocol.energy(backend, groups, one[None], weights) for one in x.unbind(1)]
    return torch.stack(energies).view(len(energies), count, -1).sum((0, 2)) / math.prod(x.shape[1:])


def _total_variation(x: Tensor) -> Tensor:
    """Groups leave their mean patch free. This keeps it smooth, as total variation does."""
    steps = [x.diff(dim=dim, append=x.narrow(dim, -1, 1)) for dim in (2, 3, 4) if x.shape[dim] > 1]
    sizes = root(_EPSILON**2 + sum(step.square() for step in steps) + 0 * x) - _EPSILON
    return sizes.flatten(1).mean(1)
