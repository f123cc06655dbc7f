"""Gather, shrink and scatter in one program, by the method of `matmul`. No group is ever stored.

A group is read as tiles of `TILE` by `SHORT`, along its longer side: once for its Gram matrix, and
once more to be filtered. An element's index is the sum of a number from each side: a patch's corner
and an offset within the patch. `FEW_PATCHES` says that the shorter side is the patches.
"""

import triton
import triton.language as tl

from ...ops import _polynomial

FIXED_POINT: tl.constexpr = tl.constexpr(2.0**32)  # Integers add up alike in any order.
_LEAST_TAU: tl.constexpr = tl.constexpr(_polynomial.LEAST_TAU)


@triton.jit
def locate_tile(
    long: tl.tensor,
    length: tl.tensor,
    first: tl.tensor,
    across: tl.tensor,
    in_use: tl.tensor,
    TILE: tl.constexpr,
) -> tuple[tl.tensor, tl.tensor]:
    """The indices of the tile that starts at `first`, and which of them exist."""
    rows = first + tl.arange(0, TILE)
    down = tl.load(long + rows, rows < length, other=0).to(tl.int32)
    return down[:, None] + across[None, :], (rows < length)[:, None] & in_use[None, :]


@triton.jit
def mean_patch(
    pixels: tl.tensor,
    long: tl.tensor,
    length: tl.tensor,
    across: tl.tensor,
    in_use: tl.tensor,
    TILE: tl.constexpr,
) -> tl.tensor:
    total = tl.zeros((TILE, across.shape[0]), tl.float32)
    for first in range(0, length, TILE):
        indices, exists = locate_tile(long, length, first, across, in_use, TILE)
        total += tl.load(pixels + indices, exists, other=0.0)
    return tl.sum(total, 0) / length


@triton.jit
def centre(
    tile: tl.tensor, exists: tl.tensor, mean: tl.tensor, size: tl.tensor, FEW_PATCHES: tl.constexpr
) -> tl.tensor:
    if FEW_PATCHES:
        return tl.where(exists, tile - tl.sum(tile, 1)[:, None] / size, 0.0)
    else:
        return tl.where(exists, tile - mean[None, :], 0.0)


@triton.jit
def invert(matrix: tl.tensor, size: tl.tensor) -> tl.tensor:
    """Gauss-Jordan by symmetric sweeps. It must be positive definite, with no entry over 1."""
    index = tl.arange(0, matrix.shape[0])
    for step in range(size):
        line = tl.sum(tl.where(index[:, None] == step, matrix, 0.0), 0)
        pivot = tl.sum(tl.where(index == step, line, 0.0))
        # Taking 1 off the pivot makes one update right for its own row and column too,
        line -= (index == step).to(tl.float32)
        matrix -= line[:, None] * (line / pivot)[None, :]
    # except for a 2 that it leaves on the diagonal.
    is_used = index < size
    return tl.where((index[:, None] == index[None, :]) & is_used[None, :], 2.0, 0.0) - matrix


@triton.jit
def resolvent(gram: tl.tensor, least_tau: tl.tensor, size: tl.tensor) -> tl.tensor:
    """`W = (I + G/τ)⁻¹`."""
    index = tl.arange(0, gram.shape[0])
    diagonal = (index[:, None] == index[None, :]) & (index < size)[None, :]
    energy = tl.sum(tl.where(diagonal, gram, 0.0))
    tau = tl.maximum(least_tau, energy * _LEAST_TAU) + 1e-19
    scale = 1 / (tau + energy)
    return invert((gram + tl.where(diagonal, tau, 0.0)) * scale, size) * (tau * scale)


@triton.jit
def chebyshev_series(w: tl.tensor, terms: tl.tensor, degree: tl.tensor) -> tl.tensor:
    """`q(I - 2W)` by Clenshaw's recurrence. It multiplies only noise, so half precision will do."""
    index = tl.arange(0, w.shape[0])
    identity = (index[:, None] == index[None, :]).to(tl.float32)
    twice_t = (2 * identity - 4 * w).to(tl.float16)
    current, previous = tl.load(terms + degree) * identity, tl.zeros(w.shape, tl.float32)
    for step in range(1, degree):
        rest = tl.load(terms + degree - step) * identity - previous
        previous, current = current, tl.dot(current.to(tl.float16), twice_t, rest)
    return tl.dot((current / 2).to(tl.float16), twice_t, tl.load(terms) * identity - previous)


@triton.jit
def scatter(sums: tl.tensor, indices: tl.tensor, values: tl.tensor, exists: tl.tensor) -> None:
    if sums.dtype.element_ty == tl.int64:
        tl.atomic_add(sums + indices, (values * FIXED_POINT).to(tl.int64), exists, sem="relaxed")
    else:
        tl.atomic_add(sums + indices, values, exists, sem="relaxed")


@triton.jit(do_not_specialize=["degree", "count", "elements"])
def shrink_groups(
    pixels: tl.tensor,
    groups: tl.tensor,
    offsets: tl.tensor,
    weights: tl.tensor,
    sigmas: tl.tensor,
    terms: tl.tensor,
    sums: tl.tensor,
    tau_over_variance: tl.tensor,
    degree: tl.tensor,
    count: tl.tensor,
    elements: tl.tensor,
    SHORT: tl.constexpr,
    TILE: tl.constexpr,
    FEW_PATCHES: tl.constexpr,
    PRECISION: tl.constexpr,
) -> None:
    """Shrink one of `groups`, which is `count` corners, and add its weighted patches to `sums`."""
    corners, sigma = groups + tl.program_id(0) * count, tl.load(sigmas + tl.program_id(0))
    if FEW_PATCHES:
        short, size, long, length = corners, count, offsets, elements
    else:
        short, size, long, length = offsets, elements, corners, count
    cols = tl.arange(0, SHORT)
    in_use = cols < size
    across = tl.load(short + cols, in_use, other=0).to(tl.int32)
    mean = tl.zeros((SHORT,), tl.float32)
    if not FEW_PATCHES:
        mean = mean_patch(pixels, long, length, across, in_use, TILE)

    gram = tl.zeros((SHORT, SHORT), tl.float32)
    for first in range(0, length, TILE):
        indices, exists = locate_tile(long, length, first, across, in_use, TILE)
        x = centre(tl.load(pixels + indices, exists, other=0.0), exists, mean, size, FEW_PATCHES)
        gram = tl.dot(tl.trans(x), x, gram, input_precision=PRECISION)

    w = resolvent(gram, tau_over_variance * sigma * sigma, size)
    removal = tl.dot(w, chebyshev_series(w, terms, degree), input_precision=PRECISION)

    for first in range(0, length, TILE):
        indices, exists = locate_tile(long, length, first, across, in_use, TILE)
        tile = tl.load(pixels + indices, exists, other=0.0)
        x = centre(tile, exists, mean, size, FEW_PATCHES)
        tile -= tl.dot(x, removal, input_precision=PRECISION)
        if FEW_PATCHES:
            rows = first + tl.arange(0, TILE)
            tile *= tl.load(weights + rows, rows < length, other=0.0)[:, None]
        else:
            tile *= tl.load(weights + cols, in_use, other=0.0)[None, :]
        scatter(sums, indices, tile, exists)
