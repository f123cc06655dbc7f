"""The definition of correct: batched distances and a batched SVD."""

import torch
from torch import Tensor

from ..ops._decompositions import by_svd
from ..ops._groups import Groups, coverage, gather
from ..ops._matching import match_all as match
from ..ops._rules import Rule
from ..ops._shrinkage import shrink_groups
from .chunked import Chunked
from .threads import on_one_worker

__all__ = ["BLOCK", "coverage", "differentiate", "energy", "match", "shrink"]

BLOCK = 32**2


def _decompose(matrices: Tensor) -> tuple[Tensor, Tensor]:
    return on_one_worker(lambda: by_svd(matrices)) if matrices.is_cpu else by_svd(matrices)


def shrink(groups: Groups, rule: Rule, planes: Tensor, sigma: Tensor) -> Tensor:
    indices = groups.indices(planes)
    shrunk = shrink_groups(gather(planes, indices), sigma, rule, _decompose)
    shrunk = groups.unless_idle(shrunk) * groups.weights(planes)
    sums = torch.zeros_like(planes).flatten()
    return sums.scatter_add_(0, indices.flatten(), shrunk.flatten()).view_as(planes)


_CHUNKED = Chunked(
    lambda groups, sigma, rule, order: shrink_groups(groups, sigma, rule, by_svd, order)
)
differentiate, energy = _CHUNKED.differentiate, _CHUNKED.energy
