"""The time that the passes take, from a model, since a clock is too noisy to search by."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from unittest import mock

import torch
from torch import Tensor

from torchgsr import _backends
from torchgsr._backends.numba import backend as simd
from torchgsr.ops._grid import Search
from torchgsr.ops._groups import Groups, gather
from torchgsr.ops._rules import Rule

# Nanoseconds on one core with AVX2, fitted to about 15 % over random geometries.
_CANDIDATE, _COMPARISON, _MEMBER = 1.1, 0.057, 12  # Matching.
_VALUE, _CUBE, _EIGENPAIR = 2.9, 0.03, 15  # Shrinkage.
_PIXEL = 12  # The tensor operations round each pass.
_SAMPLED = 40  # Groups whose rank is measured.


@dataclass
class Meter:
    """The SIMD back end, adding up what its work should cost."""

    BLOCK = simd.BLOCK
    nanoseconds: float = 0.0

    def match(self, guide: Tensor, search: Search) -> Tensor:
        grid = search.grid
        # Candidates are compared in blocks of 4 rows by 8 columns.
        rows, cols = 4 * math.ceil(grid.rows.window / 4), 8 * math.ceil(grid.cols.window / 8)
        each = _CANDIDATE + _COMPARISON * len(guide) * math.prod(grid.patch)
        each = each * grid.planes.window * rows * cols + _MEMBER * grid.group_size
        self.nanoseconds += each * int((search.references >= 0).sum())
        return simd.match(guide, search)

    def coverage(self, groups: Groups, like: Tensor) -> Tensor:
        return simd.coverage(groups, like)

    def shrink(self, groups: Groups, rule: Rule, planes: Tensor, sigma: Tensor) -> Tensor:
        some = torch.linspace(0, len(sigma) - 1, _SAMPLED).long()
        patches = gather(planes, groups._replace(corners=groups.corners[some]).indices(planes))
        values = torch.linalg.svdvals(patches - patches.mean(2, keepdim=True))
        ranks = (rule(values, sigma[some, None], patches.shape[2]) > 0).sum(1)
        short, rank = min(patches.shape[1:]), 4 * float((ranks / 4).ceil().mean())
        each = _VALUE * patches[0].numel() + _CUBE * short**3 + _EIGENPAIR * short * rank
        self.nanoseconds += each * len(sigma) + _PIXEL * planes.numel()
        return simd.shrink(groups, rule, planes, sigma)


@contextmanager
def metered() -> Iterator[Meter]:
    meter = Meter()
    with mock.patch.object(_backends, "load", lambda _: meter):
        yield meter
