"""Two common faults in a blur's kernel: a sum that is not 1, and a wide margin of zeros."""

import torch
from torch import Tensor

from .._inputs.images import Batch
from ..ops._device import has_values, is_tracked, read
from .operator import Operator

_TOLERANCE = 0.02  # On the sum. Within it, the brightness changes too little to see.
_DERIVATIVE = 1e-3  # A kernel is a derivative if its sum is under this share of its absolute sum.
_MOST_FOR_INTEGERS = 2.0  # A sum that is off by a larger factor rounds or clips the result away.
_WIDE = 32  # Pixels a side. A margin round a smaller kernel does no harm.
_NEGLIGIBLE = 1e-6  # The share of the weights that a trimmed margin may hold.


def with_checked_kernels(operator: Operator, y: Batch) -> tuple[Operator, str | None]:
    """The operator to use, and any doubt about it."""
    operator = operator._with_kernels(_trimmed)
    kernels = operator._kernels
    if not (kernels and all(map(_is_fixed, kernels)) and has_values(y.pixels)):
        return operator, None
    # In a composition, only the product of the kernels' sums matters.
    sums = torch.stack(torch.broadcast_tensors(*(_sums(one).cpu().flatten() for one in kernels)))
    total = max(read(sums.prod(0)), key=lambda one: abs(one - 1))
    if abs(total - 1) <= _TOLERANCE:
        return operator, None
    if any(read((_sums(one).abs() < _DERIVATIVE * _sums(one.abs())).any()) for one in kernels):
        spread, mean = torch.std_mean(y.pixels.detach().flatten(1), 1, correction=0)
        doubt = (
            "the kernel sums to 0, but y has a mean that such a kernel would remove; pass the blur "
            "itself, with weights that sum to 1"
        )
        return operator, doubt if read((mean.abs() > spread / 2).any()) else None
    seen, advice = f"the kernel sums to {total:.4g}", "pass kernel / kernel.sum()"
    is_integer = not (y.stored_as.is_floating_point or y.is_complex)
    if is_integer and not 1 / _MOST_FOR_INTEGERS < total < _MOST_FOR_INTEGERS:
        normalised = operator._with_kernels(lambda kernel: kernel / _sums(kernel))
        return (
            normalised,
            f"{seen}, which would ruin a result in integers, so it was scaled; {advice}",
        )
    return operator, f"{seen}, so the result's brightness is divided by that; {advice}"


def _sums(kernel: Tensor) -> Tensor:
    return kernel.sum((-2, -1), keepdim=True)


def _is_fixed(kernel: Tensor) -> bool:
    """A kernel that is being learnt may have any sum on the way, so it is left alone."""
    return has_values(kernel) and not (kernel.requires_grad or is_tracked(kernel))


def _trimmed(kernel: Tensor) -> Tensor:
    """Without its empty margin.

    The scene is solved for as far as the kernel reaches, and an unseen part lowers its contrast.
    """
    if max(kernel.shape[-2:]) <= _WIDE or not _is_fixed(kernel):
        return kernel
    for dim in -2, -1:
        weights = kernel.abs().transpose(dim, -1).flatten(0, -2).sum(0)
        outer = (weights + weights.flip(0)).cumsum(0)[: (len(weights) - 1) // 2]
        spare = read((outer <= _NEGLIGIBLE * weights.sum()).sum())
        kernel = kernel.narrow(dim, spare, len(weights) - 2 * spare)
    return kernel
