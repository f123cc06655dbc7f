"""Apply a function to the singular values of matrices, with a gradient that stays finite."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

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


def _try_eigh(gram: Tensor) -> tuple[Tensor, Tensor] | None:
    try:
        values, vectors = torch.linalg.eigh(gram)
    except torch.linalg.LinAlgError:
        return None
    # `eigh` has just waited for the device to read its status, so this flag adds no real stall.
    if has_values(gram) and not (values.sum() + vectors.sum()).isfinite():
        return None
    return values.flip(-1), vectors.mT.flip(-2).mT


def map_singular_values(
    matrices: Tensor, function: Callable[[Tensor], Tensor], decompose: Decomposition = by_svd
) -> Tensor:
    """`U·function(S)·Vᵀ` for each matrix `U·S·Vᵀ`, computed as `U·(function(S)/S)·Uᵀ` times it."""
    if matrices.shape[-2] > matrices.shape[-1]:
        return map_singular_values(matrices.mT, function, decompose).mT

    def gain(squares: Tensor) -> Tensor:
        values = squares.clamp(min=torch.finfo(squares.dtype).tiny ** 0.75).sqrt()
        return function(values) / values

    squares, vectors = decompose(matrices.detach())
    slopes = None
    if matrices.requires_grad and torch.is_grad_enabled():
        probe = squares.clone().requires_grad_()
        (slopes,) = torch.autograd.grad(gain(probe).sum(), probe)
        squares = _SquaredValues.apply(matrices, squares, vectors)
    return _Rescale.apply(matrices, gain(squares), squares.detach(), vectors, slopes)


class _SquaredValues(torch.autograd.Function):
    """Ties squared singular values, already computed, to the matrices they came from."""

    @staticmethod
    def forward(ctx: Any, matrices: Tensor, squares: Tensor, vectors: Tensor) -> Tensor:
        ctx.save_for_backward(matrices, vectors)
        return squares.clone()

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None, None]:
        matrices, vectors = ctx.saved_tensors
        codes = exact_matmul(vectors.mT, matrices)
        return exact_matmul(vectors, 2 * grad.unsqueeze(-1) * codes), None, None


class _Rescale(torch.autograd.Function):
    """Scales each singular direction by its gain, and accounts for the directions turning.

    Autograd's formula for that divides by differences of singular values, which are zero in
    every flat region. Daleckii and Krein's divides differences of gains by them, and that ratio
    tends to the gain's slope.
    """

    @staticmethod
    def forward(
        ctx: Any, matrices: Tensor, gains: Tensor, squares: Tensor, vectors: Tensor, slopes: Any
    ) -> Tensor:
        if not any(ctx.needs_input_grad) and matrices.is_cpu and has_values(gains):
            kept = gains[None].flatten(end_dim=-2).any(0)
            gains, vectors = gains[..., kept], vectors.mT[..., kept, :].mT  # Usually under half.
        codes = exact_matmul(vectors.mT, matrices)
        ctx.save_for_backward(codes, gains, squares, vectors, slopes)
        return exact_matmul(vectors * gains.unsqueeze(-2), codes)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        codes, gains, squares, vectors, slopes = ctx.saved_tensors
        grad_codes = exact_matmul(vectors.mT, grad)
        overlap = exact_matmul(grad_codes, codes.mT)
        grad_matrices = None
        if ctx.needs_input_grad[0]:
            turning = _divided_differences(squares, gains, slopes) * (overlap + overlap.mT)
            turning.diagonal(dim1=-2, dim2=-1).zero_()  # That part flows through the gains.
            grad_codes = gains.unsqueeze(-1) * grad_codes + exact_matmul(turning, codes)
            grad_matrices = exact_matmul(vectors, grad_codes)
        return grad_matrices, overlap.diagonal(dim1=-2, dim2=-1), None, None, None


def _divided_differences(points: Tensor, values: Tensor, slopes: Tensor) -> Tensor:
    gaps = points.unsqueeze(-1) - points.unsqueeze(-2)
    meeting = gaps.abs() <= torch.finfo(points.dtype).eps ** 0.5 * points.abs().unsqueeze(-1)
    differences = (values.unsqueeze(-1) - values.unsqueeze(-2)) / gaps
    return torch.where(meeting, slopes.unsqueeze(-1), differences)
