"""Where the reference patches and their search windows lie. Integer arithmetic only.

A pass sees `(C, S, D, H, W)`: `S` stacks of `D` planes. A batch of images is stacks of one plane.
A patch's corner is its first pixel's index in the flattened `(S, D, H, W)`.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise, product
from typing import NamedTuple

import numpy as np
from torch import Tensor

from ._device import constant

Size = tuple[int, int, int]  # Depth, height and width.
Crop = tuple[slice, ...]  # Of (S, D, H, W).

CELL = 2  # References a side, that share one group where the picture is flat.


@dataclass(frozen=True)
class Axis:
    """The references along one side of a stack, `stride` apart and clamped to it."""

    length: int
    patch: int
    window: int
    stride: int
    first: int
    count: int
    place_in_cell: int = 0  # Of the first reference.

    @classmethod
    def covering(cls, length: int, patch: int, radius: int, stride: int, shift: int = 0) -> Axis:
        """References that cover every pixel, with the grid moved back by `shift`."""
        last = length - patch
        stride = min(stride, patch)
        passed, shift = divmod(shift, stride) if last else (0, 0)
        count, window = -(-(last + shift) // stride) + 1, min(2 * radius + 1, last + 1)
        return cls(length, patch, window, stride, -shift, count, passed % CELL)

    @property
    def cells(self) -> range:
        """The number of the first reference in each whole cell. A clamped one is in none."""
        start = int(self.first < 0)
        stop = min((self.length - self.patch - self.first) // self.stride + 1, self.count)
        return range(start + -(start + self.place_in_cell) % CELL, stop - CELL + 1, CELL)

    def references(self) -> np.ndarray:
        """The first pixel of each reference."""
        return (self.first + self.stride * np.arange(self.count)).clip(0, self.length - self.patch)

    @property
    def last_window(self) -> int:
        return self.length - self.patch + 1 - self.window

    def windows(self) -> np.ndarray:
        """Where each search window starts. At a border it slides inwards and keeps its size."""
        return (self.references() - self.window // 2).clip(0, self.last_window)

    def split(
        self, most: int, slack: int = 0, whole_cells: bool = True
    ) -> Iterator[tuple[slice, Axis]]:
        """Even runs of about `most` references, each with the pixels that it can reach.

        `slack` is how far a window may be moved from its place. With `whole_cells` none is cut.
        """
        runs, windows = -(-self.count // most), self.windows()
        cuts = [self.count * run // runs for run in range(1, runs)]
        cuts = [cut - (cut + self.place_in_cell) % CELL * whole_cells for cut in cuts]
        for begin, end in pairwise(sorted({0, *cuts, self.count})):
            start = max(int(windows[begin]) - slack, 0)
            stop = min(int(windows[end - 1]) + slack + self.window + self.patch - 1, self.length)
            first = self.first + self.stride * begin - start
            axis = replace(self, length=stop - start, first=first, count=end - begin)
            yield (
                slice(start, stop),
                replace(axis, place_in_cell=(self.place_in_cell + begin) % CELL),
            )


@dataclass(frozen=True)
class Grid:
    """The references of `stacks` stacks of one size, in raster order."""

    planes: Axis
    rows: Axis
    cols: Axis
    group_size: int
    stacks: int = 1

    @classmethod
    def covering(
        cls,
        shape: tuple[int, ...],
        patch: Size,
        group_size: int,
        radius: Size,
        stride: Size,
        shift: Size = (0, 0, 0),
    ) -> Grid:
        """The grid over `(S, D, H, W)`. A group is never larger than its search window."""
        planes, rows, cols = map(Axis.covering, shape[1:], patch, radius, stride, shift)
        candidates = planes.window * rows.window * cols.window
        return cls(planes, rows, cols, min(group_size, candidates), shape[0])

    @property
    def patch(self) -> Size:
        return self.planes.patch, self.rows.patch, self.cols.patch

    @property
    def counts(self) -> tuple[int, int, int, int]:
        return self.stacks, self.planes.count, self.rows.count, self.cols.count

    def split(self, most: int, slack: int = 0) -> Iterator[tuple[tuple[slice, ...], Grid]]:
        """Blocks of about `most` references, each with its crop of `(S, D, H, W)`.

        They have exactly the groups of the whole grid. A stack is cut alike in any batch.
        """
        side = max(int((most / min(self.planes.count, self.planes.window)) ** 0.5), 1)
        in_plane = min(side, self.rows.count) * min(side, self.cols.count)
        planes = max(most // in_plane, 1)
        stacks = max(planes // self.planes.count, 1)
        in_depth = self.planes.split(planes, whole_cells=False)
        cuts = in_depth, self.rows.split(side, slack), self.cols.split(side, slack)
        for first, *parts in product(range(0, self.stacks, stacks), *cuts):
            last = min(first + stacks, self.stacks)
            crop, axes = zip(*parts, strict=True)
            yield (slice(first, last), *crop), Grid(*axes, self.group_size, last - first)  # type: ignore[call-arg]

    def corners(self, planes: np.ndarray, rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
        """The corner of every combination of a stack, a plane, a row and a column."""
        planes = np.arange(self.stacks)[:, None] * self.planes.length + planes
        rows = planes[..., None] * self.rows.length + rows
        return (rows[..., None] * self.cols.length + cols).ravel()


@constant
def _references(grid: Grid) -> np.ndarray:
    return grid.corners(grid.planes.references(), grid.rows.references(), grid.cols.references())


@constant
def _windows(grid: Grid) -> np.ndarray:
    first = grid.corners(grid.planes.windows(), grid.rows.windows(), grid.cols.windows())
    return first[:, None] + np.arange(grid.planes.window) * grid.rows.length * grid.cols.length


class Search(NamedTuple):
    """Everything that block matching needs to know besides the pixels."""

    grid: Grid
    references: Tensor  # (N,) corners. An idle one, which needs no group, is negated.
    windows: Tensor  # (N, T): the first corner of the window in each plane that is searched.
    is_regular: bool = False  # Whether these are all of the grid's, each in its own place.
    # (N, 3): for a flat cell's leader, the other three corners, which replace its last matches.
    # Other rows are zeros. It is `None` if no cell was tested, and then no reference is idle.
    followers: Tensor | None = None

    @classmethod
    def over(cls, grid: Grid, like: Tensor) -> Search:
        return cls(grid, _references(like, grid), _windows(like, grid), is_regular=True)

    def only(self, chosen: Tensor) -> Search:
        return Search(self.grid, self.references[chosen], self.windows[chosen])
