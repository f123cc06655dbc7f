"""The largest eigenpairs of tridiagonal matrices with unit trace, four at a time.

`bands` is as `tridiagonalise` leaves it.
"""

import numpy as np

from .compiling import stage
from .lanes import (
    Lanes,
    LanesArray,
    Quad,
    QuadArray,
    fold,
    lanes,
    mask_bits,
    parts,
    quad,
    rough_inverse,
    signs_differ,
    sqrt,
    where,
)
from .memory import as_quads

BISECTIONS = 16  # On a logarithmic scale: about four digits, whatever the eigenvalue's size.
_LARGE = 1e15
_SMALLEST_PIVOT = 1e-12
# Inverse iteration starts from fixed noise, which is unlikely to miss an eigenvector.
_START = np.random.RandomState(0).uniform(-1, 1, 1024).astype(np.float32)


@stage
def count_above(bands: LanesArray, size: int, limit: Quad) -> Quad:
    """How many eigenvalues exceed `limit`: the sign changes among the minors of `limit - T`.

    The usual form of Sturm's test divides at every step. This one only multiplies, and rescales
    the shrinking minors now and then.
    """
    count, earlier, minor = quad(0), quad(0), quad(_LARGE)
    for row in range(size):
        coupling = bands[1, row] * bands[1, row] + 1e-20  # A zero minor must not stay zero.
        earlier, minor = minor, (limit - bands[0, row]) * minor - coupling * earlier
        count = where(signs_differ(earlier, minor), count + 1, count)
        if row % 4 == 3:
            scale = _LARGE * rough_inverse(abs(earlier) + abs(minor) + 1e-20)
            earlier, minor = earlier * scale, minor * scale
    return count


@stage
def bisect(bands: LanesArray, size: int, places: Quad, floor: Lanes, ceiling: Lanes) -> Quad:
    """The eigenvalues that have `places` others above them, clamped to the bounds."""
    low, high = quad(floor), quad(ceiling)
    for _ in range(BISECTIONS):
        middle = sqrt(low * high)
        above = count_above(bands, size, middle) > places
        low, high = where(above, middle, low), where(above, high, middle)
    return sqrt(low * high)


@stage
def factorise(bands: LanesArray, size: int, shift: Quad, inverse_pivots: QuadArray) -> None:
    """`T - shift = L·D·Lᵀ`, of which `1/D` is enough to keep."""
    inverse = quad(0)
    for row in range(size):
        pivot = bands[0, row] - shift - bands[1, row] * bands[1, row] * inverse
        inverse = 1 / where(abs(pivot) > _SMALLEST_PIVOT, pivot, _SMALLEST_PIVOT)
        inverse_pivots[row] = inverse


@stage
def solve(
    bands: LanesArray, size: int, inverse_pivots: QuadArray, vectors: QuadArray, block: int
) -> None:
    """Multiply four columns by `(T - shift)⁻¹`, which magnifies the eigenvector near `shift`."""
    carried = quad(0)
    for row in range(size):
        carried = (vectors[row, block] - bands[1, row] * carried) * inverse_pivots[row]
        vectors[row, block] = carried
    for row in range(size - 2, -1, -1):
        carried = vectors[row, block] - bands[1, row + 1] * inverse_pivots[row] * carried
        vectors[row, block] = carried


@stage
def orthonormalise(vectors: LanesArray, size: int, block: int) -> None:
    """Gram-Schmidt for one block of four columns, so that close eigenvalues get distinct ones."""
    quads = as_quads(vectors)
    for earlier in range(4 * block):
        dots = quad(0)
        for row in range(size):
            dots += vectors[row, earlier] * quads[row, block]
        for row in range(size):
            quads[row, block] -= vectors[row, earlier] * dots
    for part in range(4):
        col = np.uint64(4 * block + part)
        dots = quad(0)
        for row in range(size):
            dots += vectors[row, col] * quads[row, block]
        square = fold(where(abs(parts() - part) < 0.5, dots, 0)) + 1e-30
        removed = where(parts() > part, dots / square, 0)
        scale = where(abs(parts() - part) < 0.5, 1 / sqrt(square), 1)
        for row in range(size):
            quads[row, block] = scale * quads[row, block] - vectors[row, col] * removed


@stage
def find_eigenpairs(
    bands: LanesArray,
    size: int,
    floor: Lanes,
    values: LanesArray,
    vectors: LanesArray,
    work: LanesArray,
) -> int:
    """Fill `values` and the columns of `vectors`, largest first, down to `floor`.

    Returns the most that any lane has. Lanes with fewer are padded with zero values.
    """
    counts = count_above(bands, size, quad(floor))
    rank = 0
    while mask_bits(fold(counts) > 4 * rank):
        rank += 1
    quads, inverse_pivots = as_quads(vectors), as_quads(work)
    for block in range((rank + 3) // 4):
        places = parts() + 4 * block
        # With unit trace, the nth eigenvalue is at most 1/n.
        found = bisect(bands, size, places, floor, lanes(1.001 / (4 * block + 1)))
        as_quads(values)[block] = where(places < counts, found, 0)
        factorise(bands, size, found, inverse_pivots)
        for row in range(size):
            for col in range(4 * block, 4 * block + 4):
                vectors[row, col] = lanes(_START[(row * 67 + col * 29 + row * col) % 1024])
        for _ in range(2):
            solve(bands, size, inverse_pivots, quads, block)
            orthonormalise(vectors, size, block)
    return rank
