"""Algorithm 1 of the paper, which every denoising and inpainting preset runs."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import zip_longest

import torch
from torch import Tensor

from .._presets.passes import Pass
from ..ops._colour import Components
from ..ops._device import has_values
from .group_filter import GroupFilter, Noise


def algorithm_1(
    y: Tensor,
    observed: Tensor | None,
    x: Tensor,
    passes: Sequence[Pass],
    noise_in: Callable[[Tensor, int], Noise],
    group_filter: GroupFilter,
    components: Components,
    converged: Callable[[Tensor, Tensor], bool] | None = None,
) -> Iterator[Tensor]:
    """Yield better and better estimates of the image behind `y`, starting from `x`."""
    previous = x
    for number, step in enumerate(passes):
        z = x.lerp(previous, -step.momentum)
        # Iterative regularisation: z = x + μ·Hᵀ(y - Hx).
        z = z.lerp(y, step.feedback if observed is None else step.feedback * observed)
        # Group, decompose, weight (Eq. 41), threshold (Eq. 40) and aggregate.
        previous, x = x, group_filter(z, noise_in(z, number), step, number, components)
        if number > 0 and converged is not None and converged(x, previous):
            return
        yield x


def stopping_rule(tolerance: float, offset: Tensor) -> Callable[[Tensor, Tensor], bool]:
    """Eq. 42, not squared, for images from which `offset` has been taken."""
    norm = torch.linalg.vector_norm
    return lambda x, previous: (
        has_values(x) and bool(norm(x - previous) < tolerance * norm(previous + offset))
    )


def in_step(runs: Iterable[Iterator[Tensor]]) -> Iterator[list[Tensor]]:
    """The latest estimate of each run, pass by pass, until the longest has ended."""
    latest: list[Tensor] = []
    for estimates in zip_longest(*runs):
        latest = [latest[i] if new is None else new for i, new in enumerate(estimates)]
        yield latest
