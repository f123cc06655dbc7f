"""Householder reduction of symmetric matrices to tridiagonal form, and the way back."""

import numpy as np

from .compiling import stage
from .lanes import Lanes, LanesArray, add_dot, fold, lanes, quad, sqrt, where
from .memory import as_quads


@stage
def make_reflector(matrix: LanesArray, row: int, reflectors: LanesArray) -> Lanes:
    """Set `v = reflectors[row]` so that `I - v·vᵀ` leaves one entry left of the row's diagonal.

    Returns that entry.
    """
    square = lanes(0)
    for col in range(row):
        square += matrix[row, col] * matrix[row, col]
    last = matrix[row, row - 1]
    entry = where(last < 0, 1, -1) * sqrt(square)  # The sign that avoids cancellation.
    scale = where(square > 1e-24, 1 / sqrt(square - last * entry), 0)
    for col in range(row):
        reflectors[row, col] = scale * matrix[row, col]
    reflectors[row, row - 1] -= scale * entry
    return entry


@stage
def reflect(matrix: LanesArray, size: int, vector: LanesArray, work: LanesArray) -> None:
    """Apply `I - v·vᵀ` to both sides of the leading `size × size` block. `v` is zero past it.

    Only the four-by-four blocks on and under the diagonal are read and written. The loops run down
    four columns at a time, whose share of each vector then stays in registers.
    """
    quads, vector_quads, work_quads = as_quads(matrix), as_quads(vector), as_quads(work)
    blocks = (size + 3) // 4
    for col in range(blocks):
        work_quads[col] = quad(0)
    dot = quad(0)
    for col in range(blocks):  # work = A·v, with each stored block serving its mirror image too.
        v, w = vector_quads[col], work_quads[col]
        for row in range(np.uint64(4 * col), np.uint64(min(4 * col + 4, size))):
            w += quads[row, col] * vector[row]
        for row in range(np.uint64(4 * col + 4), np.uint64(size)):
            entries = quads[row, col]
            w += entries * vector[row]
            work[row] = add_dot(work[row], entries, v)
        work_quads[col] = w
        dot += v * w

    half = 0.5 * fold(dot)
    for col in range(blocks - 1, -1, -1):  # Backwards, so the rows below have their final `work`.
        v = vector_quads[col]
        w = work_quads[col] = work_quads[col] - half * v
        for row in range(np.uint64(4 * col), np.uint64(size)):
            quads[row, col] = quads[row, col] - vector[row] * w - work[row] * v


@stage
def tridiagonalise(
    matrix: LanesArray, size: int, reflectors: LanesArray, bands: LanesArray, work: LanesArray
) -> None:
    """Destroy `matrix`, leaving its diagonal in `bands[0]` and `T[i, i - 1]` in `bands[1, i]`."""
    for row in range(size - 1, 0, -1):
        bands[0, row] = matrix[row, row]
        bands[1, row] = make_reflector(matrix, row, reflectors)
        reflect(matrix, row, reflectors[row], work)
    bands[0, 0], bands[1, 0] = matrix[0, 0], lanes(0)


@stage
def transform(
    reflectors: LanesArray, size: int, vectors: LanesArray, rank: int, back: bool
) -> None:
    """Take the columns of `vectors` into the tridiagonal matrix's basis, or `back` from it."""
    quads = as_quads(vectors)
    for block in range((rank + 3) // 4):
        for step in range(1, size):
            row, dot = max(step if back else size - step, 0), quad(0)
            for col in range(row):
                dot += reflectors[row, col] * quads[col, block]
            for col in range(row):
                quads[col, block] -= reflectors[row, col] * dot
