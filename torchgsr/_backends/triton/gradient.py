"""The backward pass of `shrinkage`, which is that kernel differentiated in forward mode.

A centred group `X` loses `X·R(G)`, with `G = XᵀX`. The derivative of `R` is symmetric, so if `B` is
the result's gradient, the group's is `B` less the centred `B·R + X·R'[XᵀB + BᵀX]`.
"""

import triton
import triton.language as tl

from .inverse import PANEL, panel_of
from .shrinkage import (
    centre,
    gram_of,
    is_idle,
    locate_group,
    locate_tile,
    mean_patch,
    product,
    resolvent,
    scatter,
    tapered,
)


@triton.jit
def by_panels(
    left: tl.tensor, right: tl.tensor, total: tl.tensor, size: tl.tensor, PRECISION: tl.constexpr
) -> tl.tensor:
    """`total + left·right` for a symmetric `left`. A large one goes by panels, or would spill."""
    if left.shape[0] > 32:
        for first in range(0, size, PANEL):
            columns, rows = tl.trans(panel_of(left, first)), panel_of(right, first)
            total = tl.dot(columns, rows, total, input_precision="ieee")
        return total
    else:
        return tl.dot(left, right, total, input_precision=PRECISION)


@triton.jit
def series_product(
    rows: tl.tensor, factor: tl.tensor, total: tl.tensor, size: tl.tensor, PRECISION: tl.constexpr
) -> tl.tensor:
    """`total + rows·factor` in half precision. Without tensor cores, the transposed recurrence."""
    if PRECISION == "ieee":
        return by_panels(factor, rows.to(tl.float16), total, size, PRECISION)
    else:
        return tl.dot(rows.to(tl.float16), factor, total)


@triton.jit
def series_and_slope(
    w: tl.tensor,
    dw: tl.tensor,
    terms: tl.tensor,
    degree: tl.tensor,
    size: tl.tensor,
    PRECISION: tl.constexpr,
) -> tuple[tl.tensor, tl.tensor]:
    """`chebyshev_series`, and its derivative along `dw`, which is scaled to fit half precision.

    On tensor cores each warp holds whole rows, so there it takes at most 32 of them at a time.
    """
    side: tl.constexpr = w.shape[0]
    ROWS: tl.constexpr = 32 if side > 32 and PRECISION != "ieee" else side
    index, scale = tl.arange(0, side), tl.max(tl.abs(dw)) * side + 1e-30
    whole = (index[:, None] == index[None, :]).to(tl.float32)
    twice_t, twice_dt = (2 * whole - 4 * w).to(tl.float16), (dw * (-4 / scale)).to(tl.float16)
    starts = tl.arange(0, side // ROWS)[:, None, None] * ROWS
    series = tl.zeros((side // ROWS, ROWS, side), tl.float16)
    slopes = tl.zeros_like(series)
    for first in tl.static_range(0, side, ROWS):
        identity = (first + tl.arange(0, ROWS)[:, None] == index[None, :]).to(tl.float32)
        current, previous = tl.load(terms + degree) * identity, tl.zeros_like(identity)
        slope, earlier = tl.zeros_like(identity), tl.zeros_like(identity)
        for step in range(1, degree + 1):
            share = tl.where(step == degree, 0.5, 1.0)
            own, rest = share * current, tl.load(terms + degree - step) * identity - previous
            change = series_product(own, twice_dt, -earlier, size, PRECISION)
            earlier, slope = slope, series_product(share * slope, twice_t, change, size, PRECISION)
            previous, current = current, series_product(own, twice_t, rest, size, PRECISION)
        series = tl.where(starts == first, current.to(tl.float16)[None], series)
        slopes = tl.where(starts == first, slope.to(tl.float16)[None], slopes)
    series, slopes = tl.reshape(series, w.shape), tl.reshape(slopes, w.shape)
    return series.to(tl.float32), slopes.to(tl.float32) * scale


@triton.jit(do_not_specialize=["degree", "count", "elements"])
def pull_back(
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
    grads: tl.tensor,
    grad_sigmas: tl.tensor,
    turning: tl.tensor,
    SHORT: tl.constexpr,
    TILE: tl.constexpr,
    FEW_PATCHES: tl.constexpr,
    PRECISION: tl.constexpr,
) -> None:
    """Add one group's gradient onto `sums`. `turning` is 1, or 0 to hold its filter fixed."""
    if is_idle(groups, count):
        return
    sigma = tl.load(sigmas + tl.program_id(0))
    across, in_use, size, long, length = locate_group(
        groups, offsets, count, elements, SHORT, FEW_PATCHES
    )
    mean, mean_grad = tl.zeros((SHORT,), tl.float32), tl.zeros((SHORT,), tl.float32)
    if not FEW_PATCHES:
        mean = mean_patch(pixels, long, length, across, in_use, TILE)
        mean_grad = mean_patch(grads, long, length, across, in_use, TILE)

    gram = gram_of(pixels, long, length, across, in_use, mean, size, TILE, FEW_PATCHES, PRECISION)
    w, tau = resolvent(gram, tau_over_variance * sigma * sigma, size, PRECISION)

    cross = tl.zeros_like(w)  # After the inverse, which needs all the registers.
    for first in range(0, length, TILE):
        indices, exists = locate_tile(long, length, first, across, in_use, TILE)
        x = centre(tl.load(pixels + indices, exists, other=0.0), exists, mean, size, FEW_PATCHES)
        b = centre(
            tl.load(grads + indices, exists, other=0.0), exists, mean_grad, size, FEW_PATCHES
        )
        b = tapered(b, weights, first, elements, FEW_PATCHES)
        cross = tl.dot(tl.trans(x), b, cross, input_precision=PRECISION)

    zeros = tl.zeros_like(w)
    dw = by_panels((cross + tl.trans(cross)) / -tau, w, zeros, size, PRECISION)
    dw = by_panels(w, dw, zeros, size, PRECISION)
    series, slope = series_and_slope(w, dw, terms, degree, size, PRECISION)
    turn = by_panels(dw, series, zeros, size, PRECISION)
    turn = by_panels(w, slope, turn, size, PRECISION)
    removal = by_panels(w, series, zeros, size, PRECISION)

    along = tl.zeros((TILE, SHORT), tl.float32)
    for first in range(0, length, TILE):
        indices, exists = locate_tile(long, length, first, across, in_use, TILE)
        x = centre(tl.load(pixels + indices, exists, other=0.0), exists, mean, size, FEW_PATCHES)
        tile = tl.load(grads + indices, exists, other=0.0)
        b = centre(tile, exists, mean_grad, size, FEW_PATCHES)
        b = tapered(b, weights, first, elements, FEW_PATCHES)
        turned = product(x, turn, tl.zeros_like(x), PRECISION)
        along += turned * x
        removed = product(b, removal, turning * turned, PRECISION)
        scatter(
            sums, indices, tapered(tile, weights, first, elements, FEW_PATCHES) - removed, exists
        )
    # The filter depends on G/σ² alone, unless σ is too small to set τ.
    sets_tau = tau <= 1.001 * tau_over_variance * sigma * sigma
    tl.store(grad_sigmas + tl.program_id(0), tl.where(sets_tau, tl.sum(along) / sigma, 0.0))
