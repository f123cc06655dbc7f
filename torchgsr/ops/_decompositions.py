"""Singular values and vectors of batches of small matrices, in three ways."""

from collections.abc import Callable

import torch
import torch.nn.functional as F
from torch import Tensor

from ._device import exact_matmul, has_values

# Wide matrices to their squared singular values, largest first, and left singular vectors.
Decomposition = Callable[[Tensor], tuple[Tensor, Tensor]]


def by_svd(matrices: Tensor) -> tuple[Tensor, Tensor]:
    # LAPACK is faster on tall matrices than on wide ones.
    _, values, vectors = torch.linalg.svd(matrices.mT, full_matrices=False)
    return values.square(), vectors.mT


def by_gram(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """The same through `eigh`: several times faster, and batched on CUDA."""
    return _try_eigh(exact_matmul(matrices, matrices.mT)) or _in_float64(matrices)


def by_gram_unless(matrices: Tensor, vanishes: Callable[[Tensor], Tensor]) -> tuple[Tensor, Tensor]:
    """`by_gram` for `(N, m, k)`, but zeros where a bound on the singular values `vanishes`."""
    gram = exact_matmul(matrices, matrices.mT)
    trace = gram.diagonal(dim1=1, dim2=2).sum(1).clamp(min=torch.finfo(gram.dtype).tiny)
    unit = gram / trace[:, None, None]  # Its fourth power cannot underflow.
    # The 8-norm of the singular values is a little over the largest, and costs one product.
    bound = trace.sqrt() * torch.linalg.matrix_norm(exact_matmul(unit, unit)) ** 0.25
    (needed,) = (~vanishes(bound)).nonzero(as_tuple=True)
    found, vectors = _try_eigh(gram.index_select(0, needed)) or _in_float64(matrices[needed])
    squares = gram.new_zeros(gram.shape[:2]).index_copy_(0, needed, found)
    return squares, unit.zero_().index_copy_(0, needed, vectors.mT).mT


def _in_float64(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """Rank-deficient float32 input can fail to converge, or come back as NaN without an error."""
    wide = matrices.cpu().double() if matrices.is_mps else matrices.double()
    values, vectors = _try_eigh(wide @ wide.mT) or by_svd(wide)
    dtype, device = matrices.dtype, matrices.device
    return values.to(dtype).to(device), vectors.to(dtype).to(device)


def rounds_by_place(matrices: Tensor) -> bool:
    """LAPACK rounds by alignment in memory, which in a batch of an odd size goes by the place."""
    return matrices.is_cpu and matrices.shape[-1] % 2 == 1


def _try_eigh(gram: Tensor) -> tuple[Tensor, Tensor] | None:
    if rounds_by_place(gram):  # Add a negative eigenvalue, which comes last, and drop it.
        padded = F.pad(gram, (0, 1, 0, 1))
        trace = gram.diagonal(dim1=-2, dim2=-1).sum(-1).real
        padded[..., -1, -1] = -trace.where(trace > 0, 1) / gram.shape[-1]
        found = _try_eigh(padded)
        return found and (found[0][..., :-1], found[1][..., :-1, :-1])
    try:
        values, vectors = torch.linalg.eigh(gram)
    except (torch.linalg.LinAlgError, NotImplementedError):  # Apple's GPUs may lack it.
        return None
    # `eigh` has just waited for the device to read its status, so this flag adds no real stall.
    if has_values(gram) and not (values.sum() + vectors.sum()).isfinite():
        return None
    return values.flip(-1), vectors.mT.flip(-2).mT
