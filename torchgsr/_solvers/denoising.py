"""Denoising one image: choose the passes for its noise, then run Algorithm 1."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from .._presets import paper, tuned
from .._settings import Settings
from ..ops._colour import Components, as_grey, is_grey
from ..ops._device import has_values
from ..ops._statistics import Units, contrast, root, within_noise
from .algorithm import algorithm_1, in_step, stopping_rule
from .group_filter import GroupFilter, Noise

_FADE = 0.06  # The relative width of the zone where two bands' results are blended.
_USUALLY_REMOVED = 0.5  # One pass takes at least this share of the variance off a noisy image.
_LEAST_CREDIT = 0.3  # Any gentler, and they would leave correlated noise behind.


def denoise_image(
    image: Tensor, sigma: Tensor, settings: Settings, group_filter: GroupFilter, data_range: float
) -> Iterator[Tensor]:
    """Yield each pass's estimate of a `(C, H, W)` image."""
    if has_values(sigma) and not sigma.requires_grad and not sigma.any():
        yield image
        return
    if is_grey(image) and (len(sigma) == 1 or is_grey(sigma)):
        greys = denoise_image(as_grey(image), as_grey(sigma), settings, group_filter, data_range)
        yield from (x.expand_as(image) for x in greys)
        return
    units = Units.of(image)
    y, variance = units.apply(image), units.variance(sigma)
    if paper.is_paper(settings):
        level = root(variance.detach().mean()) * units.scale * (255 / data_range)
        run = _as_published(y, variance, level, units, settings, group_filter)
    else:
        run = run_tuned(y, variance, settings, group_filter)
    for x in run:
        yield within_noise(units.undo(x), image, sigma)


def _as_published(
    y: Tensor,
    variance: Tensor,
    level: Tensor,
    units: Units,
    settings: Settings,
    group_filter: GroupFilter,
) -> Iterator[Tensor]:
    passes, tolerance = paper.denoising(settings, float(level) if has_values(level) else 0)
    mean_variance = variance.mean((1, 2), keepdim=True) + torch.finfo(y.dtype).tiny ** 0.5

    def noise_in(z: Tensor, _: int) -> Noise:
        removed = ((z - y).square() / mean_variance).mean()
        return Noise(variance * (1 - removed).abs())

    group_filter = group_filter.spread_over(len(passes))
    components = Components.whitening(y, variance)
    converged = stopping_rule(tolerance, units.offset)
    return algorithm_1(y, None, y, passes, noise_in, group_filter, components, converged)


def band_shares(y: Tensor, variance: Tensor) -> dict[int, Tensor | float]:
    """The bands whose schedules run, and each one's share of the result.

    Near a limit both neighbours run, so the result is continuous in σ.
    """
    if not has_values(y):
        return {1: 1.0}
    mean_variance = variance.mean()
    ratio = root(mean_variance) / contrast(y, mean_variance).clamp(min=1e-12)
    for band, limit in enumerate(tuned.BAND_LIMITS):
        share = (ratio / limit).log() / math.log1p(_FADE) + 0.5
        if share <= 0:
            return {band: 1.0}
        if share < 1:
            return {band: 1 - share, band + 1: share}
    return {len(tuned.BAND_LIMITS): 1.0}


def run_tuned(
    y: Tensor, variance: Tensor, settings: Settings, group_filter: GroupFilter
) -> Iterator[Tensor]:
    shares = band_shares(y, variance)
    schedules = [tuned.denoising(settings, band, colour=len(y) > 1) for band in shares]
    group_filter = group_filter.spread_over(sum(map(len, schedules)))
    components, claimed = Components.whitening(y, variance), variance.mean().clamp(min=1e-18)

    def noise_in(z: Tensor, number: int) -> Noise:
        if number == 0:
            return Noise(variance, original=y)
        # Plug-and-play solvers overstate σ. Then little comes off, and later passes go gently.
        found = (z - y).square().mean() / (_USUALLY_REMOVED * claimed)
        return Noise(variance, original=y, credit=found.clamp(_LEAST_CREDIT, 1))

    runs = [
        algorithm_1(y, None, y, passes, noise_in, group_filter, components) for passes in schedules
    ]
    for lower, *upper in in_step(runs):
        yield lower.lerp(upper[0], shares[max(shares)]) if upper else lower
