"""Algorithm 1 of the paper, which every denoising and inpainting preset runs.

The paper is Zha et al., "Analyzing the Weighted Nuclear Norm Minimization and Nuclear Norm
Minimization based on Group Sparse Representation", arXiv:1702.04463.
"""

from collections.abc import Callable, Iterator, Sequence

import torch
from torch import Tensor

from .._presets.passes import Pass
from ..ops._device import has_values
from ..ops._statistics import image_means

# From an estimate, a pass and its number to the filtered estimate.
Filter = Callable[[Tensor, Pass, int], Tensor]


def algorithm_1(
    y: Tensor, observed: Tensor | None, x: Tensor, passes: Sequence[Pass], filter_groups: Filter
) -> Iterator[Tensor]:
    """Yield better and better estimates of the images behind `y`, starting from `x`."""
    previous = x
    for number, step in enumerate(passes):
        z = x.lerp(previous, -step.momentum) if step.momentum else x
        # Iterative regularisation: z = x + μ·Hᵀ(y - Hx).
        if z is not y:
            z = z.lerp(y, step.feedback if observed is None else step.feedback * observed)
        # Group, decompose, weight (Eq. 41), threshold (Eq. 40) and aggregate.
        previous = x  # First, which frees the one before.
        x = filter_groups(z, step, number)
        del z
        x = x.lerp(previous, -step.overshoot) if step.overshoot else x
        yield x


def until_converged(run: Iterator[Tensor], tolerance: float, offset: Tensor) -> Iterator[Tensor]:
    """Stop changing each image once it meets Eq. 42, whose ratio is not squared here.

    That ratio is to the image's norm, so the `offset` that was taken off it is added back.
    """
    x = next(run)
    converged = x.new_zeros((), dtype=torch.bool)
    yield x
    for following in run:
        change, size = (image_means(one.square()) for one in (following - x, x + offset))
        converged = converged | (change < tolerance**2 * size)
        if x.is_cpu and has_values(x) and converged.all():  # Elsewhere asking would stall.
            return
        x = torch.where(converged, x, following)
        yield x
