"""The `triton` back end. What does not fit a kernel, and every derivative, runs on `matmul`."""

import torch
from torch import Tensor
from triton.runtime.errors import OutOfResources

from ...ops._grid import Search
from ...ops._groups import Groups, count_corners
from ...ops._rules import AdaptiveRule, Rule
from ..matmul import BACKEND as TWIN
from ..notices import warn_once
from . import launches
from .shrinkage import FIXED_POINT

BLOCK = 512**2

differentiate = TWIN.differentiate

_refused: set[object] = set()  # The variants that a device could not run.


def _ran(launch: launches.Launch | None) -> bool:
    if launch is None:
        return False
    dtypes = (one.dtype for one in launch.arguments if isinstance(one, Tensor))
    variant = launch.kernel, launch.arguments[0].device, *dtypes, *launch.constants.values()
    if variant in _refused:
        return False
    try:
        launch.run()
    except OutOfResources:
        _refused.add(variant)
    except Exception as error:  # Compilers and drivers fail in many ways, before any work is done.
        if launches.IS_INTERPRETED or isinstance(error, torch.OutOfMemoryError):
            raise
        _refused.add(variant)
        warn_once(
            f"a Triton kernel failed ({type(error).__name__}: {error}), so matmul runs instead"
        )
    return variant not in _refused


def match(guide: Tensor, search: Search) -> Tensor:
    groups = search.references.new_empty(len(search.references), search.grid.group_size)
    return groups if _ran(launches.matching(guide, search, groups)) else TWIN.match(guide, search)


def coverage(groups: Groups, like: Tensor) -> Tensor:
    covered = like.new_empty(like.shape[1:])
    launch = launches.coverage(groups, count_corners(groups, like), covered)
    return covered if _ran(launch) else TWIN.coverage(groups, like)


def shrink(groups: Groups, rule: Rule, planes: Tensor, sigma: Tensor) -> Tensor:
    assert isinstance(rule, AdaptiveRule)
    repeatable = torch.are_deterministic_algorithms_enabled()
    sums = torch.zeros_like(planes, dtype=torch.int64 if repeatable else planes.dtype)
    if not _ran(launches.shrinkage(groups, rule, planes, sigma, sums)):
        return TWIN.shrink(groups, rule, planes, sigma)
    return sums.to(planes.dtype) / FIXED_POINT.value if repeatable else sums
