"""The `triton` back end. What fits no kernel, and higher derivatives, run on `matmul`."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, TypeVar

from torch import Tensor
from triton.runtime.errors import OutOfResources

from ... import _backends
from ...ops._derivatives import Step
from ...ops._device import is_out_of_memory
from ...ops._grid import Search
from ...ops._groups import Groups
from ...ops._rules import AdaptiveRule, Rule
from ..matmul import BACKEND as MATMUL
from ..notices import warn_once
from . import kernels, launches

BLOCK = 512**2

Result = TypeVar("Result")

_refused: set[object] = set()  # The kernels that a device could not run.


def _tried(
    run: Callable[[], Result | None], fits: bool, like: Tensor, name: str, *geometry: Any
) -> Result | None:
    """What the kernel gives, once that variant has passed its self-test on this device."""
    key = "triton", like.device, name, len(like), *geometry
    if key in _refused or not fits:
        return None
    try:
        if not (reason := _backends._failure(*key)):
            return run()
    except OutOfResources as error:
        reason = f"has a kernel that is too large for this device ({error})"
    except Exception as error:  # Compilers and drivers fail in many ways, before any work is done.
        if launches.IS_INTERPRETED or is_out_of_memory(error):
            raise
        reason = f"has a kernel that failed ({type(error).__name__}: {error})"
    _refused.add(key)
    warn_once(f"the triton back end {reason}, so matmul does that part of the work")
    return None


def _on_groups(
    run: Callable[[], Result | None], name: str, groups: Groups, planes: Tensor
) -> Result | None:
    fits = name == "coverage" or launches.short_side(groups, planes) is not None
    return _tried(run, fits, planes, name, groups.patch, groups.corners.shape[1])


def match(guide: Tensor, search: Search) -> Tensor:
    grid = search.grid
    geometry = grid.patch, grid.group_size, launches.window_of(grid)
    fits = launches.candidates_in(grid) is not None
    found = _tried(lambda: kernels.match(guide, search), fits, guide, "matching", *geometry)
    return MATMUL.match(guide, search) if found is None else found


def coverage(groups: Groups, like: Tensor) -> Tensor:
    found = _on_groups(lambda: kernels.coverage(groups, like), "coverage", groups, like)
    return MATMUL.coverage(groups, like) if found is None else found


def shrink(groups: Groups, rule: Rule, planes: Tensor, sigma: Tensor) -> Tensor:
    assert isinstance(rule, AdaptiveRule)
    run = partial(kernels.shrink, groups, rule, planes, sigma)
    found = _on_groups(run, "shrinkage", groups, planes)
    return MATMUL.shrink(groups, rule, planes, sigma) if found is None else found


def differentiate(
    groups: Groups, rule: Rule, steps: Sequence[Step], *tensors: Tensor
) -> tuple[Tensor, ...]:
    assert isinstance(rule, AdaptiveRule)
    if len(steps) == 1 and steps[0].backward:
        run = partial(kernels.pull_back, groups, rule, *tensors)
        both = _on_groups(run, "gradient", groups, tensors[0])
        if both is not None:
            return tuple(one for one, varied in zip(both, steps[0].varied, strict=True) if varied)
    return MATMUL.differentiate(groups, rule, steps, *tensors)


def energy(groups: Groups, steps: Sequence[Step], *tensors: Tensor) -> tuple[Tensor, ...]:
    if not steps or (len(steps) == 1 and steps[0].backward):
        name = "slope" if steps else "energy"
        found = _on_groups(lambda: kernels.energy(groups, *tensors), name, groups, tensors[0])
        if found is not None:
            return (found,)
    return MATMUL.energy(groups, steps, *tensors)
