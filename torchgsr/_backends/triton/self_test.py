"""Tiny problems through the kernels and through their tensor twin, for hardware that we never saw.

Each variant of a kernel is compiled apart, so each is tested, just before its first use.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...ops._derivatives import Step
from ...ops._grid import Grid, Search, Size
from ...ops._groups import Groups
from ...ops._rules import AdaptiveRule
from ..matmul import BACKEND as TWIN
from . import kernels, launches

_TOLERANCE = 0.02  # A wrong kernel is off by about as much as the right one changes.
_SIGMA = 2.0
_BACKWARD = [Step(True, (True, True))]


def check(device: torch.device, job: str = "", *geometry: Any) -> None:
    """Raises if this job's kernel cannot be built or launched here, or gives another result."""
    if device.type != "cuda" and not launches.IS_INTERPRETED:
        raise RuntimeError("it needs a CUDA or ROCm tensor, or TRITON_INTERPRET=1")
    if not job:  # The commonest variants stand for the device.
        check(device, "matching", 1, (1, 6, 6), 32, (1, 31, 31))
        check(device, "coverage", 1, (1, 6, 6), 32)
        check(device, "shrinkage", 1, (1, 6, 6), 32)
    elif not _agrees(device, job, *geometry):
        raise RuntimeError(f"its {job} kernel disagrees with matmul")


def _agrees(
    device: torch.device,
    job: str,
    channels: int,
    patch: Size,
    size: int,
    window: Size = (1, 17, 17),
) -> bool:
    shape = channels, 1, *(side + reach - 1 for side, reach in zip(patch, window, strict=True))
    # Whole numbers make every distance exact, so the groups must agree.
    values = np.random.default_rng(0).normal(np.arange(shape[-1]) % 3 * 4, _SIGMA, shape).round()
    planes = torch.from_numpy(values).float().to(device)
    grid = Grid.covering(planes.shape[1:], patch, size, window, patch)
    search = Search.over(grid, planes)
    search = search.only(torch.arange(min(2, len(search.references)), device=device))
    groups, rule = Groups(TWIN.match(planes, search), patch, taper=1.0), AdaptiveRule(1.0)
    sigma, weights = planes.new_full((len(groups.corners),), _SIGMA), 1 + groups.corners % 3 / 2
    if job == "matching":
        return _sorted(kernels.match(planes, search)).equal(_sorted(groups.corners))
    pairs: list[tuple[Tensor | None, Tensor]]
    if job == "coverage":
        pairs = [(kernels.coverage(groups, planes), TWIN.coverage(groups, planes))]
    elif job == "shrinkage":
        kept = TWIN.coverage(groups, planes) * planes
        ours = kernels.shrink(groups, rule, planes, sigma)
        pairs = [
            (None if ours is None else ours - kept, TWIN.shrink(groups, rule, planes, sigma) - kept)
        ]
    elif job == "gradient":
        inputs = planes, sigma, planes.flip(-1).contiguous()
        found = kernels.pull_back(groups, rule, *inputs) or (None, None)
        pairs = list(zip(found, TWIN.differentiate(groups, rule, _BACKWARD, *inputs), strict=True))
    else:
        steps, grads = ([Step(True, (True, False))], [sigma]) if job == "slope" else ([], [])
        (twin,) = TWIN.energy(groups, steps, planes, weights, *grads)
        pairs = [(kernels.energy(groups, planes, weights, *grads), twin)]
    return all(a is not None and (a - b).norm() <= _TOLERANCE * b.norm() for a, b in pairs)


def _sorted(corners: Tensor | None) -> Tensor:
    assert corners is not None
    return corners.sort().values
