"""The `numba` back end: hands tensors to the SIMD kernels, a fixed share of groups at a time."""

import math
from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...ops._derivatives import Step
from ...ops._grid import Search
from ...ops._groups import Groups, offsets_in, patch_weights, taper_profile
from ...ops._rules import BuiltInRule, Rule
from .. import eigh
from ..threads import run_tasks, stream_tasks
from .coverage import count_corners, spread
from .lanes import LANES
from .matching import ROWS, match_groups
from .order import MOST_GROUPS
from .shrinkage import shrink_groups

BLOCK = 176**2  # So that 512×512 is one block, at a stride of 3.


def _task_size(groups: int) -> int:
    """Shares that keep a small image on several threads, and a large one out of Python."""
    return min(16 * max(groups // 192, 6), MOST_GROUPS)


def _flatten(tensor: Tensor, spare: int = LANES) -> np.ndarray:
    """A flat copy with zeros after it, since vector loads run past the last number they need."""
    return np.concatenate([tensor.numpy().ravel(), np.zeros(spare, np.float32)])


def match(guide: Tensor, search: Search) -> Tensor:
    grid, width = search.grid, guide.shape[-1]
    pixels = _flatten(guide, ROWS * width + LANES)
    columns = offsets_in(guide.shape, (len(guide), 1, grid.planes.patch, 1, grid.cols.patch))
    references, windows = search.references.numpy(), search.windows.contiguous().numpy()
    groups = np.empty((len(references), grid.group_size), np.int64)
    shared = pixels, width, columns, grid.rows.patch, grid.rows.window, grid.cols.window
    size = _task_size(len(groups))
    tasks = [slice(start, start + size) for start in range(0, len(groups), size)]
    run_tasks(lambda own: match_groups(*shared, references[own], windows[own], groups[own]), tasks)
    return torch.from_numpy(groups)


def coverage(groups: Groups, like: Tensor) -> Tensor:
    weights, (height, width) = np.zeros(like[0].numel(), np.float32), like.shape[-2:]
    count_corners(groups.corners.numpy().ravel(), weights)
    for side, step in zip(groups.patch, (height * width, width, 1), strict=True):
        if side > 1:
            weights = spread(weights, taper_profile(side, groups.taper).astype(np.float32), step)
    return torch.from_numpy(weights).view(like.shape[1:])


def _tasks(stack_of_group: np.ndarray) -> list[np.ndarray]:
    """For each task, the boundaries between its spans of groups, each within one stack.

    A stack's groups are cut and so summed in the same way whatever other stacks there are.
    """
    bounds = [0, *(np.flatnonzero(np.diff(stack_of_group)) + 1).tolist(), len(stack_of_group)]
    tasks: list[list[int]] = []
    for start, stop in pairwise(bounds):
        size = _task_size(stop - start)
        for first in range(start, stop, size):
            if tasks and stop - start <= size and stop - tasks[-1][0] <= _task_size(bounds[-1]):
                tasks[-1].append(stop)
            else:
                tasks.append([first, min(first + size, stop)])
    return [np.array(task, np.int64) for task in tasks]


def _shrinkage(groups: Groups, rule: Rule, planes: Tensor, sigma: Tensor) -> tuple[Any, ...]:
    assert isinstance(rule, BuiltInRule)
    weights = patch_weights(len(planes), groups.patch, groups.taper).astype(np.float32)
    curve = rule.curve(groups.corners.shape[1])
    return weights, sigma.numpy(), tuple(map(np.float32, (*curve, curve.threshold)))


def _summed(kernel: Callable[..., None], groups: Groups, planes: Tensor, *own: Any) -> Tensor:
    """Run a kernel that adds patches onto a strip, in tasks, and add the strips up."""
    corners, (depth, height, width) = groups.corners.contiguous().numpy(), groups.patch
    pixels, channels = _flatten(planes), len(planes)
    rows = offsets_in(planes.shape, (channels, 1, depth, height, 1)).reshape(channels, -1)
    sums = np.zeros((channels, planes[0].numel()), np.float32)

    def run(spans: np.ndarray) -> tuple[int, np.ndarray]:
        share = corners[spans[0] : spans[-1]]
        start, stop = int(share.min()), int(share.max() + rows[0, -1]) + width
        if start < 0 or stop > sums.shape[1]:
            raise IndexError("a patch lies outside the image")
        strip = np.zeros((channels, stop - start + LANES), np.float32)
        both_rows = np.stack([rows, rows[0] + strip.shape[1] * np.arange(channels)[:, None]])
        kernel(corners, spans, both_rows.reshape(2, -1), width, *own, pixels, start, strip.ravel())
        return start, strip[:, :-LANES]

    for start, strip in stream_tasks(run, _tasks(corners[:, 0] // planes[0, 0].numel())):
        sums[:, start : start + strip.shape[1]] += strip
    return torch.from_numpy(sums).view(planes.shape)


def shrink(groups: Groups, rule: Rule, planes: Tensor, sigma: Tensor) -> Tensor:
    return _summed(shrink_groups, groups, planes, *_shrinkage(groups, rule, planes, sigma))


def differentiate(
    groups: Groups, rule: Rule, steps: Sequence[Step], *tensors: Tensor
) -> tuple[Tensor, ...]:
    """The plain backward pass has a kernel. Forward mode and second derivatives are rarer."""
    if len(steps) > 1 or not steps[0].backward:
        return eigh.BACKEND.differentiate(groups, rule, steps, *tensors)
    from .gradient import pull_back  # Compiled only for those who need it.

    planes, sigma, grad = tensors
    grads, grad_sigma = _flatten(grad), np.empty(len(sigma), np.float32)

    def kernel(*arguments: Any) -> None:
        pull_back(*arguments, grads, grad_sigma, not getattr(rule, "is_frozen", False))

    grad_planes = _summed(kernel, groups, planes, *_shrinkage(groups, rule, planes, sigma))
    both = grad_planes, torch.from_numpy(grad_sigma)
    return tuple(one for one, varied in zip(both, steps[0].varied, strict=True) if varied)


def energy(groups: Groups, steps: Sequence[Step], *tensors: Tensor) -> tuple[Tensor, ...]:
    if len(steps) > 1 or (steps and not steps[0].backward):
        return eigh.BACKEND.energy(groups, steps, *tensors)
    from .energy import measure_groups  # Compiled only for those who need it.

    planes, weights, *grad = tensors
    pivots = planes.new_empty(0 if steps else len(weights), math.prod(groups.patch))
    grads = grad[0] if grad else weights.new_zeros(len(weights))
    sums = _summed(measure_groups, groups, planes, weights.numpy(), grads.numpy(), pivots.numpy())
    return (sums if steps else pivots.log_().sum(1) * weights.sum(1) / 2,)
