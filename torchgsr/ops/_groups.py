"""Groups of patches in `(C, S, D, H, W)` planes: reading them, and adding them back."""

from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ._device import constant
from ._grid import Size


def offsets_in(shape: Sequence[int], extent: Sequence[int]) -> np.ndarray:
    """The flat index, in an array of this `shape`, of each element of a box at its origin."""
    return np.ravel_multi_index(tuple(np.indices(extent)), tuple(shape)).ravel()


def patch_offsets(shape: Sequence[int], patch: Size) -> np.ndarray:
    """From a corner to each element of its patch, through all the channels."""
    return offsets_in(shape, (shape[0], 1, *patch))


def taper_profile(side: int, taper: float) -> np.ndarray:
    """Weights along a patch's side: 1 in the middle, falling towards `1 - taper` at the rim."""
    return 1 - taper * ((2 * np.arange(side) + 1) / side - 1) ** 2


def patch_weights(channels: int, patch: Size, taper: float) -> np.ndarray:
    profiles = (taper_profile(side, taper) for side in patch)
    return np.asarray(reduce(np.multiply.outer, profiles, np.ones(channels))).ravel()


offsets_on, weights_on = constant(patch_offsets), constant(patch_weights)
_one = constant(lambda: np.ones(1))


class Groups(NamedTuple):
    corners: Tensor  # (N, k), each reference first, and one stack's groups after another's.
    patch: Size
    taper: float = 0.0  # How much less a patch's rim counts than its middle.
    has_idle: bool = False  # Whether some rows are negated. Those groups count for nothing.

    def part(self, numbers: range) -> "Groups":
        return self._replace(corners=self.corners[numbers.start : numbers.stop])

    def indices(self, planes: Tensor) -> Tensor:
        """`(N, m, k)`: each element of each group, as its index in the flattened planes."""
        corners = self.corners.abs() if self.has_idle else self.corners
        return corners[:, None] + offsets_on(planes, planes.shape, self.patch)[:, None]

    def references(self) -> Tensor:
        return self.corners[:, 0].abs() if self.has_idle else self.corners[:, 0]

    def unless_idle(self, values: Tensor) -> Tensor:
        """`(N, ...)` values, with zeros for the idle groups."""
        if not self.has_idle:
            return values
        return values.where(self.corners[:, 0].view(-1, *[1] * (values.ndim - 1)) >= 0, 0)

    def weights(self, planes: Tensor) -> Tensor:
        """`(m, 1)`."""
        return weights_on(planes, len(planes), self.patch, self.taper)[:, None]


def gather(planes: Tensor, indices: Tensor) -> Tensor:
    return planes.flatten().index_select(0, indices.flatten()).view(indices.shape)


def patch_means(planes: Tensor, corners: Tensor, patch: Size) -> Tensor:
    """`(C, N)`: each channel's mean over the patch at each of `corners`."""
    indices = corners[:, None] + offsets_on(planes, planes.shape, patch)
    return gather(planes, indices).unflatten(1, (len(planes), -1)).mean(2).T


def count_corners(groups: Groups, like: Tensor) -> Tensor:
    """How many patches start at each pixel of the flattened `(S, D, H, W)`."""
    flat = groups.corners.flatten()
    ones = _one(like)
    if groups.has_idle:
        flat, ones = flat.abs(), torch.ge(flat, 0, out=like.new_empty(flat.shape))
    return like.new_zeros(like[0].numel()).scatter_add_(0, flat, ones.expand_as(flat))


def coverage(groups: Groups, like: Tensor) -> Tensor:
    """`(S, D, H, W)`: the total weight that the tapered patches put on each pixel of `like`."""
    weights = count_corners(groups, like).view(like.shape[1:])
    for dim, side in enumerate(groups.patch, 1):
        if side > 1:
            length = weights.shape[dim] - side + 1
            source, weights = weights.narrow(dim, 0, length), torch.zeros_like(weights)
            for shift, weight in enumerate(taper_profile(side, groups.taper).tolist()):
                weights.narrow(dim, shift, length).add_(source * weight)
    return weights
