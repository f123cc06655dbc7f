"""A tiny problem through the kernels and through their tensor twin, for unseen hardware."""

import numpy as np
import torch

from ...ops._grid import Grid, Search
from ...ops._groups import Groups, count_corners
from ...ops._rules import AdaptiveRule
from ..matmul import BACKEND as TWIN
from . import launches

_TOLERANCE = 0.01  # Of the noise. A wrong kernel is off by about as much as the noise itself.
_SIGMA = 2.0


def check(device: torch.device) -> None:
    """Raises if a kernel cannot be built or launched on this device, or gives another result."""
    if device.type != "cuda" and not launches.IS_INTERPRETED:
        raise RuntimeError("it needs a CUDA or ROCm tensor, or TRITON_INTERPRET=1")
    # Whole numbers make every distance exact, so the groups must agree.
    values = (
        np.random.default_rng(0).normal(np.arange(13) % 3 * 4, _SIGMA, (1, 1, 1, 11, 13)).round()
    )
    planes, rule = torch.from_numpy(values).float().to(device), AdaptiveRule(1.0)
    for side, size in (6, 32), (5, 32):  # Each side of a group is the shorter one once.
        grid = Grid.covering(planes.shape[1:], (1, side, side), size, (0, 15, 15), (1, side, side))
        search = Search.over(grid, planes).only(torch.arange(2, device=device))
        groups = Groups(TWIN.match(planes, search), grid.patch, taper=1.0)
        corners, sums = torch.zeros_like(groups.corners), torch.zeros_like(planes)
        covered, sigma = torch.zeros_like(planes[0]), planes.new_full((2,), _SIGMA)
        for launch in (
            launches.matching(planes, search, corners),
            launches.coverage(groups, count_corners(groups, planes), covered),
            launches.shrinkage(groups, rule, planes, sigma, sums),
        ):
            assert launch is not None
            launch.run()
        weights = TWIN.coverage(groups, planes)
        error = (sums - TWIN.shrink(groups, rule, planes, sigma)).abs()
        agreements = {
            "matching": corners.sort().values.equal(groups.corners.sort().values),
            "coverage": torch.allclose(covered, weights, rtol=1e-4),
            "shrinkage": bool((error <= _TOLERANCE * _SIGMA * weights).all()),
        }
        if wrong := [name for name, agrees in agreements.items() if not agrees]:
            raise RuntimeError(f"its {wrong[0]} kernel disagrees with matmul")
