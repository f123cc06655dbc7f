"""A back end made of tensor operations, which are run on a chunk of groups at a time."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from ..ops._derivatives import Function, Step, differentiated
from ..ops._energy import group_energies
from ..ops._grid import Search
from ..ops._groups import Groups, coverage, gather
from ..ops._matching import Tiles
from ..ops._rules import Rule
from .chunks import map_chunks

# `(N, m, k)` groups, their levels, the rule and how many derivatives will be taken.
ShrinkGroups = Callable[[Tensor, Tensor, Rule, int], Tensor]

_COPIES = 12  # A group, its index and the solver's workspace come to about this many of it.


@dataclass
class Chunked:
    shrink_groups: ShrinkGroups
    BLOCK: int = 160**2

    def match(self, guide: Tensor, search: Search) -> Tensor:
        tiles = Tiles.of(search)
        count, size = len(tiles.references), tiles.bytes_each(guide)
        return tiles.join(list(map_chunks(partial(tiles.match, guide), count, size, guide)))

    def coverage(self, groups: Groups, like: Tensor) -> Tensor:
        return coverage(groups, like)

    def shrink(self, groups: Groups, rule: Rule, planes: Tensor, sigma: Tensor) -> Tensor:
        return self.differentiate(groups, rule, (), planes, sigma)[0]

    def differentiate(
        self, groups: Groups, rule: Rule, steps: Sequence[Step], *tensors: Tensor
    ) -> tuple[Tensor, ...]:
        order, taper = len(steps), groups.weights(tensors[0])

        def shrink(patches: Tensor, sigma: Tensor) -> tuple[Tensor]:
            return (self.shrink_groups(patches, sigma, rule, order) * taper,)

        return _in_chunks(shrink, groups, steps, tensors)

    def energy(self, groups: Groups, steps: Sequence[Step], *tensors: Tensor) -> tuple[Tensor, ...]:
        return _in_chunks(lambda *parts: (group_energies(*parts),), groups, steps, tensors)


def _in_chunks(
    of_groups: Function, groups: Groups, steps: Sequence[Step], tensors: Sequence[Tensor]
) -> tuple[Tensor, ...]:
    """Gathering and summing are linear, so only what lies between them is differentiated.

    Each tensor in and out is either like the planes, or has a row for each group.
    """
    planes, order, function = tensors[0], len(steps), differentiated(of_groups, steps)

    @torch.no_grad()  # Worker threads do not inherit the mode.
    def run(chunk: range) -> tuple[Tensor, tuple[Tensor, ...]]:
        own, part = groups.part(chunk), slice(chunk.start, chunk.stop)
        indices = own.indices(planes)
        inputs = (gather(one, indices) if one.ndim == 5 else one[part] for one in tensors)
        return indices.flatten(), tuple(own.unless_idle(one.detach()) for one in function(*inputs))

    (count, size), elements = groups.corners.shape, len(planes) * math.prod(groups.patch)
    copies = _COPIES * (1 + order) + (order > 1) * _COPIES * min(elements, size)
    totals: list[Tensor] = []
    done = 0
    bytes_each = copies * elements * size * planes.element_size()
    for indices, results in map_chunks(run, count, bytes_each, planes):
        totals = totals or [
            torch.zeros_like(planes) if one.ndim == 3 else one.new_zeros(count, *one.shape[1:])
            for one in results
        ]
        for total, one in zip(totals, results, strict=True):
            if one.ndim == 3:  # Adding in the groups' order keeps sums apart from chunks' sizes.
                total.view(-1).scatter_add_(0, indices, one.flatten())
            else:
                total[done : done + len(one)] = one
        done += len(results[0])
    return tuple(totals)
