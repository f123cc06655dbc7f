"""Shrinkage from pixels to pixels: the stages in order, for `LANES` groups at a time."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...ops import _rules
from .compiling import entry_point, stage
from .eigenpairs import BISECTIONS, find_eigenpairs
from .householder import back_transform, tridiagonalise
from .lanes import LANES, Lanes, lanes, sqrt, where
from .memory import load
from .patches import gather, remove_mean, scatter
from .products import project, unit_gram
from .workspace import matrix

_RESOLUTION = 1e-8  # Float32 cannot tell smaller shares of the trace from zero.
_LANE_NUMBERS = np.arange(LANES, dtype=np.float32)

_adaptive_weights = stage(_rules.adaptive_weights)
_uniform_weights = stage(_rules.uniform_weights)
_soft_threshold = stage(_rules.soft_threshold)


@stage
def gain(square: Lanes, sigma: Lanes, rule: tuple[bool, float, int]) -> Lanes:
    """The share of a singular value, given as its square, that the rule keeps."""
    adaptive, c, group_size = rule
    value = sqrt(square)
    if adaptive:
        weight = _adaptive_weights(value, sigma, group_size, c)
    else:
        weight = _uniform_weights(sigma, group_size, c)
    return where(value > 0, _soft_threshold(value, weight) / value, 0)


@stage
def find_floor(trace: Lanes, sigma: Lanes, rule: tuple[bool, float, int]) -> Lanes:
    """The share of the trace under which the rule keeps nothing, so no eigenvector is needed."""
    low, high = lanes(_RESOLUTION), lanes(1.001)
    for _ in range(BISECTIONS):
        middle = sqrt(low * high)
        kept = gain(middle * trace, sigma, rule) > 0
        low, high = where(kept, low, middle), where(kept, middle, high)
    return low


@entry_point("void(f4[::1], i8[:, ::1], i8[::1], i8, f4[::1], b1, f8, f4[::1], i8, f4[::1])")
def shrink_groups(
    pixels: NDArray[Any],
    groups: NDArray[Any],
    rows: NDArray[Any],
    side: int,
    sigmas: NDArray[Any],
    adaptive: bool,
    c: float,
    weights: NDArray[Any],
    origin: int,
    sums: NDArray[Any],
) -> None:
    """Shrink `groups`, a row of corners each, and add their patches onto `sums`.

    `sums[0]` stands for `pixels[origin]`. Both, and `sigmas`, need `LANES` spare numbers at the
    end. See `patches` for `rows` and `side`.
    """
    count, elements = groups.shape[1], len(rows) * side
    size, length = min(count, elements), max(count, elements)
    rule = adaptive, c, count
    data = matrix(length, size)  # The Gram matrix is taken on the group's shorter side.
    patches = data if count > elements else data.T
    gram, reflectors, bands = matrix(size, size), matrix(size, size), matrix(2, size)
    vectors, atoms, codes = matrix(size, size), matrix(size, size), matrix(length, size)
    mean, values, work = matrix(1, elements)[0], matrix(1, size)[0], matrix(1, 4 * size)[0]
    corners = np.empty((count, LANES), np.int64)

    for first in range(0, len(groups), LANES):
        for lane in range(LANES):  # Idle lanes repeat the last group, and are zeroed below.
            for patch in range(count):
                corners[patch, lane] = groups[min(first + lane, len(groups) - 1), patch]
        gather(pixels, corners, rows, side, patches)
        remove_mean(patches, count, elements, mean)
        sigma = load(sigmas, first)

        trace = unit_gram(data, length, size, gram)
        tridiagonalise(gram, size, reflectors, bands, work)
        rank = find_eigenpairs(bands, size, find_floor(trace, sigma, rule), values, vectors, work)
        back_transform(reflectors, size, vectors, rank)

        busy = load(_LANE_NUMBERS, 0) < len(groups) - first
        for index in range(rank):
            values[index] = where(busy, gain(values[index] * trace, sigma, rule), 0)
        for element in range(elements):
            mean[element] = where(busy, mean[element], 0)
        project(data, (length, size, rank), vectors, values, codes, atoms)
        scatter(patches, mean, weights, corners, rows, side, origin, sums)
