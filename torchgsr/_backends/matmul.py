"""The adaptive rule from one batched inverse and a few batched products.

With `X` a centred group, `W = (I + X·Xᵀ/τ)⁻¹` maps all of its singular values into 0 to 1, and
what the rule removes is a short polynomial in `W`, times `W·X`. Nothing branches on the data or
waits for the device, and autograd has every derivative.
"""

import torch
import torch.nn.functional as F
from torch import Tensor

from ..ops._decompositions import rounds_by_place
from ..ops._device import constant, exact_matmul
from ..ops._polynomial import LEAST_TAU, removal_series, tau_over_variance
from ..ops._rules import AdaptiveRule, Rule
from .chunked import Chunked

_identity = constant(lambda size: torch.eye(size, device="cpu"))


def _inverse_of_identity_plus(matrices: Tensor) -> Tensor:
    size = matrices.shape[1]
    padded = F.pad(matrices, (0, 1, 0, 1)) if rounds_by_place(matrices) else matrices
    inverse: Tensor = torch.linalg.inv_ex(_identity(padded, padded.shape[1]) + padded).inverse
    return inverse[:, :size, :size]


def _shrink_groups(groups: Tensor, sigma: Tensor, rule: Rule, _: int) -> Tensor:
    assert isinstance(rule, AdaptiveRule)
    elements, size = groups.shape[1:]
    centred = groups - groups.mean(2, keepdim=True)
    x = centred if elements <= size else centred.mT
    seen = x.detach() if rule.is_frozen else x
    gram, identity = exact_matmul(seen, seen.mT), _identity(x, x.shape[1])
    energy = gram.diagonal(dim1=1, dim2=2).sum(1)
    tau = torch.maximum(tau_over_variance(rule, size) * sigma.square(), LEAST_TAU * energy)
    tau = tau[:, None, None] + torch.finfo(tau.dtype).tiny ** 0.5
    inverse = _inverse_of_identity_plus(gram / tau)

    # Clenshaw's recurrence for the Chebyshev series in T = I - 2W.
    twice_t, start = 2 * identity - 4 * inverse, exact_matmul(inverse, x)
    constant_term, *others, last = removal_series(rule, size)
    current, previous = last * start, torch.zeros_like(start)
    for term in reversed(others):
        following = exact_matmul(twice_t, current) - previous.add(start, alpha=-term)
        current, previous = following, current
    removed = exact_matmul(twice_t, current) / 2 - previous.add(start, alpha=-constant_term)
    return groups - (removed if elements <= size else removed.mT)


BACKEND = Chunked(_shrink_groups)
