"""The noise-to-contrast ratio, by which schedules are chosen."""

import torch
from torch import Tensor

from .._backends.parts import in_parts
from .._noise.levels import white_level
from ..ops import _statistics as statistics
from ..ops._colour import channel_levels, evening_variances
from ..ops._device import exact_matmul
from ..ops._statistics import image_means, image_peaks, per_image, root
from .signal import Signal


def _in_peaks(signal: Signal) -> tuple[Tensor, Tensor, Tensor]:
    """Images and variance in units of each image's peak, so squares are finite; and that peak."""
    images = signal.images
    sigma = signal.sigma if signal.noise is None else white_level(images, signal.noise)
    assert sigma is not None
    peak = image_peaks(images).clamp(min=torch.finfo(images.dtype).tiny)
    variance = (sigma / peak).clamp(max=statistics.LARGEST_SIGMA).square()
    y = in_parts(torch.div, images, peak)
    return y, variance if signal.observed is None else variance * signal.observed, peak


def evened(signal: Signal) -> tuple[Tensor, Tensor]:
    """The images with equal noise in each channel, and the variance of that noise."""
    y, variance, _ = _in_peaks(signal)
    if variance.shape[1] == 1:
        return y, variance
    levels = per_image(channel_levels(y, variance))
    return y / levels, variance / levels.square()


def noise_over_contrast(signal: Signal, is_cube: bool) -> Tensor:
    """`(B,)`. A cube's contrast is that of its strongest spectrum, which is what gets filtered."""
    if is_cube:
        y, variance = evened(signal)
        variance = image_means(variance)
        return (root(variance) / _strongest_spread(y, variance).clamp(min=1e-18)).flatten()
    y, variance, _ = _in_peaks(signal)
    noise, scene = variance.flatten(2).mean(2), statistics.spreads(y)
    both = torch.stack([noise.expand_as(scene), scene], 1)
    if noise.shape[1] > 1:
        both = both / evening_variances(scene, noise)[:, None]
    noise, scene = both.mean(2).unbind(1)
    scene = scene.sub(noise, alpha=1 / statistics.pooled_pixels(y)).clamp(min=1e-36)
    return root(noise / scene, may_be_negative=False)


def _strongest_spread(cubes: Tensor, variance: Tensor) -> Tensor:
    """The covariance's Frobenius norm is near its largest eigenvalue, and needs no solver."""
    spectra = statistics.pooled(cubes)
    spectra = spectra - spectra.mean(2, keepdim=True)
    covariance = exact_matmul(spectra, spectra.mT) / spectra.shape[2]
    identity = torch.eye(cubes.shape[1], device=cubes.device, dtype=cubes.dtype)
    covariance = covariance - identity * (variance.view(-1, 1, 1) / statistics.POOL**2)
    return per_image(root(root(covariance.square().sum((1, 2)))))


def sigma_of_255(signal: Signal, data_range: float) -> Tensor:
    """`(B,)`: σ on the paper's scale of 0 to 255."""
    _, variance, peak = _in_peaks(signal)
    return (root(image_means(variance)) * peak * (255 / data_range)).flatten()
