"""A tiny problem on a device, and by `svd` on the CPU, since some devices get operations wrong."""

import numpy as np
import torch

from ..ops._grid import Grid, Search
from ..ops._groups import Groups
from ..ops._rules import AdaptiveRule
from . import svd
from .protocol import Backend

_SIGMA = 2.0


def check(device: torch.device, backend: Backend) -> None:
    """Raises if the back end gives another result on this device."""
    # Whole numbers make every distance exact, so the groups must agree.
    values = np.random.default_rng(0).normal(np.arange(13) % 3 * 4, _SIGMA, (1, 1, 1, 11, 13))
    results = []
    for place, own in (device, backend), (torch.device("cpu"), svd):
        planes = torch.from_numpy(values.round()).float().to(place)
        grid = Grid.covering(planes.shape[1:], (1, 4, 4), 16, (0, 9, 9), (1, 4, 4))
        groups = Groups(own.match(planes, Search.over(grid, planes))[:2], grid.patch)
        sums = own.shrink(groups, AdaptiveRule(1.0), planes, planes.new_full((2,), _SIGMA))
        results.append((sums / own.coverage(groups, planes).clamp(min=1)).cpu())
    if not (results[0] - results[1]).abs().max() < 0.1 * _SIGMA:  # `matmul` is an approximation.
        raise RuntimeError("its result differs from the CPU's")
