"""The energy of `ops/_energy.py` and its gradient. A group is one tile, with a patch to a row."""

import triton
import triton.language as tl

from ...ops._energy import RIDGE
from .inverse import invert
from .shrinkage import locate_group, locate_tile, scatter

_RIDGE: tl.constexpr = tl.constexpr(RIDGE * 2.0**-23)


@triton.jit(do_not_specialize=["count", "elements"])
def measure_groups(
    pixels: tl.tensor,
    groups: tl.tensor,
    offsets: tl.tensor,
    roots: tl.tensor,
    grads: tl.tensor,
    pivots: tl.tensor,
    sums: tl.tensor,
    count: tl.tensor,
    elements: tl.tensor,
    SHORT: tl.constexpr,
    TILE: tl.constexpr,
    BACKWARD: tl.constexpr,
    PRECISION: tl.constexpr,
) -> None:
    """Fill a row of `pivots`, or add the gradient onto `sums`.

    `roots` are those of each patch's share of the weight, and `grads` include the total weight.
    The pivots are those of `C` over a scale, which is stored after them.
    """
    number, rows, index = tl.program_id(0), tl.arange(0, TILE), tl.arange(0, SHORT)
    across, in_use, _, corners, _ = locate_group(groups, offsets, count, elements, SHORT, False)
    indices, exists = locate_tile(corners, count, 0, across, in_use, TILE)
    root = tl.load(roots + number * count + rows, rows < count, other=0.0)[:, None]
    tile = tl.load(pixels + indices, exists, other=0.0)
    x = root * (tile - tl.sum(root * root * tile, 0)[None, :])

    trace = tl.sum(x * x)
    ridge, scale = 1 + _RIDGE * trace, 2 + 1.001 * trace
    diagonal = tl.where((index[:, None] == index[None, :]) & in_use[None, :], ridge, 0.0)
    c = tl.dot(tl.trans(x), x, diagonal, input_precision=PRECISION) / scale
    if BACKWARD:
        solved = tl.dot(x, invert(c, elements, None, PRECISION), input_precision=PRECISION)
        scatter(sums, indices, solved * root * (tl.load(grads + number) / scale), exists)
    else:
        own = pivots + number * (elements + 1)
        invert(c, elements, own, PRECISION)
        tl.store(own + elements, scale)
