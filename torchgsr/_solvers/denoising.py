"""Removing white noise: take images to components in units of their own, filter, and go back."""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from .._presets.paper import is_paper
from ..ops._colour import Components, are_grey, as_grey, channel_levels
from ..ops._device import has_values, read
from ..ops._statistics import Units, image_means, per_image, root, within_noise
from ..ops._subspace import MANY_BANDS, Subspace
from .batching import Select, by_kind
from .job import Job
from .schedules import noise_over_contrast, run_published, run_stacks, run_tuned


def denoise_white(
    images: Tensor, sigma: Tensor, job: Job, observed: Tensor | None = None
) -> Iterator[Tensor]:
    """Yield estimates of `(B, C, D, H, W)`. For images it waits once for the device.

    Pixels that were not `observed` hold estimates, which have no noise but may still move.
    """
    units, channels = Units.of(images, job.group_filter.dtype), images.shape[1]
    y, variance = units.apply(images), units.variance(sigma)
    variance = variance if observed is None else variance * observed
    levels = channel_levels(y, variance) if variance.shape[1] > 1 else None
    even_variance = variance if levels is None else variance / per_image(levels).square()
    if is_paper(job.settings):
        heaviness = root(image_means(variance)) * (units.scale * (255 / job.data_range)).to(y.dtype)
    else:
        heaviness = noise_over_contrast(
            y if levels is None else y / per_image(levels), even_variance
        )
    facts = heaviness.view(-1, 1)
    if channels > 1:
        facts = torch.cat([facts, (are_grey(images) & are_grey(sigma))[:, None]], 1)
    rows = read(facts, otherwise=0.5)
    is_cube = channels >= MANY_BANDS and has_values(y) and not is_paper(job.settings)

    def kind_of(number: int) -> Any:
        if not rows[number][0] and not sigma.requires_grad:
            return "clean"
        # A cube has its own number of components, so it goes alone.
        return "grey" if rows[number][1:] == [1] else number if is_cube else "noisy"

    kinds = list(map(kind_of, range(len(y))))

    def run(kind: Any, select: Select, share: float) -> Iterator[Tensor]:
        if kind == "clean":
            yield select(images).clone()
            return
        own, own_variance, dropped = select(y), select(variance), None
        if kind == "grey":
            own, own_variance, components = as_grey(own), as_grey(own_variance), Components()
        elif kind == "noisy":
            components = (
                Components.plain(own) if levels is None else Components.whitening(select(levels))
            )
        else:
            own_levels = own.new_ones(channels) if levels is None else levels[kind]
            components, dropped = Subspace.of(own, own_levels, select(even_variance).mean())
        own, own_variance = components.of(own), components.variance(own_variance)
        values = [row[0] for row, other in zip(rows, kinds, strict=True) if other == kind]
        if is_paper(job.settings):
            offset = components.of(select(units.offset).to(y.dtype)[:, : own.shape[1]])
            estimates = run_published(own, own_variance, values, offset, job.doing(share))
        elif own.shape[2] > 1:
            estimates = run_stacks(own, own_variance, job.doing(share))
        elif dropped is not None:  # The strongest spectrum is far less noisy than any one band.
            ratio = noise_over_contrast(own[:, :1], own_variance[:, :1])
            estimates = run_tuned(own, own_variance, ratio, read(ratio.flatten()), job.doing(share))
        else:
            estimates = run_tuned(own, own_variance, select(heaviness), values, job.doing(share))
        for x in estimates:
            change = components.undo(x - own)
            change = change if dropped is None else change - dropped
            yield select(images) + within_noise(change * select(units.scale), select(sigma))

    return by_kind(kinds, run)
