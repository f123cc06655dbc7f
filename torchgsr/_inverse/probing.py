"""Tests of an operator on a probe, before the work: its linearity, adjoint and structure."""

import torch
from torch import Tensor

from .._inputs.warning import warn
from ..ops._device import has_values, read
from .jacobian import linearised
from .terms.algebra import probe, squared_norm
from .terms.protocol import Correction, Linear, Map

_EXACT = 1e-3  # Float32 operators that are right agree far better than this.
_ROUGH = 0.03  # An adjoint that is this near, as an interpolating back-projection is, will do.
_LEAST_PASSED = 0.6  # A Gaussian blur of a sixth of the frame passes this much of its longest wave.


def agree(found: Tensor, expected: Tensor, tolerance: float = _EXACT) -> bool:
    if not has_values(expected):
        return True
    peak = expected.detach().abs().max().clamp(min=1e-30)
    return bool(((found - expected) / peak).norm() <= tolerance * (expected / peak).norm())


def is_linear(function: Map, like: Tensor) -> bool:
    """The probes have both signs and exceed `like`, so clipping and offsets show."""
    size = like.detach().abs().max()
    first = 4 * probe(like) * size.where(size > 0, 1)
    second = first.roll(1, -1).flip(-2).square() / first.max().clamp(min=1e-30)
    with torch.no_grad():
        return agree(function(2 * first - 3 * second), 2 * function(first) - 3 * function(second))


def with_true_adjoint(forward: Map, adjoint: Map | None, like: Tensor, name: str) -> Linear:
    """The adjoint that was given, if it is right. Otherwise autograd's, or a rescaled one."""
    x = probe(like) - 0.5
    with torch.no_grad():
        measured = forward(x)
        y = measured / measured.abs().max().clamp(min=1e-30)
        theirs = None if adjoint is None else adjoint(y)
    try:
        automatic = linearised(forward, x, is_linear=True)
        with torch.no_grad():
            exact = automatic.adjoint(y)
            # Autograd is wrong too, if a part of the function was detached.
            is_exact = agree((exact * x).sum(), (y * measured).sum(), _ROUGH)
    except (RuntimeError, TypeError):
        is_exact = False
    if adjoint is None or theirs is None:
        if not is_exact:
            raise ValueError(
                f"autograd cannot differentiate {name}, so its adjoint is unknown; write it in "
                "torch's operations, or pass an object with A and A_adjoint"
            )
        return automatic
    if not is_exact:
        return _checked_by_products(Linear(forward, adjoint), x, name)
    if agree(theirs, exact):
        return Linear(forward, adjoint)
    if not agree(theirs, exact, _ROUGH):
        factor = (theirs * exact).sum() / exact.square().sum()
        cause = f"is {factor:.4g} times" if agree(theirs, factor * exact, _ROUGH) else "is not"
        warn(f"{name}.A_adjoint {cause} the transpose of A, so autograd's is used instead")
    return automatic


def _checked_by_products(operator: Linear, x: Tensor, name: str) -> Linear:
    """`⟨Hx, y⟩ = ⟨x, Hᵀy⟩`, on a rough probe and on a smooth one."""
    factors = []
    with torch.no_grad():
        for image in x, x.cumsum(-1) + x.cumsum(-2):
            y = operator.forward(image)
            unit = y / y.abs().max().clamp(min=1e-30)  # Its square might overflow.
            factors.append((image * operator.adjoint(unit)).sum() / (y * unit).sum())
    if all(agree(factor, torch.ones_like(factor), _ROUGH) for factor in factors):
        return operator
    if not (factors[0] > 0 and agree(factors[0], factors[1], _ROUGH)):
        raise ValueError(
            f"{name}.A_adjoint is not the transpose of A: <x, A_adjoint(A(x))> is "
            f"{factors[0]:.3g} times |A(x)|² for one probe and {factors[1]:.3g} for another, where "
            "it must be 1; a convolution's adjoint needs the flipped kernel"
        )
    factor = float(factors[0])
    warn(f"{name}.A_adjoint is {factor:.4g} times the transpose of A, so it is divided by that")
    return operator._replace(adjoint=lambda y: operator.adjoint(y) / factor)


def has_diagonal_gram(operator: Linear, y: Tensor) -> bool:
    """Whether `H·Hᵀ` is diagonal, as it is for masks, snapshots and orthogonal projections."""
    pattern = probe(y) - 0.5
    return agree(operator.gram(pattern), operator.gram(torch.ones_like(y)) * pattern)


def is_never_negative(operator: Linear, like: Tensor) -> bool:
    """Tried on a few scattered points of light."""
    response = operator.forward((probe(like) > 0.995).to(like.dtype)).detach()
    return bool(read(response.min() >= -1e-4 * response.max(), True))


@torch.no_grad()
def is_local(function: Map, like: Tensor, is_linear: bool) -> bool:
    """Whether a typical measurement sees only a small part of the frame, as a ray does not.

    One that does passes a wave as long as the frame, along rows and along columns.
    """
    size = like.abs().max()
    point, step = (0 * like, 1) if is_linear else (like, 0.01 * size.where(size > 0, 1))
    origin = function(point)
    flat = (function(point + step) - origin).abs()
    unit, responses = flat.max().clamp(min=1e-30), []
    for dim in -2, -1:
        angles = torch.arange(like.shape[dim], device=like.device) * (
            2 * torch.pi / like.shape[dim]
        )
        angles = angles.to(like.dtype).view(-1, *[1] * (-1 - dim))
        even, odd = (function(point + step * one) - origin for one in (angles.cos(), angles.sin()))
        responses.append(even.hypot(odd))
    passed = torch.minimum(*responses)
    return bool(read((passed / unit).sum() >= _LEAST_PASSED * (flat / unit).sum(), True))


def solves_data_step(correction: Correction, operator: Linear, like: Tensor) -> bool:
    """Whether a closed form is right. Some `prox_l2` methods drop the null space."""
    try:
        with torch.no_grad():
            y, weight = operator.forward(probe(like)), squared_norm(operator.normal, like)
            z = correction(y, weight)
            return agree(operator.normal(z) + weight * z, operator.adjoint(y))
    except (RuntimeError, ValueError, TypeError):
        return False
