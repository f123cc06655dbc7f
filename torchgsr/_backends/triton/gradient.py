"""The backward pass of `shrinkage`, which is that kernel differentiated in forward mode.

A centred group `X` loses `X·R(G)`, with `G = XᵀX`. The derivative of `R` is symmetric, so if `B` is
the result's gradient, the group's is `B` less the centred `B·R + X·R'[XᵀB + BᵀX]`.
"""

import triton
import triton.language as tl

from .shrinkage import (
    centre,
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
def series_and_slope(
    w: tl.tensor, dw: tl.tensor, terms: tl.tensor, degree: tl.tensor, PRECISION: tl.constexpr
) -> tuple[tl.tensor, tl.tensor]:
    """`chebyshev_series`, and its derivative along `dw`, which is scaled to fit half precision."""
    index, scale = tl.arange(0, w.shape[0]), tl.max(tl.abs(dw)) * w.shape[0] + 1e-30
    identity = (index[:, None] == index[None, :]).to(tl.float32)
    twice_t, twice_dt = (2 * identity - 4 * w).to(tl.float16), (dw * (-4 / scale)).to(tl.float16)
    current, previous = tl.load(terms + degree) * identity, tl.zeros(w.shape, tl.float32)
    slope, earlier = tl.zeros(w.shape, tl.float32), tl.zeros(w.shape, tl.float32)
    for step in range(1, degree + 1):
        share = tl.where(step == degree, 0.5, 1.0)
        narrow, rest = (share * current).to(tl.float16), tl.load(terms + degree - step) * identity
        change = product(narrow, twice_dt, -earlier, PRECISION)
        earlier, slope = slope, product((share * slope).to(tl.float16), twice_t, change, PRECISION)
        previous, current = current, product(narrow, twice_t, rest - previous, PRECISION)
    return current, slope * scale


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

    gram, cross = tl.zeros((SHORT, SHORT), tl.float32), tl.zeros((SHORT, SHORT), tl.float32)
    for first in range(0, length, TILE):
        indices, exists = locate_tile(long, length, first, across, in_use, TILE)
        x = centre(tl.load(pixels + indices, exists, other=0.0), exists, mean, size, FEW_PATCHES)
        b = centre(
            tl.load(grads + indices, exists, other=0.0), exists, mean_grad, size, FEW_PATCHES
        )
        b = tapered(b, weights, first, elements, FEW_PATCHES)
        gram = tl.dot(tl.trans(x), x, gram, input_precision=PRECISION)
        cross = tl.dot(tl.trans(x), b, cross, input_precision=PRECISION)

    w, tau = resolvent(gram, tau_over_variance * sigma * sigma, size, PRECISION)
    zeros = tl.zeros_like(w)
    dw = product(
        product(w, (cross + tl.trans(cross)) / -tau, zeros, PRECISION), w, zeros, PRECISION
    )
    series, slope = series_and_slope(w, dw, terms, degree, PRECISION)
    turn = product(w, slope, product(dw, series, zeros, PRECISION), PRECISION)
    removal = product(w, series, zeros, PRECISION)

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
