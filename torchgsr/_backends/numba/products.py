"""Matrix products: the Gram matrix, and the projection onto its eigenvectors."""

from .compiling import stage
from .lanes import Lanes, LanesArray, lanes, quad
from .memory import as_quads


@stage
def multiply(
    left: LanesArray,
    right: LanesArray,
    out: LanesArray,
    shape: tuple[int, int, int],
    lower: bool = False,
    add: bool = False,
) -> None:
    """`out = left @ right` for `shape = (rows, inner, cols)`, in blocks of two by four.

    With `lower`, the four-by-four blocks above the diagonal are skipped. `add` makes it `+=`.
    """
    rows, inner, cols = shape
    right_quads, out_quads = as_quads(right), as_quads(out)
    for col in range((cols + 3) // 4):
        for pair in range(2 * col if lower else 0, (rows + 1) // 2):
            row = 2 * max(pair, 0)
            first = second = quad(0)
            if add:
                first, second = out_quads[row, col], out_quads[row + 1, col]
            for step in range(inner):
                factor = right_quads[step, col]
                first += left[row, step] * factor
                second += left[row + 1, step] * factor
            out_quads[row, col], out_quads[row + 1, col] = first, second


@stage
def unit_gram(data: LanesArray, length: int, size: int, gram: LanesArray) -> Lanes:
    """The lower half of `dataᵀ·data`, divided by its trace so that nothing later can overflow.

    Returns the trace.
    """
    multiply(data.T, data, gram, (size, length, size), lower=True)
    trace = lanes(1e-30)
    for row in range(size):
        trace += gram[row, row]
    scale, quads = 1 / trace, as_quads(gram)
    for row in range(size):
        for col in range(row // 4 + 1):
            quads[row, col] *= scale
    return trace


@stage
def project(
    data: LanesArray,
    shape: tuple[int, int, int],
    vectors: LanesArray,
    gains: LanesArray,
    codes: LanesArray,
    atoms: LanesArray,
) -> None:
    """`data = data·V·diag(gains)·Vᵀ` for `shape = (length, size, rank)`; the rest is scratch."""
    length, size, rank = shape
    multiply(data, vectors, codes, shape)
    for index in range(rank):
        for row in range(size):
            atoms[index, row] = gains[index] * vectors[row, index]
    multiply(codes, atoms, data, (length, rank, size))
