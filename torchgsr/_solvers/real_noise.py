"""Denoising under a noise model: make the noise white, remove it at three scales, and go back."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from .._noise import fitted
from .._noise.banding import remove_banding
from .._noise.clipping import unclip
from .._noise.levels import Scaled
from .._noise.profile import Profile
from .._noise.whitening import Whitening, colour_of
from ..ops._device import read
from ..ops._pyramid import binomial, double, extend, halve
from ..ops._statistics import image_means, per_image, root, sample
from .batching import Select, by_kind, last
from .denoising import denoise_white
from .job import Job

_SCALES = 3
_LEAST_SIDE = 24  # Of a coarser scale.
_UNEVEN = 0.15  # A level that varies by this share over the image is fully uneven.
_UNEVEN_SHARE = 0.5  # Of the coarse scales, for such noise. More blurs detail at low counts.


class _Kind(NamedTuple):
    is_white: bool
    is_correlated: bool
    is_banded: bool
    is_clipped: bool


def denoise_under(
    images: Tensor, profile: Profile, job: Job, observed: Tensor | None = None
) -> Iterator[Tensor]:
    """Yield estimates of `(B, C, D, H, W)`. `observed` is as for `denoise_white`."""
    marks = colour_of(profile.spectrum), profile.banding, profile.spill
    facts = torch.stack([profile.is_white(), *((one > 0).flatten(1).any(1) for one in marks)], 1)

    def run(kind: _Kind, select: Select, share: float) -> Iterator[Tensor]:
        own, own_profile, own_job = select(images), profile.map(select), job.doing(share)
        mask = None if observed is None else select(observed)
        if kind.is_white:
            return denoise_white(own, per_image(own_profile.levels[..., 0]), own_job, mask)
        return _transformed(own, own_profile, kind, own_job, mask)

    return by_kind([_Kind(*map(bool, row)) for row in read(facts)], run)


def _transformed(
    images: Tensor, profile: Profile, kind: _Kind, job: Job, observed: Tensor | None
) -> Iterator[Tensor]:
    is_noisy = per_image(profile.levels.amax(2) + profile.banding.amax(2) > 0)
    y, profile, unit = scaled = Scaled.of(images, profile, job.group_filter.dtype)
    unbanded = remove_banding(y, profile.banding) if kind.is_banded else y
    stabiliser = scaled.stabiliser()
    stable = stabiliser.apply(unbanded)
    whitening = Whitening.of(profile, y, is_flat=not kind.is_correlated)
    white = whitening.apply(stable)

    unevenness = root(
        stabiliser.level(sample(unbanded)[..., None, None]).log().flatten(2).var(2, correction=0)
    )
    unevenness, colour = (
        image_means(unevenness / _UNEVEN).clamp(max=1),
        image_means(colour_of(profile.spectrum)),
    )
    sigma = (fitted.UNEVEN_MARGIN ** (unevenness * (1 - colour))).expand(-1, y.shape[1], -1, -1, -1)
    white_at = job.data_range / unit.detach().mean(1, keepdim=True)  # For the paper's table.
    job = replace(job, data_range=white_at)
    for x in _at_scales(
        white,
        sigma,
        torch.maximum(_UNEVEN_SHARE * unevenness, colour),
        _SCALES,
        job,
        observed,
    ):
        removed = whitening.undo(white - x, is_noise=observed is None)
        x = stabiliser.undo(stable - removed, unbanded, observed)
        x = unclip(x, profile.limits, profile.spill) if kind.is_clipped else x
        yield images + (x - y) * (unit * is_noisy)


def _at_scales(
    images: Tensor, sigma: Tensor, share: Tensor, scales: int, job: Job, observed: Tensor | None
) -> Iterator[Tensor]:
    """Patches are too small to see blotches, so take `share` of the low frequencies from above."""
    if scales == 1 or min(images.shape[-2:]) < 2 * _LEAST_SIDE:
        yield from denoise_white(images, sigma, job, observed)
        return
    coarse = last(_at_scales(halve(images), sigma / 2, share, scales - 1, job.doing(0.25), None))
    for x in denoise_white(images, sigma, job.doing(0.75), observed):
        difference = extend(extend(coarse - halve(x), -2, 1, 1), -1, 1, 1)
        yield x + share * double(binomial(difference), x)
