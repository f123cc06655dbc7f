"""Gather, shrink and scatter in one program, by the method of `matmul`. No group is ever stored.

A group is read as tiles of `TILE` by `SHORT`, along its longer side: once for its Gram matrix, and
once more to be filtered. An element's index is the sum of a number from each side: a patch's corner
and an offset within the patch. `FEW_PATCHES` says that the shorter side is the patches.
"""

import triton
import triton.language as tl

from ...ops import _polynomial
from .inverse import invert

FIXED_POINT: tl.constexpr = tl.constexpr(2.0**32)  # Integers add up alike in any order.
_LEAST_TAU: tl.constexpr = tl.constexpr(_polynomial.LEAST_TAU)


@triton.jit
def is_idle(groups: tl.tensor, count: tl.tensor) -> tl.tensor:
    return tl.load(groups + tl.program_id(0) * count) < 0


@triton.jit
def locate_group(
    groups: tl.tensor,
    offsets: tl.tensor,
    count: tl.tensor,
    elements: tl.tensor,
    SHORT: tl.constexpr,
    FEW_PATCHES: tl.constexpr,
) -> tuple[tl.tensor, ...]:
    """The shorter side's numbers, which of them exist and how many; the longer's, and how many."""
    corners = groups + tl.program_id(0) * count
    if FEW_PATCHES:
        short, size, long, length = corners, count, offsets, elements
    else:
        short, size, long, length = offsets, elements, corners, count
    cols = tl.arange(0, SHORT)
    return tl.load(short + cols, cols < size, other=0).to(tl.int32), cols < size, size, long, length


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
def gram_of(
    pixels: tl.tensor,
    long: tl.tensor,
    length: tl.tensor,
    across: tl.tensor,
    in_use: tl.tensor,
    mean: tl.tensor,
    size: tl.tensor,
    TILE: tl.constexpr,
    FEW_PATCHES: tl.constexpr,
    PRECISION: tl.constexpr,
) -> tl.tensor:
    gram = tl.zeros((across.shape[0], across.shape[0]), tl.float32)
    for first in range(0, length, TILE):
        indices, exists = locate_tile(long, length, first, across, in_use, TILE)
        x = centre(tl.load(pixels + indices, exists, other=0.0), exists, mean, size, FEW_PATCHES)
        gram = tl.dot(tl.trans(x), x, gram, input_precision=PRECISION)
    return gram


@triton.jit
def tapered(
    tile: tl.tensor,
    weights: tl.tensor,
    first: tl.tensor,
    elements: tl.tensor,
    FEW_PATCHES: tl.constexpr,
) -> tl.tensor:
    if FEW_PATCHES:
        rows = first + tl.arange(0, tile.shape[0])
        return tile * tl.load(weights + rows, rows < elements, other=0.0)[:, None]
    else:
        cols = tl.arange(0, tile.shape[1])
        return tile * tl.load(weights + cols, cols < elements, other=0.0)[None, :]


@triton.jit
def resolvent(
    gram: tl.tensor, least_tau: tl.tensor, size: tl.tensor, PRECISION: tl.constexpr
) -> tuple[tl.tensor, tl.tensor]:
    """`W = (I + G/τ)⁻¹`, and τ."""
    index = tl.arange(0, gram.shape[0])
    diagonal = (index[:, None] == index[None, :]) & (index < size)[None, :]
    energy = tl.sum(tl.where(diagonal, gram, 0.0))
    tau = tl.maximum(least_tau, energy * _LEAST_TAU) + 1e-19
    scale = 1 / (tau + energy)
    inverse = invert((gram + tl.where(diagonal, tau, 0.0)) * scale, size, None, PRECISION)
    return inverse * (tau * scale), tau


@triton.jit
def product(
    left: tl.tensor, right: tl.tensor, total: tl.tensor, PRECISION: tl.constexpr
) -> tl.tensor:
    """`total + left·right`. Without tensor cores, whole rows of 64 would spill from registers."""
    side: tl.constexpr = left.shape[1]
    if PRECISION == "ieee" and side > 32:
        halves = tl.split(tl.reshape(left, (left.shape[0], side // 2, 2)))
        others = tl.split(tl.permute(tl.reshape(right, (side // 2, 2, side)), (0, 2, 1)))
        total = tl.dot(halves[0], others[0], total, input_precision=PRECISION)
        return tl.dot(halves[1], others[1], total, input_precision=PRECISION)
    else:
        return tl.dot(left, right, total, input_precision=PRECISION)


@triton.jit
def chebyshev_series(
    w: tl.tensor, terms: tl.tensor, degree: tl.tensor, PRECISION: tl.constexpr
) -> tl.tensor:
    """`q(I - 2W)` by Clenshaw's recurrence. It multiplies only noise, so half precision will do."""
    index = tl.arange(0, w.shape[0])
    identity = (index[:, None] == index[None, :]).to(tl.float32)
    twice_t = (2 * identity - 4 * w).to(tl.float16)
    current, previous = tl.load(terms + degree) * identity, tl.zeros(w.shape, tl.float32)
    for step in range(1, degree):
        rest = tl.load(terms + degree - step) * identity - previous
        previous, current = current, product(current.to(tl.float16), twice_t, rest, PRECISION)
    return product(
        (current / 2).to(tl.float16), twice_t, tl.load(terms) * identity - previous, PRECISION
    )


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
    if is_idle(groups, count):
        return
    sigma = tl.load(sigmas + tl.program_id(0))
    across, in_use, size, long, length = locate_group(
        groups, offsets, count, elements, SHORT, FEW_PATCHES
    )
    mean = tl.zeros((SHORT,), tl.float32)
    if not FEW_PATCHES:
        mean = mean_patch(pixels, long, length, across, in_use, TILE)

    gram = gram_of(pixels, long, length, across, in_use, mean, size, TILE, FEW_PATCHES, PRECISION)
    w, _ = resolvent(gram, tau_over_variance * sigma * sigma, size, PRECISION)
    removal = product(w, chebyshev_series(w, terms, degree, PRECISION), tl.zeros_like(w), PRECISION)

    for first in range(0, length, TILE):
        indices, exists = locate_tile(long, length, first, across, in_use, TILE)
        tile = tl.load(pixels + indices, exists, other=0.0)
        x = centre(tile, exists, mean, size, FEW_PATCHES)
        tile -= tl.dot(x, removal, input_precision=PRECISION)
        scatter(sums, indices, tapered(tile, weights, first, elements, FEW_PATCHES), exists)
