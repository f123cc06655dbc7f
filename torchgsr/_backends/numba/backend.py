"""The `numba` back end: hands tensors to the SIMD kernels, a fixed share of groups at a time."""

from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ...ops._grid import Grid
from ...ops._patches import taper_weights
from ...ops._rules import AdaptiveRule, BuiltInRule, Rule
from ..threads import run_tasks
from .lanes import LANES
from .matching import ROWS, match_groups
from .shrinkage import shrink_groups

BLOCK = 128


def _tasks(groups: int) -> list[slice]:
    """Shares that keep a small image on several threads, and a large one out of Python."""
    size = 16 * min(max(groups // 256, 4), 16)
    return [slice(start, start + size) for start in range(0, groups, size)]


def _flatten(tensor: Tensor, spare: int) -> NDArray[Any]:
    """A flat copy with zeros after it, since vector loads run past the last number they need."""
    flat = np.zeros(tensor.numel() + spare, np.float32)
    flat[: tensor.numel()].reshape(tensor.shape)[...] = tensor.detach().numpy()
    return flat


def match(guide: Tensor, grid: Grid) -> Tensor:
    channels, height, width = guide.shape
    pixels = _flatten(guide, ROWS * width + LANES)
    channel, col = np.indices((channels, grid.cols.patch), np.int64).reshape(2, -1)
    columns = channel * height * width + col
    rows, cols = grid.references(guide.device)
    references = (rows[:, None] * width + cols).flatten().numpy()
    windows = (grid.rows.windows(rows)[:, None] * width + grid.cols.windows(cols)).flatten().numpy()
    groups = np.empty((len(references), grid.group_size), np.int64)
    search = pixels, width, columns, grid.rows.patch, grid.rows.window, grid.cols.window
    run_tasks(
        lambda task: match_groups(*search, references[task], windows[task], groups[task]),
        _tasks(len(groups)),
    )
    return torch.from_numpy(groups)


def shrink(
    image: Tensor, corners: Tensor, patch: tuple[int, int], sigma: Tensor, rule: Rule, taper: float
) -> Tensor:
    assert isinstance(rule, BuiltInRule)
    channels, height, width = image.shape
    # With the channels of a row side by side, a task's patches lie in one short strip.
    pixels, sigmas = _flatten(image.transpose(0, 1), LANES), _flatten(sigma, LANES)
    groups = corners.contiguous().numpy()
    if channels > 1:
        groups = groups + (corners // width).numpy() * (channels - 1) * width
    channel, row = np.indices((channels, patch[0]), np.int64).reshape(2, -1)
    rows = (row * channels + channel) * width
    weights = taper_weights(image, patch, taper).flatten().numpy()
    shrinkage = isinstance(rule, AdaptiveRule), rule.c, weights

    def run(task: slice) -> tuple[int, NDArray[Any]]:
        share = groups[task]
        start, stop = int(share.min()), int(share.max() + rows[-1]) + patch[1]
        if start < 0 or stop > image.numel():
            raise IndexError("a patch lies outside the image")
        strip = np.zeros(stop - start + LANES, np.float32)
        shrink_groups(pixels, share, rows, patch[1], sigmas[task.start :], *shrinkage, start, strip)
        return start, strip

    sums = np.zeros_like(pixels)
    for start, strip in run_tasks(run, _tasks(len(groups))):
        sums[start : start + len(strip)] += strip
    return torch.from_numpy(sums[:-LANES]).view(height, channels, width).transpose(0, 1)
