"""What Stein's estimate must know of the noise: its variance, and how to draw more of it."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from .._measure.signal import Signal
from .._noise.levels import shading_over
from .._noise.model import NoiseModel
from .._noise.whitening import luma_and_chromas, on_padded_grid, padded_size
from ..ops._colour import are_grey
from ..ops._device import widened

STEP = 0.05  # Of the noise's level. The estimate's bias grows with its square: 0.1 dB at 0.1.
_FEW_PHOTONS = 0.1  # One photon over the level. From here up, a probe takes whole photons away.


class NoiseStatistics(NamedTuple):
    variance: Tensor  # Of each pixel, in a shape that broadcasts.
    # Gives noise of the same kind, at `STEP` times the level.
    probe: Callable[[Generator], Tensor]
    standard_error: float  # How far this draw's power may differ from the mean variance by chance.
    bias: float = 0.0  # How far that mean may be off besides.
    is_sparse: bool = False  # Whether a probe changes only a few pixels, so that more are needed.


def of_known_noise(given: Signal) -> NoiseStatistics:
    """For a `sigma`, or for a model with no clipping, banding or mosaic."""
    y, model = given.images, given.model
    if model is None:
        assert given.sigma is not None
        variance, photon = widened(given.sigma).square().expand_as(y), torch.zeros_like(y[:, :1])
    else:
        variance, photon = _variance_and_photon(y, model)
    spectrum = model._for(y).spectrum if model else y.new_ones(1, 1, 1, 1)
    positive, is_grey = variance.relu(), are_grey(y).view(-1, 1, 1, 1, 1)
    level, is_white = positive.sqrt(), spectrum.shape[2:] == (1, 1)
    has_few_photons = (photon > _FEW_PHOTONS * level) & is_white

    def probe(generator: Generator) -> Tensor:
        noise = STEP * level * _unit_noise(y, spectrum, generator)
        # Binomial thinning: a derivative would miss what one photon does.
        if has_few_photons.any():
            means = (STEP**2 * positive / photon.square()).where(has_few_photons, 0)
            lost = torch.poisson(means.cpu(), generator).to(means)
            noise = (photon * (means - lost)).where(has_few_photons, noise)
        return noise[:, :1].where(is_grey, noise).to(y.dtype)

    fourth = 2 * positive.square().mean() * spectrum.square().mean() + (photon**2 * positive).mean()
    standard_error = float(fourth / independent_values(y)) ** 0.5
    return NoiseStatistics(variance, probe, standard_error, is_sparse=bool(has_few_photons.any()))


def _variance_and_photon(y: Tensor, model: NoiseModel) -> tuple[Tensor, Tensor]:
    """The variance at each noisy value, and its slope there, which is the size of one photon.

    A rising curve is extended below its first knot. It is then linear in dark pixels too, so their
    mean variance is unbiased.
    """
    noise, values = model._for(widened(y)), widened(y).flatten(2)
    knots, heights = noise.brightness, noise.levels.square()
    slopes = (heights.diff() / knots.diff()).nan_to_num(0, 0, 0)
    ends = slopes[..., :1].relu(), slopes, slopes[..., -1:].relu()
    interval = torch.searchsorted(knots.contiguous(), values)
    start, height = (one.gather(2, (interval - 1).relu()) for one in (knots, heights))
    slope = torch.cat(ends, 2).gather(2, interval)
    shading = shading_over(widened(y), noise).square()
    return (height + slope * (values - start)).view_as(y) * shading, slope.view_as(y) * shading


def _unit_noise(like: Tensor, spectrum: Tensor, generator: Generator) -> Tensor:
    """Random signs, which give the least variance, filtered to this spectrum."""
    is_white = spectrum.shape[2:] == (1, 1)
    size = like.shape[3:] if is_white else padded_size(like)
    signs = random_signs((*like.shape[:3], *size), generator).to(like)
    if is_white and bool((spectrum == 1).all()):
        return signs
    if is_white:
        return luma_and_chromas(like).undo(signs * spectrum[..., None].sqrt())
    power = on_padded_grid(spectrum, like)
    noise = torch.fft.irfft2(torch.fft.rfft2(signs) * power.sqrt(), size)
    return luma_and_chromas(like).undo(noise[..., : like.shape[3], : like.shape[4]])


def random_signs(shape: tuple[int, ...], generator: Generator) -> Tensor:
    return 2 * torch.randint(2, shape, generator=generator, dtype=torch.int8, device="cpu") - 1


def independent_values(images: Tensor) -> float:
    return images.numel() / (images.shape[1] if are_grey(images).all() else 1)
