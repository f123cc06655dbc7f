"""Choosing the passes for each image or stack of components, and running Algorithm 1 with them."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from .._presets import paper, tuned
from .._presets.passes import Pass
from ..ops._device import read
from ..ops._statistics import contrast, image_means, per_image, root
from .algorithm import algorithm_1, until_still
from .batching import Select, by_kind, in_step, selecting
from .group_filter import GroupFilter, Noise
from .job import Job
from .motion import FURTHEST, Motion
from .shots import find_shots

_FEW_PLANES = 3  # Deep patches would find too few matches. Flat ones are sought in every plane.
_FADE = 0.06  # The relative width of the zone where two bands' results are blended.
_USUALLY_REMOVED = 0.5  # One pass takes at least this share of the variance off a noisy image.
_LEAST_CREDIT = 0.3  # Any gentler, and they would leave correlated noise behind.


def run_published(
    y: Tensor, variance: Tensor, sigmas: list[float], offset: Tensor, job: Job
) -> Iterator[Tensor]:
    """`sigmas` are on the paper's scale of 0 to 255, and `offset` has been taken from `y`."""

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


def noise_over_contrast(y: Tensor, variance: Tensor) -> Tensor:
    """What the tuned presets choose an image's schedule by."""
    mean_variance = image_means(variance)
    return root(mean_variance) / contrast(y, mean_variance).clamp(min=1e-12)


def _bands(ratio: float, limits: Sequence[float]) -> range:
    """The bands whose schedules run. Near a limit both do, so the result is continuous in σ."""
    reach = (1 + _FADE) ** 0.5
    lowest = sum(ratio >= limit * reach for limit in limits)
    return range(lowest, 1 + sum(ratio > limit / reach for limit in limits))


def run_tuned(
    y: Tensor, variance: Tensor, ratio: Tensor, ratios: list[float], job: Job
) -> Iterator[Tensor]:
    """`ratio` is `noise_over_contrast`, and `ratios` its values."""
    is_deep = y.shape[2] > _FEW_PLANES
    limits = tuned.STACK_LIMITS if is_deep else tuned.BAND_LIMITS
    bands = [_bands(value, limits) for value in ratios]
    members = {
        band: [image for image, own in enumerate(bands) if band in own]
        for band in sorted({band for own in bands for band in own})
    }
    runs = []
    for band, some in members.items():
        select, share = selecting(some), len(some) / sum(map(len, bands))
        if is_deep:
            passes = tuned.stack_denoising(job.settings, band, job.content, y.shape[2])
        else:
            passes = [
                step.reaching(y.shape[2] - 1)
                for step in tuned.denoising(job.settings, band, y.shape[1] > 1)
            ]
        runs.append(_run(select(y), select(variance), passes, job.group_filter.doing(share)))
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
                upper_share = (ratio[image] / limits[band]).log() / math.log1p(_FADE) + 0.5
                blends[image] = blends[image].lerp(found[image, band + 1], upper_share)
        yield torch.stack(blends)


def run_stacks(y: Tensor, variance: Tensor, job: Job) -> Iterator[Tensor]:
    """Clips or volumes, shot by shot. A plane that is a shot of its own is an image."""
    is_map = variance.shape[2:] != (1, 1, 1)
    kinds: list[int | None] = []  # For each plane, the number of its shot.
    motions: list[Motion | None] = []
    for number, stack in enumerate(y.detach()):
        noise = variance.detach()[number, 0].mean((1, 2))
        for planes, motion in find_shots(stack[0], noise, moves=job.content == "video"):
            count = planes.stop - planes.start
            kinds += [len(motions) if count > 1 else None] * count
            motions.append(motion)

    def as_images(stacks: Tensor) -> Tensor:
        return stacks.transpose(1, 2).flatten(0, 1)[:, :, None]

    images, variances = as_images(y), as_images(variance.expand(-1, -1, y.shape[2], -1, -1))

    def run(kind: int | None, select: Select, share: float) -> Iterator[Tensor]:
        own, own_variance = select(images), select(variances)
        own_job = job.doing(share)
        if kind is not None:
            own, own_variance = (
                own.transpose(0, 2),
                own_variance.transpose(0, 2) if is_map else own_variance[:1],
            )
        if kind is not None and (motion := motions[kind]):
            following = replace(own_job.group_filter, steer=motion.follow, slack=FURTHEST)
            own_job = replace(own_job, group_filter=following)
        ratio = noise_over_contrast(own, own_variance)
        for x in run_tuned(own, own_variance, ratio, read(ratio.flatten(), 0.5), own_job):
            yield x if kind is None else x.transpose(0, 2)

    for x in by_kind(kinds, run):
        yield x[:, :, 0].unflatten(0, (len(y), -1)).transpose(1, 2)


def _run(
    y: Tensor, variance: Tensor, passes: list[Pass], group_filter: GroupFilter
) -> Iterator[Tensor]:
    group_filter = group_filter.doing(1 / len(passes))
    expected = image_means(variance).mul(_USUALLY_REMOVED).clamp(min=1e-18)

    def filter_groups(z: Tensor, step: Pass, number: int) -> Tensor:
        if number == 0:
            return group_filter(z, Noise(variance), step, number)
        removed = (z - y).square()
        # Plug-and-play solvers overstate σ. Then little comes off, and later passes go gently.
        credit = (image_means(removed) / expected).clamp(_LEAST_CREDIT, 1)
        return group_filter(z, Noise(variance, removed, credit), step, number)

    return group_filter.shown(algorithm_1(y, None, y, passes, filter_groups))
