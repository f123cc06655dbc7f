"""The kernel step: least squares under weights of 0 or more, with a prior for thin kernels."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..ops._convolution import fast_length
from .grids import laplacian_spectrum, transfer
from .shapes import density, normalised

_STEPS = 25


class Quadratic(NamedTuple):
    """The cost `½·kᵀ(hessian ∗ k) - kᵀ·rhs`, in nats."""

    hessian: Tensor  # Of twice the kernel's radius.
    rhs: Tensor


def minimised(cost: Quadratic, kernel: Tensor, smoothness: float) -> Tensor:
    """By accelerated projected gradients from `kernel` (FISTA; Beck and Teboulle, 2009)."""
    side, grid = len(kernel), (fast_length(len(cost.hessian)),) * 2
    eigenvalues = transfer(cost.hessian, grid).real
    eigenvalues = eigenvalues + smoothness * eigenvalues.mean() * laplacian_spectrum(
        eigenvalues, grid
    )
    steepest = eigenvalues.max() + 1e-30
    kept, rhs, ahead = 1 - eigenvalues / steepest, cost.rhs / steepest, kernel
    for step in range(_STEPS):
        moved = torch.fft.irfft2(torch.fft.rfft2(ahead, grid).mul_(kept), grid)[:side, :side]
        moved = (moved + rhs).clamp_(min=0)
        ahead, kernel = kernel.lerp(moved, 1 + step / (step + 3)), moved
    return normalised(kernel)


def sparsity_penalty(kernel: Tensor, faint: float) -> Tensor:
    """From 1 away from the kernel to 0 on it: reweighted ℓ1 (Candès, Wakin and Boyd, 2008)."""
    return 1 / (1 + (density(kernel) / faint).square())
