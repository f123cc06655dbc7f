"""Removing white noise: choose the passes for each image's level, then run Algorithm 1."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from .._presets import paper, tuned
from .._presets.passes import Pass
from .._settings import Settings
from ..ops._colour import Components, are_grey, as_grey, channel_levels
from ..ops._device import read
from ..ops._statistics import Units, contrast, image_means, per_image, root, within_noise
from .algorithm import algorithm_1, until_still
from .batching import Select, by_kind, in_step, selecting
from .group_filter import GroupFilter, Noise

_FADE = 0.06  # The relative width of the zone where two bands' results are blended.
_USUALLY_REMOVED = 0.5  # One pass takes at least this share of the variance off a noisy image.
_LEAST_CREDIT = 0.3  # Any gentler, and they would leave correlated noise behind.


@dataclass(frozen=True)
class Job:
    """What the solvers need to know besides the tensors."""

    settings: Settings
    group_filter: GroupFilter
    data_range: Tensor | float = 1.0
    content: str = "image"  # Or "video" or "volume", whose patches and windows have a depth.

    def doing(self, share: float) -> "Job":
        return replace(self, group_filter=self.group_filter.doing(share))


def denoise_white(
    images: Tensor, sigma: Tensor, job: Job, observed: Tensor | None = None
) -> Iterator[Tensor]:
    """Yield estimates of `(B, C, D, H, W)`. It waits for the device once, to choose schedules.

    Pixels that were not `observed` hold estimates, which have no noise but may still move.
    """
    units = Units.of(images, job.group_filter.dtype)
    y, variance = units.apply(images), units.variance(sigma)
    variance = variance if observed is None else variance * observed
    levels = channel_levels(y, variance) if variance.shape[1] > 1 else None
    if paper.is_paper(job.settings):
        heaviness = root(image_means(variance)) * (units.scale * (255 / job.data_range)).to(y.dtype)
    else:
        heaviness = noise_over_contrast(y, variance, levels)
    facts = [heaviness.flatten()]
    if y.shape[1] > 1:
        facts.append(are_grey(images) & are_grey(sigma))
    rows = read(torch.stack(facts, 1) if facts[1:] else facts[0][:, None], otherwise=0.5)
    kinds = [
        "clean" if not row[0] and not sigma.requires_grad else "grey" if row[1:] == [1] else "noisy"
        for row in rows
    ]

    def run(kind: str, select: Select, share: float) -> Iterator[Tensor]:
        own, own_sigma, own_variance = select(y), select(sigma), select(variance)
        if kind == "clean":
            yield select(images).clone()
            return
        components = (
            Components.plain(own) if levels is None else Components.whitening(select(levels))
        )
        if kind == "grey":
            own, own_variance, components = as_grey(own), as_grey(own_variance), Components()
        own, own_variance = components.of(own), components.variance(own_variance)
        values = [row[0] for row, other in zip(rows, kinds, strict=True) if other == kind]
        if paper.is_paper(job.settings):
            offset = select(units.offset).to(y.dtype)[:, : own.shape[1]]
            estimates = _as_published(
                own, own_variance, values, components.of(offset), job.doing(share)
            )
        else:
            estimates = run_tuned(own, own_variance, select(heaviness), values, job.doing(share))
        for x in estimates:
            change = components.undo(x - own) * select(units.scale)
            yield select(images) + within_noise(change, own_sigma)

    return by_kind(kinds, run)


def _as_published(
    y: Tensor, variance: Tensor, sigmas: list[float], offset: Tensor, job: Job
) -> Iterator[Tensor]:
    def run(row: Any, select: Select, share: float) -> Iterator[Tensor]:
        passes, tolerance = paper.denoising(job.settings, row)
        own, own_variance = select(y), select(variance)
        typical = per_image(own_variance.flatten(2).mean(2)) + torch.finfo(y.dtype).tiny ** 0.5
        group_filter = job.group_filter.doing(share / len(passes))

        def filter_groups(z: Tensor, step: Pass, number: int) -> Tensor:
            removed = image_means((z - own).square() / typical)
            return group_filter(z, Noise(own_variance * (1 - removed).abs()), step, number)

        estimates = algorithm_1(own, None, own, passes, filter_groups)
        return group_filter.shown(until_still(estimates, tolerance, select(offset)))

    return by_kind([paper.denoising_row(sigma) for sigma in sigmas], run)


def noise_over_contrast(y: Tensor, variance: Tensor, levels: Tensor | None = None) -> Tensor:
    """What the tuned presets choose a schedule by. `levels` put the channels in one unit."""
    if levels is not None:
        y, variance = y / per_image(levels), variance / per_image(levels).square()
    mean_variance = image_means(variance) if variance[0].numel() > 1 else variance
    return root(mean_variance) / contrast(y, mean_variance).clamp(min=1e-12)


def _bands(ratio: float) -> range:
    """The bands whose schedules run. Near a limit both do, so the result is continuous in σ."""
    reach = (1 + _FADE) ** 0.5
    lowest = sum(ratio >= limit * reach for limit in tuned.BAND_LIMITS)
    return range(lowest, 1 + sum(ratio > limit / reach for limit in tuned.BAND_LIMITS))


def run_tuned(
    y: Tensor, variance: Tensor, ratio: Tensor, ratios: list[float], job: Job
) -> Iterator[Tensor]:
    """Denoise components. `ratio` is `noise_over_contrast`, and `ratios` its values."""
    bands = [_bands(value) for value in ratios]
    members = {
        band: [image for image, own in enumerate(bands) if band in own]
        for band in sorted({band for own in bands for band in own})
    }
    runs = []
    for band, some in members.items():
        select, share = selecting(some), len(some) / sum(map(len, bands))
        runs.append(_run_band(select(y), select(variance), band, job.doing(share)))
    if len(runs) == 1:
        yield from runs[0]
        return
    for estimates in in_step(runs):
        found = {
            (image, band): x
            for (band, some), part in zip(members.items(), estimates, strict=True)
            for image, x in zip(some, part, strict=True)
        }
        blends = [found[image, own[0]] for image, own in enumerate(bands)]
        for image, (band, *upper) in enumerate(bands):
            if upper:
                share = (ratio[image] / tuned.BAND_LIMITS[band]).log() / math.log1p(_FADE) + 0.5
                blends[image] = blends[image].lerp(found[image, band + 1], share)
        yield torch.stack(blends)


def _run_band(y: Tensor, variance: Tensor, band: int, job: Job) -> Iterator[Tensor]:
    passes = tuned.denoising(job.settings, band, y.shape[1] > 1, job.content)
    group_filter = job.group_filter.doing(1 / len(passes))
    expected = image_means(variance).mul(_USUALLY_REMOVED).clamp(min=1e-18)

    def filter_groups(z: Tensor, step: Pass, number: int) -> Tensor:
        if number == 0:
            return group_filter(z, Noise(variance), step, number)
        removed = (z - y).square()
        # Plug-and-play solvers overstate σ. Then little comes off, and later passes go gently.
        credit = (image_means(removed) / expected).clamp(_LEAST_CREDIT, 1)
        return group_filter(z, Noise(variance, removed, credit), step, number)

    return group_filter.shown(algorithm_1(y, None, y, passes, filter_groups))
