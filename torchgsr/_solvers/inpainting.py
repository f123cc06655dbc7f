"""Inpainting one image: fill the holes smoothly, then run Algorithm 1 at a falling noise level."""

from collections.abc import Iterator

import torch
import torch.nn.functional as F
from torch import Tensor

from .._presets import paper, tuned
from .._presets.passes import geometric
from .._settings import Settings
from ..ops._colour import Components
from ..ops._device import has_values
from ..ops._patches import box_sum
from ..ops._statistics import Units, contrast, within_noise
from .algorithm import algorithm_1, stopping_rule
from .denoising import run_tuned
from .group_filter import GroupFilter, Noise


def _blur(image: Tensor) -> Tensor:
    """Sums with the 3×3 binomial weights, and zeros outside."""
    return box_sum(box_sum(F.pad(image, (1, 1, 1, 1)), 2, 2), 2, 2)


def smooth_fill(sums: Tensor, weights: Tensor) -> Tensor:
    """Normalised convolution, `blur(sums) / blur(weights)`, widened wherever it finds nothing."""
    if sums.shape[1:] == (1, 1):
        return sums / weights.clamp(min=1e-30)
    sums, weights = _blur(sums), _blur(weights)
    half = (sums.shape[1] + 1) // 2, (sums.shape[2] + 1) // 2
    coarse = smooth_fill(*(F.adaptive_avg_pool2d(full, half) / 4 for full in (sums, weights)))
    coarse = F.interpolate(coarse[None], sums.shape[1:], mode="bilinear")[0]
    return (sums + 0.25 * coarse) / (weights + 0.25)


def inpaint_image(
    image: Tensor,
    mask: Tensor,
    sigma: Tensor,
    settings: Settings,
    group_filter: GroupFilter,
    data_range: float,
) -> Iterator[Tensor]:
    """Yield each pass's estimate of a `(C, H, W)` image that is known where `mask` is true."""
    # Holes may hold anything, so give them a value that changes no channel's range.
    lowest = torch.where(mask, image.detach(), torch.inf).amin((1, 2), keepdim=True)
    image = torch.where(mask, image, lowest)
    units = Units.of(image)
    run = _estimates(units.apply(image), mask, units, sigma, settings, group_filter, data_range)
    for x in run:
        x = units.undo(x)
        yield torch.where(mask, within_noise(x, image, sigma), x)


def _estimates(
    y: Tensor,
    mask: Tensor,
    units: Units,
    sigma: Tensor,
    settings: Settings,
    group_filter: GroupFilter,
    data_range: float,
) -> Iterator[Tensor]:
    observed = mask.to(y.dtype)
    x = torch.where(mask, y, smooth_fill(y * observed, observed))
    noisy = not has_values(sigma) or bool(sigma.any())
    variance = units.variance(sigma) * (observed if noisy else 1)
    if paper.is_paper(settings):
        missing = 1 - float(observed.mean()) if has_values(observed) else 0
        passes, (first, last), tolerance = paper.inpainting(settings, missing)
        unit, floor = units.variance(data_range / 255), paper.NOISE_FLOOR
        converged, denoises = stopping_rule(tolerance, units.offset), False
    else:
        schedule = tuned.annealing(settings, "inpaint", colour=len(y) > 1)
        passes, first, last = schedule.passes, schedule.first, schedule.last
        unit, floor = contrast(x).square(), schedule.floor
        converged, denoises = None, noisy
    levels = geometric(first, last, len(passes))

    def noise_in(_: Tensor, number: int) -> Noise:
        return Noise(levels[number] ** 2 * unit + floor**2 * variance)

    share = group_filter.spread_over(len(passes) * (2 if denoises else 1))
    run = algorithm_1(y, observed, x, passes, noise_in, share, Components.plain(y), converged)
    del x  # Otherwise a large image would keep its first guess in memory.
    for x in run:
        yield x
    if denoises:  # With the holes filled, what is left is a denoising problem.
        filled = torch.where(mask, y, x)
        yield from run_tuned(filled, variance, settings, group_filter.spread_over(2))
