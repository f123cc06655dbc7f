"""The inverse of a small positive definite matrix, by blocked Gauss-Jordan sweeps.

A sweep (Goodnight, 1979) takes `line·lineᵀ/pivot` off the whole matrix. Only one block on the
diagonal needs that at once. Its elimination then gives a panel's lines in one product, and the rest
of the matrix gets them all in another.
"""

import triton
import triton.language as tl

PANEL: tl.constexpr = tl.constexpr(16)


@triton.jit
def panel_of(matrix: tl.tensor, first: tl.tensor) -> tl.tensor:
    """The `PANEL` rows from `first` on. Triton cannot slice."""
    side: tl.constexpr = matrix.shape[0]
    stacked = tl.reshape(matrix, (side // PANEL, PANEL, side))
    starts = tl.arange(0, side // PANEL) * PANEL
    return tl.sum(tl.where(starts[:, None, None] == first, stacked, 0.0), 0).to(matrix.dtype)


@triton.jit
def eliminate(block: tl.tensor, count: tl.tensor) -> tuple[tl.tensor, tl.tensor]:
    """`L⁻¹` and `D`, where the first `count` rows and columns of `block` are `L·D·Lᵀ`."""
    index = tl.arange(0, PANEL)
    rows, cols = index[:, None], index[None, :]
    for step in range(count - 1):
        line = tl.sum(tl.where(rows == step, block, 0.0), 0)
        column = tl.sum(tl.where(cols == step, block, 0.0), 1)
        pivot = tl.sum(tl.where(index == step, column, 0.0))
        # With 1 taken off the pivot, each eliminated column keeps minus that of the inverse.
        line -= (index == step).to(tl.float32)
        block -= tl.where(index > step, column / pivot, 0.0)[:, None] * line[None, :]
    pivots = tl.where(index < count, tl.sum(tl.where(rows == cols, block, 0.0), 1), 1.0)
    return tl.where(rows > cols, -block, (rows == cols).to(tl.float32)), pivots


@triton.jit
def invert(
    matrix: tl.tensor, size: tl.tensor, pivots_out: tl.tensor, PRECISION: tl.constexpr
) -> tl.tensor:
    """No entry may be over 1, and those past `size` must be 0. `pivots_out` may be `None`."""
    side: tl.constexpr = matrix.shape[0]
    index, panels = tl.arange(0, side), tl.arange(0, side // PANEL) * PANEL
    for first in range(0, size, PANEL):
        panel = panel_of(matrix, first)
        blocks = tl.reshape(panel, (PANEL, side // PANEL, PANEL))
        block = tl.sum(tl.where(panels[None, :, None] == first, blocks, 0.0), 1)
        lower, pivots = eliminate(block, tl.minimum(size - first, PANEL))
        rows = first + tl.arange(0, PANEL)
        is_own = (rows[:, None] == index[None, :]) & (rows < size)[:, None]
        lines = tl.dot(lower, panel - is_own.to(tl.float32), input_precision=PRECISION)
        matrix = tl.dot(
            tl.trans(lines), lines * (-1 / pivots)[:, None], matrix, input_precision=PRECISION
        )
        if pivots_out is not None:
            tl.store(pivots_out + rows, pivots, rows < size)
    # The sweeps leave minus the inverse, with a 2 on the diagonal.
    is_diagonal = (index[:, None] == index[None, :]) & (index < size)[None, :]
    return tl.where(is_diagonal, 2.0, 0.0) - matrix
