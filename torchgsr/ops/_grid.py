"""Where the reference patches and their search windows lie. Integer arithmetic only."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor


@dataclass(frozen=True)
class Axis:
    """The references along one side of an image, `stride` apart and clamped to the image."""

    length: int
    patch: int
    window: int
    stride: int
    first: int
    count: int

    @classmethod
    def covering(cls, length: int, patch: int, radius: int, stride: int, shift: int = 0) -> Axis:
        """References that cover every pixel, with the grid moved back by `shift`."""
        last = length - patch
        stride = min(stride, patch)
        shift = shift % stride if last else 0
        count = -(-(last + shift) // stride) + 1
        return cls(length, patch, min(2 * radius + 1, last + 1), stride, -shift, count)

    def references(self, numbers: Tensor) -> Tensor:
        """The first pixel of the references with these numbers."""
        return (self.first + self.stride * numbers).clamp(0, self.length - self.patch)

    @property
    def last_window(self) -> int:
        return self.length - self.patch + 1 - self.window

    def windows(self, references: Tensor) -> Tensor:
        """Where each search window starts. At a border it slides inwards and keeps its size."""
        return (references - self.window // 2).clamp(0, self.last_window)

    def split(self, most: int) -> Iterator[tuple[slice, Axis]]:
        """Even runs of at most `most` references, each with the pixels that it can reach."""
        runs = -(-self.count // most)
        for run in range(runs):
            begin, end = self.count * run // runs, self.count * (run + 1) // runs
            first, last = (self.first + self.stride * number for number in (begin, end - 1))
            start, stop = (
                min(max(pixel - self.window // 2, 0), self.last_window) for pixel in (first, last)
            )
            stop += self.window + self.patch - 1
            part = replace(self, length=stop - start, first=first - start, count=end - begin)
            yield slice(start, stop), part


@dataclass(frozen=True)
class Grid:
    """Everything that block matching needs to know besides the pixels."""

    rows: Axis
    cols: Axis
    group_size: int

    @classmethod
    def covering(
        cls,
        size: tuple[int, int],
        patch: tuple[int, int],
        group_size: int,
        radius: int,
        stride: int,
        shift: tuple[int, int] = (0, 0),
    ) -> Grid:
        """The grid over a whole image. A group is never larger than its search window."""
        rows, cols = (Axis.covering(size[i], patch[i], radius, stride, shift[i]) for i in (0, 1))
        return cls(rows, cols, min(group_size, rows.window * cols.window))

    @property
    def patch(self) -> tuple[int, int]:
        return self.rows.patch, self.cols.patch

    def references(self, device: torch.device) -> tuple[Tensor, Tensor]:
        """The top rows and the left columns of the reference patches."""
        return (
            self.rows.references(torch.arange(self.rows.count, device=device)),
            self.cols.references(torch.arange(self.cols.count, device=device)),
        )

    def split(self, most: int) -> Iterator[tuple[slice, slice, Grid]]:
        """Blocks that give exactly the groups of the whole grid, each from a crop of the image."""
        for row_pixels, rows in self.rows.split(most):
            for col_pixels, cols in self.cols.split(most):
                yield row_pixels, col_pixels, Grid(rows, cols, self.group_size)
