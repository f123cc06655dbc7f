"""Householder reduction of symmetric matrices to tridiagonal form, and the way back."""

from .compiling import stage
from .lanes import Lanes, LanesArray, fold, lanes, quad, sqrt, where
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

    Only the four-by-four blocks on and under the diagonal are read and written.
    """
    quads, vector_quads, work_quads = as_quads(matrix), as_quads(vector), as_quads(work)
    work_quads[(size - 1) // 4] = quad(0)
    for row in range(size):  # work = A·v, with each stored block serving its mirror image too.
        dot, factor = quads[row, row // 4] * vector_quads[row // 4], vector[row]
        for col in range(row // 4):
            entries = quads[row, col]
            dot += entries * vector_quads[col]
            work_quads[col] += entries * factor
        work[row] = fold(dot)

    dot = quad(0)
    for col in range((size + 3) // 4):
        dot += vector_quads[col] * work_quads[col]
    half = 0.5 * fold(dot)
    for col in range((size + 3) // 4):
        work_quads[col] -= half * vector_quads[col]

    for row in range(size):
        v, w = vector[row], work[row]
        for col in range(row // 4 + 1):
            quads[row, col] = quads[row, col] - v * work_quads[col] - w * vector_quads[col]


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
